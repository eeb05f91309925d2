"""What the layers that take matrices have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from bench.methods._matrix_form import MatrixForm

# A dense layer keeps several copies of each sample's KKT matrix: about 16 GB at this limit.
MAX_DENSE_ENTRIES = 500_000_000

# From the loss's gradient by x to its gradient by each of the solver's vectors.
Adjoint = Callable[[np.ndarray], Sequence[np.ndarray]]


def require_dense_fit(form: MatrixForm, batch: int, label: str) -> None:
    """Skip a problem that a layer with dense matrices cannot hold."""
    side = form.P.shape[0] + form.A.shape[0] + form.G.shape[0]
    if batch * side**2 > MAX_DENSE_ENTRIES:
        raise NotImplementedError(
            f"{label} is dense, and {batch:,} samples of {side:,} variables and rows are too large"
        )


def dense(matrix: sp.sparray) -> Tensor:
    return torch.from_numpy(matrix.toarray())


class Workspaces:
    """Makes a solver differentiable that keeps a workspace for each place in the batch."""

    def __init__(self, solve: Callable[..., np.ndarray], adjoint: Adjoint) -> None:
        self.solve, self.adjoint, self.calls = solve, adjoint, 0

    def __call__(self, ids: Sequence[int], *vectors: Tensor) -> Tensor:
        self.calls += 1
        return _Solve.apply(self, ids, *vectors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Workspaces, ids: Sequence[int], *vectors: Tensor) -> Tensor:
        ctx.owner, ctx.call = owner, owner.calls
        return torch.from_numpy(owner.solve(ids, *(each.detach().numpy() for each in vectors)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.call != ctx.owner.calls:
            raise RuntimeError("a later batch has overwritten the workspaces of this one")
        gradients = ctx.owner.adjoint(gradient.contiguous().numpy())
        return None, None, *map(torch.from_numpy, gradients)
