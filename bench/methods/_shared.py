"""What several built-in methods declare or do alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bench.methods._method import Settings
from bench.solvers import solver_args
from generators import SPELLINGS

# The back end that the layer canonicalises with. The others need far more memory on big models.
CANON_BACKEND = "COO"
# Bus angles are far sparser than power transfer distribution factors.
SPARSE_SPELLINGS = {name: (f"{name}-angles",) for name in SPELLINGS}
# What the fork server loads for a method that takes matrices.
ARRAYS = "bench.methods._arrays"


def papers_options(settings: Settings) -> dict[str, Any]:
    return solver_args(settings.solver, settings.problem)


def of_sample(matrices: Mapping[str, Any], sample: int, ndim: int) -> dict[str, Any]:
    """One sample's part of each array. Those with only `ndim` axes are shared."""
    return {name: each[sample] if each.ndim > ndim else each for name, each in matrices.items()}


def require_solver(solver: str) -> None:
    from diffapqp import unavailable_reason

    if reason := unavailable_reason(solver):
        raise NotImplementedError(reason)


def gave_up(message: str) -> Exception:
    """The error with which a method says that its solver stopped without an answer."""
    from cvxpy import SolverError

    return SolverError(message)
