"""Train a forecaster through the dispatch problems, with any method, and measure that."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bench.training.run import check, prepare, train

__all__ = ["check", "prepare", "train"]


def __getattr__(name: str) -> Any:
    # Lazy, so that the command line can read `choices` without importing torch.
    if name in __all__:
        return getattr(import_module("bench.training.run"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
