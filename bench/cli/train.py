"""`train`: fine-tune the forecaster through the dispatch."""

from dataclasses import replace
from typing import Annotated

from bench.cli import options, planning
from bench.cli.options import PASSES, DispatchOptions, Modes, SweepOptions, flattened, one_of
from bench.cli.sweeping import run_sweep
from bench.experiments import PROFILES, training
from generators import InputError


@flattened
def train(
    *,
    setting: Annotated[str, one_of(("closed-loop", "counterfactual"), "The loss")],
    method: Annotated[list[str] | None, one_of(("diffapqp", "cvxpylayers"), "Methods")] = None,
    solver: options.Solvers = None,
    mode: Modes = None,
    backward: Annotated[list[str] | None, one_of(PASSES, "Backward passes")] = None,
    days: options.Days = None,
    epochs: options.Epochs = None,
    pretrain_steps: options.PretrainSteps = None,
    batch: options.Batch = None,
    seed: options.Seed = None,
    dispatch: DispatchOptions,
    sweep: SweepOptions,
) -> None:
    """Fine-tune the forecaster through the dispatch problems.

    By default: diffapqp with solver auto in mode wu, on a whole year at the paper's settings.
    """
    if setting == "closed-loop" and "value" in (backward or ()):
        raise InputError(
            "--backward value needs --setting counterfactual: the closed loop passes the dispatch "
            "itself on, and the value layer differentiates only its cost."
        )
    changes = {"days": days, "epochs": epochs, "pretrain_steps": pretrain_steps}
    changes |= {"batch": batch, "seed": seed}
    whole_year = replace(PROFILES["paper"], days=None)
    sizes, paths = planning.adjusted(whole_year, dispatch, sweep, **changes)
    passes = backward or ["direct" if setting == "closed-loop" else "value"]
    variants = planning.variants(method, solver, mode, passes)
    cells = [cell for axes in variants for cell in training(sizes, setting=setting, **axes)]
    run_sweep({"train": cells}, sizes, paths, sweep)
