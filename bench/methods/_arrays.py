"""The torch side of the methods that take matrices: linear maps, and a solver's own adjoint."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

# From the loss's gradient by x to its gradient by each of the solver's arguments. That of a
# shared argument may have a batch axis, which torch sums over.
Adjoint = Callable[[np.ndarray], Sequence[np.ndarray]]


class TwoSided:
    """Gx ≤ h as lower ≤ Cx ≤ upper and low ≤ x ≤ high. A side with no limit is infinite."""

    def __init__(self, G: sp.csr_array, bounds: bool) -> None:
        m, n = G.shape
        # The row of G behind each side of each variable, or -1, and that row's scale.
        side_rows, side_scales = np.full((2, n), -1), np.ones((2, n))
        # For each row of C, the rows of G behind its lower and its upper side.
        pairs: list[list[int]] = []
        unpaired: dict[tuple[bytes, bytes], list[int]] = {}
        for row in range(m):
            span = slice(G.indptr[row], G.indptr[row + 1])
            columns, values = G.indices[span], G.data[span]
            if np.isnan(values).any():  # It has parameters.
                pairs.append([-1, row])
                continue
            if bounds and len(values) == 1:
                side = int(values[0] > 0), columns[0]
                if side_rows[side] < 0:
                    side_rows[side], side_scales[side] = row, 1 / values[0]
                    continue
            if opposite := unpaired.pop((columns.tobytes(), (-values).tobytes()), None):
                opposite[0] = row
            else:
                pairs.append([-1, row])
                unpaired[columns.tobytes(), values.tobytes()] = pairs[-1]

        lower, upper = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.rows, self.C = upper, tidy(G[upper])
        self._lower, self._upper = selection(lower, m, -1.0, -np.inf), selection(upper, m)
        self._low = selection(side_rows[0], m, side_scales[0], -np.inf)
        self._high = selection(side_rows[1], m, side_scales[1], np.inf)

    def limits(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper limits of Cx."""
        return self._lower(h), self._upper(h)

    def bounds(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The low and high bounds of x."""
        return self._low(h), self._high(h)


class AffineMap:
    """A sparse matrix times each sample, plus an offset."""

    def __init__(self, matrix: sp.sparray, offset: np.ndarray) -> None:
        self.matrix, self.offset = tidy(matrix), offset
        self.transpose = tidy(matrix.T)
        self.is_constant = np.diff(self.matrix.indptr) == 0

    def __call__(self, batch: Tensor) -> Tensor:
        if not self.matrix.nnz:
            return torch.from_numpy(np.tile(self.offset, (len(batch), 1)))
        return _Apply.apply(batch, self)


class ParameterMap:
    """An array that is affine in some parameters. It has a batch axis if one of them has."""

    def __init__(
        self, slope: sp.csr_array, offset: np.ndarray, shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        """`slope` has a column for each entry of the parameters, whose `shapes` are given."""
        owner = np.repeat(list(shapes), [int(np.prod(shape)) for shape in shapes.values()])
        used = set(owner[np.unique(slope.indices)])
        self._shapes = {name: shape for name, shape in shapes.items() if name in used}
        self._map = AffineMap(slope[:, np.isin(owner, list(used))], offset.ravel())
        self._constant, self.varies = torch.from_numpy(offset), bool(used)

    def __call__(self, params: Mapping[str, Tensor]) -> Tensor:
        if not self.varies:
            return self._constant
        batch = batch_shape(params, self._shapes)
        return self._map(joined(params, self._shapes, batch)).view(*batch, *self._constant.shape)


def batch_shape(params: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> tuple:
    """The batch's size, or () if it shares all of the parameters that `shapes` names."""
    return next(
        ((len(params[k]),) for k, shape in shapes.items() if params[k].ndim > len(shape)), ()
    )


def joined(
    params: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]], batch: tuple
) -> Tensor:
    """A row for each sample, with the entries of the parameters that `shapes` names."""
    size, flat = batch[0] if batch else 1, []
    for name, shape in shapes.items():
        value = params[name]
        flat.append(
            (value if value.ndim > len(shape) else value.expand(size, *shape)).reshape(size, -1)
        )
    return (
        flat[0] if len(flat) == 1 else torch.cat(flat or [torch.zeros(size, 0)], dim=1)
    ).double()


class _Apply(torch.autograd.Function):
    # This runs inside a method's timing, and SciPy's sparse product is far quicker than torch's.
    @staticmethod
    def forward(ctx: Any, batch: Tensor, affine: AffineMap) -> Tensor:
        ctx.transpose = affine.transpose
        product = affine.matrix @ batch.detach().numpy().T
        return torch.from_numpy(np.add(product.T, affine.offset, order="C"))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(np.ascontiguousarray((ctx.transpose @ gradient.numpy().T).T)), None


def selection(
    places: np.ndarray, size: int, scale: float | np.ndarray = 1.0, missing: float = 0.0
) -> AffineMap:
    """The entries at these places, scaled, with `missing` wherever the place is -1."""
    (found,) = np.nonzero(places >= 0)
    scales = np.broadcast_to(scale, places.shape)[found]
    matrix = sp.csr_array((scales, (found, places[found])), (len(places), size))
    return AffineMap(matrix, np.where(places >= 0, 0.0, missing))


def tidy(matrix: sp.sparray) -> sp.csr_array:
    """With sorted columns and no stored zero, which solvers assume and equal rows need."""
    copy = sp.csr_array(matrix, dtype=float, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


class Workspaces:
    """Makes a solver differentiable that keeps a workspace for each place in the batch."""

    def __init__(self, solve: Callable[..., np.ndarray], adjoint: Adjoint) -> None:
        self.solve, self.adjoint, self.calls = solve, adjoint, 0

    def __call__(self, ids: Sequence[int], *arrays: Tensor) -> Tensor:
        self.calls += 1
        return _Solve.apply(self, ids, *arrays)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: Workspaces, ids: Sequence[int], *arrays: Tensor) -> Tensor:
        ctx.owner, ctx.call = owner, owner.calls
        return torch.from_numpy(owner.solve(ids, *(each.detach().numpy() for each in arrays)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.call != ctx.owner.calls:
            raise RuntimeError("a later batch has overwritten the workspaces of this one")
        gradients = ctx.owner.adjoint(gradient.contiguous().numpy())
        return None, None, *map(torch.from_numpy, gradients)
