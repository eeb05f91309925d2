"""The methods under comparison. A built-in one and a user's own have the same interface:

    class Mine:
        def __init__(self, problem: cp.Problem, settings) -> None: ...
        def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]: ...

`Method` lists what else a class may declare, and `Built` what else an instance may have.

Each file here whose name has no leading underscore is a method, and ends in `METHOD = TheClass`.
Planning imports them all, so they import torch, CVXPY and their solver inside their functions.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bench.methods._method import Method, Settings
from bench.methods._registry import built_in, find, load, names, skip_reason

if TYPE_CHECKING:
    from bench.methods._built import Built, Forward, build_method
    from bench.methods._matrix_form import MatrixForm

__all__ = [
    "Built",
    "Forward",
    "MatrixForm",
    "Method",
    "Settings",
    "build_method",
    "built_in",
    "find",
    "load",
    "names",
    "skip_reason",
]

# These need torch, which takes seconds to import.
_LAZY = {
    "Built": "_built",
    "Forward": "_built",
    "build_method": "_built",
    "MatrixForm": "_matrix_form",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
