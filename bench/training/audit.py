"""The harness's check of a method's answers during training. None of it is timed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from bench.measuring.model import Evaluator, sample_of
from bench.measuring.reference import NoReferenceError
from bench.measuring.settings import WRONG_ABOVE
from bench.training.chain import Stages
from bench.training.oracle import Oracle, as_arrays
from reports.cell import Row

__all__ = ["Audit", "NotFiniteError"]


class NotFiniteError(ArithmeticError):
    """An answer or a gradient holds NaN or infinity, so training cannot go on."""


class Audit:
    """Checks every answer's constraints, and keeps the least feasible ones to solve exactly.

    Solving them all again would cost more than the training. `suspects` holds one answer for
    each problem and period (an epoch, or the test), as plain values that a checkpoint can keep.
    """

    def __init__(self, problems: Mapping[str, cp.Problem], suspects: dict[str, Any]) -> None:
        self._evaluators = {name: Evaluator(problem) for name, problem in problems.items()}
        self._suspects = suspects

    def check(self, period: str, days: Sequence[int], stages: Stages) -> None:
        for name, (params, out) in stages.items():
            key, given, primal = f"{name.upper()} in {period}", as_arrays(params), out.primal
            for index, day in enumerate(days):
                objective, violation = self._evaluators[name](
                    sample_of(given, index), sample_of(as_arrays(primal), index)
                )
                claimed = [objective] + ([] if out.value is None else [out.value[index].item()])
                if not np.isfinite([violation, *claimed]).all():
                    raise NotFiniteError(f"the answer to {key} is not finite on day {day}")
                if key not in self._suspects or violation > self._suspects[key]["violation"]:
                    self._suspects[key] = {
                        "problem": name,
                        "day": day,
                        "params": {k: v[index].detach().clone() for k, v in params.items()},
                        "claimed": claimed,
                        "violation": violation,
                    }

    def verdict(self, oracle: Oracle) -> Row:
        """The row's status and reason, and each suspect's violation and objective gap."""
        violations, gaps, faults, unchecked = [], [], [], []
        for key, suspect in self._suspects.items():
            where, violation, gap = f"{key}, day {suspect['day']}", suspect["violation"], None
            if violation > WRONG_ABOVE:
                faults.append(f"a constraint is violated by {violation:.2g} (relative): {where}")
            else:
                reference = oracle.ed if suspect["problem"] == "ed" else oracle.rd
                try:
                    best = reference.solve(as_arrays(suspect["params"])).objective
                    gap = max(abs(value - best) for value in suspect["claimed"]) / max(1, abs(best))
                except NoReferenceError as error:
                    unchecked.append(f"the answer to {where} could not be checked: {error}")
            if gap is not None and gap > WRONG_ABOVE:
                faults.append(f"the objective is off the optimum by {gap:.2g} (relative): {where}")
            violations.append(violation)
            gaps.append(gap)
        return {
            "status": "wrong" if faults else "failed" if unchecked else "ok",
            "reason": next(iter(faults + unchecked), None),
            "violation": violations,
            "objective_gap": gaps,
        }
