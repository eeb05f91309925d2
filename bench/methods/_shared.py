"""What the methods that call CVXPY's solvers have in common."""

from __future__ import annotations

from typing import Any

from bench.methods._method import Settings
from bench.solvers import solver_args
from bench.sources import version

# The back end that the layer canonicalises with. The others need far more memory on big models.
CANON_BACKEND = "COO"
SOLVER_LABELS = {
    "auto": "auto",
    "osqp": "OSQP",
    "scs": "SCS",
    "qpalm": "QPALM",
    "clarabel": "Clarabel",
    "gurobi": "Gurobi",
}
_EXTRAS = {"gurobi": "gurobipy", "moreau": "moreau"}


def papers_options(settings: Settings) -> dict[str, Any]:
    return solver_args(settings.solver, settings.problem)


def missing_extra(solver: str) -> str | None:
    if solver in _EXTRAS and version(_EXTRAS[solver]) is None:
        return f"{_EXTRAS[solver]} is not installed: it comes with the '{solver}' extra"
    return None


def within_threads(settings: Settings, threads: int) -> dict[str, Any]:
    """The options, with a limit for Clarabel, which would take every core of the machine."""
    limit = {"max_threads": threads} if settings.solver == "clarabel" else {}
    return limit | settings.options


def require_solver(solver: str) -> None:
    from diffapqp import unavailable_reason

    if reason := unavailable_reason(solver):
        raise NotImplementedError(reason)
