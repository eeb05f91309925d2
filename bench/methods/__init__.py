"""The methods under comparison. A built-in one and a user's own have the same interface:

    class Mine:
        def __init__(self, problem: cp.Problem, settings) -> None: ...
        def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]: ...

`Method` lists what else a class may declare, and docs/methods.md what else an instance may have.

Each file here whose name has no leading underscore is a method, and ends in `METHOD = TheClass`.
Planning imports them all, so they import torch, CVXPY and their solver inside their functions.
"""

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Method, Settings
from bench.methods._registry import built_in, find, load, names, skip_reason

__all__ = ["MatrixForm", "Method", "Settings", "built_in", "find", "load", "names", "skip_reason"]
