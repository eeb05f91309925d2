"""`reproduce`: the experiments of a profile."""

from typing import Annotated

from bench.cli import options, planning
from bench.cli.options import (
    DispatchOptions,
    Methods,
    Modes,
    SweepOptions,
    flattened,
    one_of,
)
from bench.cli.sweeping import run_sweep
from bench.experiments import EXPERIMENTS, PROFILES
from generators import BUILT_IN_PROBLEMS
from reports.paper import OUTPUTS

Regularized = Annotated[
    float | None, options.amount("EPS", "Only cells with this regulariser: 0 or 0.001.", zero=True)
]


@flattened
def reproduce(
    *,
    profile: Annotated[str, one_of(PROFILES, "The sizes")] = "quick",
    only: Annotated[
        list[str] | None, one_of([*EXPERIMENTS, *OUTPUTS], "Experiments, or the paper's outputs")
    ] = None,
    problem: Annotated[list[str] | None, one_of(BUILT_IN_PROBLEMS, "Only these problems")] = None,
    method: Methods = None,
    solver: options.Solvers = None,
    mode: Modes = None,
    backward: options.Passes = None,
    regularization: Regularized = None,
    training: Annotated[str | None, one_of(("real", "replay"), "Only this training")] = None,
    size: options.Size = None,
    batch: options.Batch = None,
    repeats: options.Repeats = None,
    days: options.Days = None,
    epochs: options.Epochs = None,
    pretrain_steps: options.PretrainSteps = None,
    seed: options.Seed = None,
    dispatch: DispatchOptions,
    sweep: SweepOptions,
) -> None:
    """Run the paper's experiments, and draw their tables and figures.

    The options from --problem to --training narrow the experiments, so that a long run can be
    made in pieces into one folder. A method of your own joins every experiment.
    """
    changes = {"size": size, "batch": batch, "repeats": repeats, "seed": seed}
    changes |= {"days": days, "epochs": epochs, "pretrain_steps": pretrain_steps}
    sizes, paths = planning.adjusted(PROFILES[profile], dispatch, sweep, **changes)
    named = planning.chosen_methods(method)
    filters = {
        "problem": problem,
        "method": [each.name for each in named],
        "solver": planning.solver_names(solver, named),
        "mode": mode,
        "backward": planning.pass_names(backward, named),
        "regularization": None if regularization is None else [f"{regularization:g}"],
        "training": [training] if training else None,
    }
    chosen = planning.experiments(sizes, only, filters)
    run_sweep(chosen, sizes, paths, sweep, profile)
