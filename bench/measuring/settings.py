"""The paper's solvers and their options, and which cells share data. Imports nothing heavy."""

from __future__ import annotations

import functools
from copy import deepcopy
from typing import Any

import generators
from reports.cell import PAPER_PEERS, Cell

__all__ = [
    "MODES",
    "PAPER_PEERS",
    "PAPER_SOLVERS",
    "PEER_SOLVERS",
    "WRONG_ABOVE",
    "model_of",
    "problem_inputs",
    "reference_key",
    "skip_reason",
    "solver_args",
]

PAPER_SOLVERS = ("osqp", "scs", "qpalm", "clarabel", "gurobi")
# Every back end of CvxpyLayers.
PEER_SOLVERS = (*PAPER_PEERS, "moreau")

# An answer is wrong when its relative objective gap or a scaled violation exceeds this.
WRONG_ABOVE = 1e-2

# Cold start, warm start, update of a kept workspace, and warm start with update.
MODES = ("cs", "ws", "up", "wu")

_GAPS = {"tol_gap_abs": 1e-8, "tol_gap_rel": 1e-8}
_SOLVER_ARGS: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-4, "eps_rel": 1e-4, "max_iter": 10_000},
    # The look-back is SCS's default. Left unstated, diffcp and CVXPY may quietly solve twice.
    "scs": {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iters": 100_000, "acceleration_lookback": 10},
    "qpalm": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10_000},
    "gurobi": {"Threads": 1, "OptimalityTol": 1e-8, "FeasibilityTol": 1e-8, "BarConvTol": 1e-8},
    "clarabel": {**_GAPS, "max_iter": 10_000},
    # Moreau is not in the paper. It is an interior-point solver, so it gets Clarabel's settings.
    "moreau": {"ipm_settings": _GAPS, "max_iter": 10_000},
}
_ON_RANDOM_PROBLEMS = {
    "osqp": {"eps_abs": 1e-5, "eps_rel": 1e-5},
    "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6},
}


def solver_args(solver: str, problem: str) -> dict[str, Any]:
    """The options that every method gives `solver` on `problem`."""
    tighter = _ON_RANDOM_PROBLEMS if problem in generators.RANDOM_PROBLEMS else {}
    return deepcopy({**_SOLVER_ARGS.get(solver, {}), **tighter.get(solver, {})})


@functools.cache
def reference_key(cell: Cell) -> str:
    """Equal for the cells that solve the same data, and so share an exact reference."""
    return Cell(
        problem=cell.problem,
        regularization_eps=cell.regularization_eps,
        size=cell.size,
        hours=cell.hours,
        batch=cell.batch,
        seed=cell.seed,
        inputs=problem_inputs(cell),
    ).key


def model_of(problem: str) -> str:
    """The problem that this one is a spelling of: "ed" for "ed-angles", and else itself."""
    return next((m for m, names in generators.SPELLINGS.items() if problem in names), problem)


def problem_inputs(cell: Cell) -> dict[str, str]:
    """The cell's inputs without its method's file, on which the problem does not depend."""
    return {role: label for role, label in cell.inputs.items() if role != "method"}


def skip_reason(cell: Cell) -> str | None:
    from bench import methods

    return methods.skip_reason(cell)
