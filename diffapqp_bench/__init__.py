"""The way in for outside code, under a name that no project's own packages collide with.

It imports only the standard library. All measuring happens in other processes.
"""

from __future__ import annotations

import importlib
import importlib.util
import runpy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffapqp_bench._asv import AsvSuite
from diffapqp_bench._client import Measurement, MeasurementError, measure
from diffapqp_bench._launch import HOME
from diffapqp_bench._pytest import benchmark_cell

if TYPE_CHECKING:
    from bench.methods import MatrixForm, Settings

__all__ = [
    "AsvSuite",
    "MatrixForm",
    "Measurement",
    "MeasurementError",
    "Settings",
    "benchmark_cell",
    "measure",
]


def __getattr__(name: str) -> Any:
    """What a user's method needs of the harness, even where the project has taken our names."""
    if name not in ("MatrixForm", "Settings"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if all(map(_is_ours, ("bench", "generators", "reports"))):
        methods = importlib.import_module("bench.methods")
    else:
        load_apart = runpy.run_path(str(HOME / "generators" / "user_imports.py"))["load_apart"]
        methods = load_apart(HOME, "bench.methods")
    globals()[name] = getattr(methods, name)
    return globals()[name]


def _is_ours(package: str) -> bool:
    spec = importlib.util.find_spec(package)
    return bool(spec and spec.origin and Path(spec.origin).resolve().parent == HOME / package)
