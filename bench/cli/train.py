"""`train`: fine-tune a forecaster through a dispatch."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bench.cli import options, planning
from bench.cli.options import DispatchOptions, SweepOptions, flattened, one_of
from bench.cli.sweeping import run_sweep
from bench.experiments import PROFILES, training
from bench.training.choices import DISPATCHES, SETTINGS, function_label
from generators import InputError
from reports import store

Forecaster = Annotated[
    str | None, Option(metavar="FILE.py:FUNCTION", help="Your own network, not the paper's.")
]
Dispatch = Annotated[
    str, Option(metavar="NAME", help=f"The model: {', '.join(DISPATCHES)}, or FILE.py:FUNCTION.")
]
LearningRate = Annotated[float | None, options.amount("X", "Fine-tuning's rate. 1e-5 by default.")]
ReplayDays = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Only estimate each epoch's time, from N days a round."),
]
CheckReplay = Annotated[
    bool, Option("--check-replay", help="Also train for real, and compare with the estimate.")
]


@flattened
def train(
    *,
    setting: Annotated[str, one_of(SETTINGS, "The loss")],
    forecaster: Forecaster = None,
    dispatch: Dispatch = "ed",
    lr: LearningRate = None,
    regularization: options.Regularization = 0.0,
    method: options.Methods = None,
    solver: options.Solvers = None,
    mode: options.Modes = None,
    backward: options.Passes = None,
    method_options: options.Options = None,
    days: options.Days = None,
    epochs: options.Epochs = None,
    pretrain_steps: options.PretrainSteps = None,
    batch: options.Batch = None,
    seed: options.Seed = None,
    replay_days: ReplayDays = None,
    check_replay: CheckReplay = False,
    data: DispatchOptions,
    sweep: SweepOptions,
) -> None:
    """Fine-tune a forecaster through the dispatch problems.

    By default: diffapqp with solver auto in mode wu, on a whole year at the paper's settings.
    """
    passes = [name.lower() for name in backward or ()]
    if setting == "closed-loop" and "value" in passes:
        raise InputError(
            "--backward value needs --setting counterfactual: the closed loop passes the dispatch "
            "itself on, and the value layer differentiates only its cost."
        )
    if "none" in passes:
        raise InputError("--backward none cannot train: training needs gradients.")
    if replay_days is None and (check_replay or (sweep.rounds or 1) > 1):
        flag = "--check-replay" if check_replay else "--rounds"
        raise InputError(f"{flag} needs --replay-days, since real training runs only once.")

    changes = {"days": days, "epochs": epochs, "pretrain_steps": pretrain_steps}
    changes |= {"batch": batch, "seed": seed}
    sizes, paths = planning.adjusted(replace(PROFILES["paper"], days=None), data, sweep, **changes)
    inputs, problem = dict(sizes.inputs), _built_in(dispatch)
    for role, given in (("forecaster", forecaster), ("dispatch", None if problem else dispatch)):
        if given is not None:
            inputs[role], paths[inputs[role]] = _function(role, given)
    sizes = replace(sizes, inputs=inputs)

    shared: dict[str, Any] = {
        "setting": setting,
        "problem": problem or inputs["dispatch"].rpartition("@")[0],
        "learning_rate": lr,
        "regularization_eps": regularization,
        "replay_days": (replay_days, None) if check_replay else replay_days,
    }
    # A method that has no value layer takes its own backward pass.
    default = ["value"] if setting == "counterfactual" else None
    variants = planning.variants(method, solver, mode, backward or default, method_options)
    cells = [cell for axes in variants for cell in training(sizes, **shared, **axes)]
    run_sweep({"train": cells}, sizes, paths, sweep)
    if check_replay and not sweep.dry_run:
        from bench.training.replay_check import comparison

        print(comparison(store.read(sweep.out or Path("results", "train")), cells))


def _built_in(dispatch: str) -> str | None:
    """The model's name, with or without its "ed-", or None for a file."""
    if ".py" in dispatch.lower():
        return None
    for name in (dispatch.lower(), f"ed-{dispatch.lower()}"):
        if name in DISPATCHES:
            return name
    raise InputError(
        f"Unknown dispatch {dispatch!r}. Give one of {', '.join(DISPATCHES)}, or FILE.py:FUNCTION."
    )


def _function(role: str, given: str) -> tuple[str, Path]:
    file, _, function = given.rpartition(":")
    if not (file.lower().endswith(".py") and function.isidentifier()):
        raise InputError(f"--{role} {given}: give a file and its function, as in mine.py:{role}.")
    return function_label(Path(file), function), Path(file).absolute()
