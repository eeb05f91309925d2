"""`run`: every combination of the problems, methods and settings given."""

from dataclasses import replace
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
from bench.experiments import PROFILES, grid
from generators.catalogue import DEFAULT_HOURS

_RUN_TIMEOUT_S = 3600


@flattened
def run(
    *,
    problem: Annotated[
        list[str],
        Option(metavar="P", help="Names, .mat, .qps or .mps files, or model.py:function."),
    ],
    method: Methods = None,
    solver: Solvers = None,
    mode: Modes = None,
    backward: Passes = None,
    loss: Annotated[list[str] | None, one_of(("objective", "linear"), "Losses")] = None,
    options: Options = None,
    size: Size = None,
    regularization: Regularization = 0.0,
    batch: Batch = None,
    repeats: Repeats = None,
    seed: Seed = None,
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
    variants = planning.variants(method, solver, mode, backward, options)
    cells = [
        replace(cell, inputs=cell.inputs | inputs, loss=cell.backward and cell.loss)
        for name, inputs in problems.items()
        for axes in variants
        for cell in grid(sizes, problem=name, **axes, **shared)
    ]
    run_sweep({"run": cells}, sizes, paths | sources, sweep)
