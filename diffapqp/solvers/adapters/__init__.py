"""One adapter for each solver. A solver's package is imported when it is first used."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .base import SolverAdapter

# Name: the adapter's module, and the package that it needs.
_NATIVE = {
    "osqp": (".osqp", "osqp"),
    "scs": (".scs", "scs"),
    "qpalm": (".qpalm", "qpalm"),
    "clarabel": (".clarabel", "clarabel"),
    "gurobi": (".gurobi", "gurobipy"),
}


def adapter_class(solver: str) -> type[SolverAdapter]:
    module = _NATIVE[solver][0] if solver in _NATIVE else ".cvxpy"
    return import_module(module, __name__).Adapter


@cache
def unavailable_reason(solver: str) -> str | None:
    """Why the layer cannot use this solver here, or None if it can."""
    name = str(solver).lower()
    if name == "auto":
        return None
    if name in _NATIVE:
        package = _NATIVE[name][1]
        return None if find_spec(package) else f"solver {solver!r} needs the package {package}"
    installed = [other.lower() for other in import_module("cvxpy").installed_solvers()]
    if name in installed:
        return None
    choices = ", ".join(dict.fromkeys(["auto", *_NATIVE, *installed]))
    return f"solver {solver!r} is unknown or not installed. Choose from {choices}"
