"""Measure one cell. The command line, asv, pytest-benchmark and the gate all call `measure`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bench.measuring.run import measure, prepare

__all__ = ["measure", "prepare"]


def __getattr__(name: str) -> Any:
    # Lazy, so that planning a sweep from `settings` imports neither torch nor CVXPY.
    if name in __all__:
        return getattr(import_module("bench.measuring.run"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
