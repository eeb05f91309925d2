"""Differentiable PyTorch layers for quadratic programs whose matrices stay constant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceWarning, NotAPQPError, SolveError, SolverUnavailableError
from .solvers import unavailable_reason

if TYPE_CHECKING:
    from .layer import SolMapLayer, ValueFuncLayer

__all__ = [
    "ConvergenceWarning",
    "NotAPQPError",
    "SolMapLayer",
    "SolveError",
    "SolverUnavailableError",
    "ValueFuncLayer",
    "unavailable_reason",
]


def __getattr__(name: str) -> Any:
    # Worker processes import this package too, and need neither torch nor CVXPY.
    if name in ("SolMapLayer", "ValueFuncLayer"):
        return getattr(import_module(".layer", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
