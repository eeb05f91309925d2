"""Differentiable PyTorch layers for quadratic and linear programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    ConvergenceWarning,
    NotAPQPError,
    SolveError,
    SolverUnavailableError,
    ZeroGradientWarning,
)
from .solvers.adapters import unavailable_reason

if TYPE_CHECKING:
    from .nn.layer import SolMapLayer, ValueFuncLayer
    from .nn.outputs import Info, SolutionOutput, ValueOutput
    from .nn.qp_layer import QPLayer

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
    "compile_kernel",
    "unavailable_reason",
]
_LAZY = {
    "Info": ".nn.outputs",
    "QPLayer": ".nn.qp_layer",
    "SolMapLayer": ".nn.layer",
    "SolutionOutput": ".nn.outputs",
    "ValueFuncLayer": ".nn.layer",
    "ValueOutput": ".nn.outputs",
}


def compile_kernel() -> None:
    """Compile the layer's kernel now, or load it from the cache. The first layer otherwise does."""
    import_module(".engine", __name__)


def __getattr__(name: str) -> Any:
    # Worker processes import this package too, and need neither torch nor CVXPY.
    if name in _LAZY:
        return getattr(import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
