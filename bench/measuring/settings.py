"""The one table of settings, and which combinations of them exist. Imports nothing heavy."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import generators
from reports.cell import PAPER_PEERS, Cell

__all__ = [
    "BACKWARD_ARGS",
    "METHODS",
    "MODES",
    "PAPER_PEERS",
    "PAPER_SOLVERS",
    "PEER_SOLVERS",
    "WRONG_ABOVE",
    "reference_key",
    "skip_reason",
    "solver_args",
]

METHODS = ("diffapqp", "cvxpylayers", "cvxpy")
PAPER_SOLVERS = ("osqp", "scs", "qpalm", "clarabel", "gurobi")
# Every back end of CvxpyLayers.
PEER_SOLVERS = (*PAPER_PEERS, "moreau")

# An answer is wrong when its relative objective gap or a scaled violation exceeds this.
WRONG_ABOVE = 1e-2


@dataclass(frozen=True)
class Switches:
    warm_start: bool
    update: bool


MODES = {
    "cs": Switches(warm_start=False, update=False),
    "ws": Switches(warm_start=True, update=False),
    "up": Switches(warm_start=False, update=True),
    "wu": Switches(warm_start=True, update=True),
}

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

# For each backward pass: the arguments of the layer's constructor, and of its call.
_PAPER_ACTIVE_SET = {"act_ineq_tol": 1e-3, "act_ineq_tol_rel": 0.0}
BACKWARD_ARGS: dict[str | None, tuple[dict[str, Any], dict[str, Any]]] = {
    "full": (
        {},
        {"reduced_kkt": False, "mode_args": {"atol": 1e-6, "btol": 1e-6, "iter_lim": 5_000}},
    ),
    "reduced": (
        _PAPER_ACTIVE_SET,
        {"reduced_kkt": True, "mode_args": {"rtol": 1e-9, "maxiter": 10_000}},
    ),
    "direct": ({}, {}),
    "value": ({}, {}),
    None: ({}, {}),
}

_OPTIONAL_PACKAGES = {"gurobi": "gurobipy", "moreau": "moreau"}


def solver_args(solver: str, problem: str) -> dict[str, Any]:
    """The options that every method gives `solver` on `problem`."""
    tighter = _ON_RANDOM_PROBLEMS if problem in generators.RANDOM_PROBLEMS else {}
    return deepcopy({**_SOLVER_ARGS.get(solver, {}), **tighter.get(solver, {})})


def reference_key(cell: Cell) -> str:
    """Equal for the cells that solve the same data, and so share an exact reference."""
    return Cell(
        problem=cell.problem,
        regularization_eps=cell.regularization_eps,
        size=cell.size,
        hours=cell.hours,
        batch=cell.batch,
        seed=cell.seed,
        inputs=cell.inputs,
    ).key


def skip_reason(cell: Cell) -> str | None:
    """Why a cell cannot run, as far as that is known without loading a solver."""
    package = _OPTIONAL_PACKAGES.get(cell.solver)
    if package and find_spec(package) is None:
        return f"{package} is not installed: it comes with the '{cell.solver}' extra"
    if cell.method == "cvxpylayers":
        if cell.solver not in PEER_SOLVERS:
            return f"CvxpyLayers runs with {', '.join(PEER_SOLVERS)}, not with {cell.solver}"
        if cell.mode not in (None, "cs") and (cell.solver, cell.mode) != ("moreau", "wu"):
            return "CvxpyLayers has one form of reuse: Moreau's warm start, which is mode wu"
        if cell.backward not in (None, "default"):
            return f"CvxpyLayers has no '{cell.backward}' backward pass, only its own"
    elif cell.method == "cvxpy":
        if cell.backward is not None:
            return "stock CVXPY is measured on the forward pass only"
        if cell.mode in ("ws", "up"):
            return "stock CVXPY has one switch, warm_start: off is mode cs and on is mode wu"
    elif cell.solver in ("clarabel", "gurobi") and cell.mode in ("ws", "up"):
        return f"{cell.solver} has one form of reuse, which is measured as mode wu"
    elif cell.solver == "moreau":
        return "moreau is measured as a back end of CvxpyLayers only"
    elif cell.backward not in BACKWARD_ARGS:
        return f"the layer has no '{cell.backward}' backward pass"
    elif cell.backward == "value" and cell.loss == "linear":
        return "the value layer differentiates the optimal value, so it has no linear loss"
    return None
