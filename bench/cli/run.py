"""`run`: every combination of the problems, methods and settings given."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from typer import Option

from bench.cli import planning
from bench.cli.options import (
    Batch,
    DispatchOptions,
    Methods,
    Modes,
    Options,
    Passes,
    Regularization,
    Repeats,
    Seed,
    Size,
    Solvers,
    SweepOptions,
    flattened,
    one_of,
)
from bench.cli.sweeping import run_sweep
from bench.experiments import USUAL, Profile, grid
from generators.catalogue import DEFAULT_HOURS
from reports.cell import Cell

_RUN_TIMEOUT_S = 3600


@dataclass(frozen=True, kw_only=True)
class CellOptions:
    """What is measured."""

    problem: Annotated[
        list[str],
        Option(
            metavar="P",
            help="Names, .mat, .qps or .mps files, a folder of them, or model.py:function.",
        ),
    ]
    method: Methods = None
    solver: Solvers = None
    mode: Modes = None
    backward: Passes = None
    loss: Annotated[list[str] | None, one_of(("objective", "linear"), "Losses")] = None
    options: Options = None
    size: Size = None
    regularization: Regularization = 0.0
    batch: Batch = None
    repeats: Repeats = None
    seed: Seed = None


@flattened
def run(*, given: CellOptions, dispatch: DispatchOptions, sweep: SweepOptions) -> None:
    """Measure every combination of the problems, methods and settings given.

    By default: diffapqp with solver auto, mode wu, the direct backward pass and the objective
    as the loss. A folder of problems is ranked as a test set, by default from cold (mode cs).
    """
    cells, sizes, paths = cells_of(given, dispatch, sweep)
    test_set = {Path(f).name for files in planning.test_set(given.problem).values() for f in files}
    run_sweep({"run": cells}, sizes, paths, sweep, test_set=test_set)


def cells_of(
    given: CellOptions, dispatch: DispatchOptions, sweep: SweepOptions
) -> tuple[list[Cell], Profile, planning.Paths]:
    """The cells, their sizes and limits, and the file behind each of their problems' labels."""
    defaults = replace(USUAL, hours=DEFAULT_HOURS, timeout_s=_RUN_TIMEOUT_S)
    changes = {name: getattr(given, name) for name in ("size", "batch", "repeats", "seed")}
    sizes, paths = planning.adjusted(defaults, dispatch, sweep, **changes)
    folders = planning.test_set(given.problem)
    problems, sources = planning.problems([f for p in given.problem for f in folders.get(p, [p])])
    planning.refuse_unused(list(problems), given.size, dispatch)
    modes = given.mode or (["cs"] if folders else None)
    variants = planning.variants(given.method, given.solver, modes, given.backward, given.options)
    losses, eps = tuple(given.loss or ["objective"]), given.regularization
    cells = [
        replace(cell, inputs=cell.inputs | inputs, loss=cell.backward and cell.loss)
        for name, inputs in problems.items()
        for axes in variants
        for cell in grid(sizes, problem=name, loss=losses, regularization_eps=eps, **axes)
    ]
    return list(dict.fromkeys(cells)), sizes, paths | sources
