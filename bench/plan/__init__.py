"""From a spec, which says what is wanted, to a plan, which lists the cells. Nothing is run."""

from bench.plan.planning import Limits, Plan, plan
from bench.plan.spec import EvaluateSpec, ReproduceSpec, RunSpec, Spec, TrainSpec

__all__ = [
    "EvaluateSpec",
    "Limits",
    "Plan",
    "ReproduceSpec",
    "RunSpec",
    "Spec",
    "TrainSpec",
    "plan",
]
