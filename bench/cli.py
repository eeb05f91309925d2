"""The `diffapqp-bench` command. Whatever is slow to import is imported by the command using it."""

import json
import os
import shlex
import signal
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import generators
import reports
from bench import options, planning
from bench.experiments import EXPERIMENTS, MODES, PROFILES, Profile, grid, training
from bench.measuring.settings import METHODS, PEER_SOLVERS, skip_reason
from bench.options import DispatchOptions, SweepOptions, flattened, one_of
from generators import DISPATCH_PROBLEMS, RANDOM_PROBLEMS, DispatchFiles, InputError
from generators.catalogue import DEFAULT_HOURS
from reports import store
from reports.cell import Cell

__all__ = ["main"]

app = typer.Typer(
    help="Measure the DiffAPQP layer against CvxpyLayers, and draw the results.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_PASSES = ("full", "reduced", "value", "direct")
_BUILT_IN = RANDOM_PROBLEMS + DISPATCH_PROBLEMS
_RUN_TIMEOUT_S = 3600
Methods = Annotated[list[str] | None, one_of(METHODS, "Methods")]
Modes = Annotated[list[str] | None, one_of(MODES, "Cold, warm start, update or both")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]


def main() -> int:
    """Exit 2 for a mistake or a full disk, and 130 when interrupted. A failed cell is a row."""
    try:
        code = app(
            options.spread(sys.argv[1:]) or ["--help"], "diffapqp-bench", standalone_mode=False
        )
    except typer.TyperException as error:
        message = error.format_message()
    except (InputError, store.ResultsError) as error:
        message = str(error)
    except MemoryError as error:
        message = f"There is not enough memory for this. {error}"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    else:
        return code or 0
    _complain(f"Error: {message}")
    return 2


@app.command()
@flattened
def reproduce(
    *,
    profile: Annotated[str, one_of(PROFILES, "The sizes")] = "quick",
    only: Annotated[list[str] | None, one_of(EXPERIMENTS, "Experiments")] = None,
    problem: Annotated[list[str] | None, one_of(_BUILT_IN, "Only these problems")] = None,
    method: Methods = None,
    solver: options.Solvers = None,
    mode: Modes = None,
    backward: Annotated[list[str] | None, one_of((*_PASSES, "none", "default"), "Passes")] = None,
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

    --problem, --method, --solver, --mode and --backward narrow the experiments, so that a long
    run can be made in pieces into one folder.
    """
    changes = {"size": size, "batch": batch, "repeats": repeats, "seed": seed}
    changes |= {"days": days, "epochs": epochs, "pretrain_steps": pretrain_steps}
    sizes, paths = planning.adjusted(PROFILES[profile], dispatch, sweep, **changes)
    filters = {"problem": problem, "method": method, "solver": planning.solver_names(solver)}
    chosen = planning.experiments(sizes, only, filters | {"mode": mode, "backward": backward})
    _sweep(chosen, sizes, paths, sweep, profile)


@app.command()
@flattened
def run(
    *,
    problem: Annotated[
        list[str],
        Option(metavar="P", help="Names, .mat, .qps or .mps files, or model.py:function."),
    ],
    method: Methods = None,
    solver: options.Solvers = None,
    mode: Modes = None,
    backward: Annotated[list[str] | None, one_of((*_PASSES, "none"), "Backward passes")] = None,
    loss: Annotated[list[str] | None, one_of(("objective", "linear"), "Losses")] = None,
    size: options.Size = None,
    regularization: options.Regularization = 0.0,
    batch: options.Batch = None,
    repeats: options.Repeats = None,
    seed: options.Seed = None,
    dispatch: DispatchOptions,
    sweep: SweepOptions,
) -> None:
    """Measure every combination of the problems, methods and settings given.

    By default: diffapqp with solver auto, mode wu, the direct backward pass and the objective
    as the loss.
    """
    defaults = replace(PROFILES["quick"], hours=DEFAULT_HOURS, timeout_s=_RUN_TIMEOUT_S)
    sizes, paths = planning.adjusted(
        defaults, dispatch, sweep, size=size, batch=batch, repeats=repeats, seed=seed
    )
    problems, sources = planning.problems(problem)
    planning.refuse_unused(list(problems), size, dispatch)
    shared = {"loss": tuple(loss or ["objective"]), "regularization_eps": regularization}
    variants = planning.variants(method, solver, mode, backward or ["direct"])
    cells = [
        replace(cell, inputs=cell.inputs | inputs, loss=cell.backward and cell.loss)
        for name, inputs in problems.items()
        for axes in variants
        for cell in grid(sizes, problem=name, **axes, **shared)
    ]
    _sweep({"run": cells}, sizes, paths | sources, sweep)


@app.command()
@flattened
def train(
    *,
    setting: Annotated[str, one_of(("closed-loop", "counterfactual"), "The loss")],
    method: Annotated[list[str] | None, one_of(("diffapqp", "cvxpylayers"), "Methods")] = None,
    solver: options.Solvers = None,
    mode: Modes = None,
    backward: Annotated[list[str] | None, one_of(_PASSES, "Backward passes")] = None,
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
    _sweep({"train": cells}, sizes, paths, sweep)


@app.command()
def report(folder: Folder) -> None:
    """Draw a folder's tables and figures, finished or not. Nothing is solved."""
    results = store.read(folder)
    planned = {cell for cells in results.experiments.values() for cell in cells}
    if missing := planned - results.rows.keys():
        print(f"{len(missing)} of {len(planned)} cells have not run yet; the report lists them.")
    print(f"Report: {reports.write_report(folder)}")


@app.command()
def compare(
    base: Annotated[Path, Argument(metavar="BASE_DIR", help="The earlier results.")],
    new: Annotated[Path, Argument(metavar="NEW_DIR", help="The later results.")],
    markdown: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the comparison as Markdown.")
    ] = None,
    min_effect: options.MinEffect = 0.1,
) -> None:
    """Compare two folders. Exit 0: no regression; 1: a regression; 2: cannot compare."""
    comparison = reports.compare(base, new, min_effect=min_effect)
    print(comparison.text())
    if markdown:
        markdown.write_text(comparison.markdown(), encoding="utf-8")
    raise typer.Exit(comparison.exit_code)


@app.command()
@flattened
def inspect(
    *,
    target: Annotated[str, Argument(metavar="PROBLEM_OR_FILE", help="A problem, grid or profile.")],
    size: options.Size = None,
    dispatch: DispatchOptions,
) -> None:
    """Print, as JSON, what is read from a problem, a grid file or a profile file."""
    files = asdict(dispatch)
    hours = files.pop("hours")
    facts = generators.describe(target, size=size, hours=hours, files=DispatchFiles(**files))
    print(json.dumps(facts, indent=2))


@app.command("list")
def list_all() -> None:
    """List the problems, methods, solvers and experiments, and why a solver is unavailable."""
    from diffapqp import unavailable_reason

    print("Problems", *_BUILT_IN, "FILE.mat, FILE.qps, FILE.mps, model.py:function", sep="\n  ")
    print("Methods", *METHODS, sep="\n  ")
    print("Solvers")
    for name in dict.fromkeys([*planning.SOLVERS, *planning.cvxpy_solvers()]):
        method = "cvxpylayers" if name == "moreau" else "diffapqp"
        reason = skip_reason(Cell("", method, name))
        reason = reason or (unavailable_reason(name) if method == "diffapqp" else None)
        if reason and name not in planning.SOLVERS:
            reason = "not installed"
        users = dict.fromkeys([method, *(["cvxpylayers"] if name in PEER_SOLVERS else [])])
        print(f"  {name:<10}", f"unavailable: {reason}" if reason else f"for {', '.join(users)}")
    print("Experiments", *EXPERIMENTS, sep="\n  ")
    print("Profiles", *PROFILES, sep="\n  ")


def _sweep(
    experiments: dict[str, list[Cell]],
    sizes: Profile,
    paths: planning.Paths,
    given: SweepOptions,
    profile: str | None = None,
) -> None:
    from bench.sweep import Limits, Request, display, dry_run, sweep

    folder = given.out or Path("results", profile or next(iter(experiments)))
    request = Request(
        {name: list(dict.fromkeys(cells)) for name, cells in experiments.items()},
        folder,
        planning.public_command(sys.argv[1:]),
        profile,
        paths,
        given.retry_failed,
        given.accept_environment,
    )
    if given.dry_run:
        dry_run(request)
        return
    if not hasattr(os, "fork"):
        raise InputError("Cells run on Linux and macOS only. On Windows, use WSL.")
    command = shlex.join(["diffapqp-bench", *sys.argv[1:]])
    resume = f"Every finished cell is kept in {folder}. To resume, run again: {command}"
    for number in (signal.SIGTERM, signal.SIGHUP):
        # One that is ignored stays so: the sweep was started under nohup.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        counts = sweep(request, Limits(sizes.timeout_s, given.max_memory), given.scheduler)
        print(display.table(reports.summary(store.read(folder))))
        tally = ", ".join(
            f"{counts[status]} {status}" for status in store.STATUSES if counts[status]
        )
        print(f"Cells: {tally}.", flush=True)
        print(f"Report: {reports.write_report(folder)}")
    except KeyboardInterrupt:
        _complain(f"Interrupted. {resume}")
        raise typer.Exit(130) from None
    except OSError as error:
        if not store.exists(folder):
            raise
        raise InputError(f"The sweep stopped: {error.strerror or error}. {resume}") from error


def _complain(message: str) -> None:
    print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
