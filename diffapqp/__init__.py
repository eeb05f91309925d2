"""Differentiable PyTorch layers for quadratic programs whose matrices stay constant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    ConvergenceWarning,
    NotAPQPError,
    SolveError,
    SolverUnavailableError,
    ZeroGradientWarning,
)
from .solvers import unavailable_reason

if TYPE_CHECKING:
    from .layer import SolMapLayer, ValueFuncLayer
    from .outputs import Info, SolutionOutput, ValueOutput
    from .qp_layer import QPLayer

__all__ = [
    "ConvergenceWarning",
    "Info",
    "NotAPQPError",
    "QPLayer",
    "SolMapLayer",
    "SolutionOutput",
    "SolveError",
    "SolverUnavailableError",
    "ValueFuncLayer",
    "ValueOutput",
    "ZeroGradientWarning",
    "unavailable_reason",
]
_LAZY = {
    "Info": ".outputs",
    "QPLayer": ".qp_layer",
    "SolMapLayer": ".layer",
    "SolutionOutput": ".outputs",
    "ValueFuncLayer": ".layer",
    "ValueOutput": ".outputs",
}


def __getattr__(name: str) -> Any:
    # Worker processes import this package too, and need neither torch nor CVXPY.
    if name in _LAZY:
        return getattr(import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
