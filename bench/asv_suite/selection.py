"""The cells that asv and pytest-benchmark track, and the figures that both take from a row."""

from __future__ import annotations

import gc
import json
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from bench.measuring import measure
from bench.measuring.resources import RESOLUTION_BYTES
from bench.measuring.settings import MODES, PAPER_SOLVERS, PEER_SOLVERS, solver_args
from bench.sweep import preload
from bench.sweep.job import Job
from generators import RANDOM_PROBLEMS, DispatchFiles
from reports.cell import Cell, Row

# asv finds no difference significant with fewer than ten samples or so.
REPEATS = 10
# Below this, an error is rounding noise, whose changes would read as regressions.
ERROR_FLOOR = 1e-10

_SMALL: dict[str, Any] = {"batch": 2, "repeats": REPEATS}
# The LPs have the paper's regulariser. The grid is small enough for Gurobi's bundled licence.
PROBLEMS = {
    name: Cell(name, size=(28, 40, 16), regularization_eps=1e-3 * name.startswith("lp"), **_SMALL)
    for name in RANDOM_PROBLEMS
} | {name: Cell(name, hours=2, inputs={"case": "case14"}, **_SMALL) for name in ("ed", "rd")}
# Large enough for memory, and the work of the solver itself, to stand out.
LARGE_PROBLEMS = {
    "qp-dense-conditioned": Cell("qp-dense-conditioned", size=(105, 150, 60), **_SMALL),
    "ed": Cell("ed", hours=2, **_SMALL),
}

# Baselines first, so that each is measured in a process of its own before it is needed.
VARIANTS = [
    *(f"cvxpylayers-{solver}" for solver in PEER_SOLVERS),
    *(f"auto-{mode}-{backward}" for mode in ("cs", "wu") for backward in ("direct", "value")),
    *(
        f"{solver}-{mode}-{backward}"
        for solver in PAPER_SOLVERS
        for mode in (("cs", "wu") if solver in ("clarabel", "gurobi") else MODES)
        for backward in ("full", "reduced", "value")
    ),
]
LARGE_VARIANTS = ["cvxpylayers-clarabel", "auto-cs-direct", "auto-wu-direct", "clarabel-wu-reduced"]


def tracked_cell(problem: Cell, variant: str) -> Cell:
    """With the linear loss where it can be: that shows errors which the objective hides."""
    first, *rest = variant.split("-")
    if first == "cvxpylayers":
        return _with_cvxpylayers(replace(problem, loss="linear"), rest[0])
    mode, backward = rest
    loss = "objective" if backward == "value" else "linear"
    args = solver_args(first, problem.problem)
    return replace(problem, solver=first, solver_args=args, mode=mode, backward=backward, loss=loss)


def _with_cvxpylayers(cell: Cell, solver: str) -> Cell:
    args = solver_args(solver, cell.problem)
    return replace(
        cell, method="cvxpylayers", solver=solver, solver_args=args, mode=None, backward="default"
    )


def load_once() -> None:
    """Import what the cells need, and spare each one's garbage collection from walking it."""
    preload.common()
    preload.for_job(Job(PROBLEMS["ed"], Path(), {}))
    gc.freeze()


def files_of(cell: Cell) -> DispatchFiles:
    return DispatchFiles(**{role: Path(name) for role, name in cell.inputs.items()})


def row_of(cell: Cell, folder: Path) -> Row:
    """Measured once in `folder`, however many figures are taken from it."""
    path = folder / f"{cell.key}.json"
    if not path.exists():
        path.write_text(json.dumps(measure(cell, folder, files_of(cell))))
    return json.loads(path.read_text())


def seconds(row: Row) -> list[float]:
    return [sum(passes) for passes in zip(row["forward_s"], row["backward_s"], strict=True)]


def baseline_ratios(row: Row, folder: Path) -> list[float]:
    """Each repeat's time over CvxpyLayers', with the same solver if it has it, or Clarabel."""
    cell = Cell.of(row)
    peer = _with_cvxpylayers(cell, "scs" if cell.solver == "scs" else "clarabel")
    baseline = median(seconds(accepted(row_of(peer, folder))))
    return [each / baseline for each in seconds(row)]


def known_failure(row: Row) -> bool:
    """OSQP reaches its iteration limit on some LPs, and CvxpyLayers drops Moreau's bounds."""
    return (row["solver"], row["status"], row["problem"].split("-")[0]) in {
        ("osqp", "failed", "lp"),
        ("moreau", "wrong", "ed"),
        ("moreau", "wrong", "rd"),
    }


def accepted(row: Row) -> Row:
    """A cell that is not ok must raise, or a suite could pass while it measures nothing."""
    if row["status"] != "ok":
        raise RuntimeError(f"{row['method']}, {row['solver']}: {row['status']}: {row['reason']}")
    return row


def figures(row: Row) -> dict[str, float | None]:
    """The row's figures other than times. Higher is worse in each, as asv assumes."""
    errors = [error for error in row["gradient_error"] if error is not None]
    cosines = [each["exact"] for each in row["cosine"].values() if each["exact"] is not None]
    return {
        "iterations": row["iterations"],
        "gradient_error": max(*errors, ERROR_FLOOR) if errors else None,
        "cosine_distance": max(1 - min(cosines), ERROR_FLOOR) if cosines else None,
        "memory_bytes": float(max(row["peak_memory_bytes"], RESOLUTION_BYTES)),
    }
