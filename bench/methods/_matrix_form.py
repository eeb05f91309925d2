"""A CVXPY problem as the matrices and vectors that a QP layer takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from bench.model import standard_form

# A constant bound this large is no bound, as in the layer and in most solvers.
_INFINITE = 1e19


class MatrixForm:
    """Minimise ½xᵀPx + qᵀx subject to Ax = b and Gx ≤ h.

        form = MatrixForm(problem)       # once: form.P, form.A and form.G are SciPy CSR arrays
        q, b, h = form.vectors(params)   # for each batch
        return form.variables(x)         # where x is the solver's answer, shaped (batch, n)

    x holds the problem's variables and those that CVXPY adds. A or G may have no rows. Tensors are
    float64 with the batch axis first, and gradients pass through every method.
    """

    def __init__(self, problem: cp.Problem, *, needs_inequality: bool = False) -> None:
        """For a solver that `needs_inequality`, a problem without any gets the row 0 ≤ 1."""
        form = standard_form(problem)
        self._parameters = [parameter.name() for parameter in problem.parameters()]
        packing = form.parameters.packing(self._parameters)

        def of_parameters(matrix: sp.csr_array) -> _AffineMap:
            return _AffineMap(matrix @ packing, matrix[:, [-1]].toarray().ravel())

        rows = np.arange(form.C.shape[0])
        right = of_parameters(form.H)
        equal = rows < form.n_eq
        limited = ~equal & ~(right.is_constant & (right.offset >= _INFINITE))
        self.P, self.A, self.G = map(_tidy, (form.P, form.C[equal], form.C[limited]))
        self._maps = [of_parameters(each) for each in (form.Q, form.H[equal], form.H[limited])]
        if needs_inequality and not limited.any():
            self.G = sp.csr_array((1, self.P.shape[0]))
            self._maps[2] = _AffineMap(sp.csr_array((1, packing.shape[1])), np.ones(1))

        places = form.variables.places
        self._shapes = {name: place.shape for name, place in places.items()}
        self._sizes = [place.size for place in places.values()]
        joined = np.concatenate([place.ravel() for place in places.values()])
        self._entries = _selection(joined, form.variables.size)

    def vectors(self, params: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """q, b and h. One that no parameter enters asks the solver for no gradient."""
        flat = [params[name].reshape(len(params[name]), -1) for name in self._parameters]
        joined = (flat[0] if len(flat) == 1 else torch.cat(flat, dim=1)).double()
        q, b, h = (each(joined) for each in self._maps)
        return q, b, h

    def variables(self, x: Tensor) -> dict[str, Tensor]:
        """The problem's own variables, by name and in their own shapes."""
        parts = self._entries(x).split(self._sizes, dim=1)
        return {
            name: part.reshape(len(x), *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def two_sided(self, *, bounds: bool = False) -> TwoSided:
        """G with opposite rows joined. With `bounds`, rows on one variable become its bounds."""
        return TwoSided(self.G, bounds)

    def sign_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of G that only say that a variable is not negative, and those variables."""
        G, h = self.G, self._maps[2]
        (rows,) = np.nonzero((np.diff(G.indptr) == 1) & h.is_constant & (h.offset == 0))
        rows = rows[G.data[G.indptr[rows]] < 0]
        return rows, np.unique(G.indices[G.indptr[rows]])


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
        self.C = _tidy(G[upper])
        self._lower, self._upper = _selection(lower, m, -1.0, -np.inf), _selection(upper, m)
        self._low = _selection(side_rows[0], m, side_scales[0], -np.inf)
        self._high = _selection(side_rows[1], m, side_scales[1], np.inf)

    def limits(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper limits of Cx."""
        return self._lower(h), self._upper(h)

    def bounds(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The low and high bounds of x."""
        return self._low(h), self._high(h)


class _AffineMap:
    """A sparse matrix times each sample, plus an offset."""

    def __init__(self, matrix: sp.sparray, offset: np.ndarray) -> None:
        self.matrix, self.offset = _tidy(matrix), offset
        self.transpose = _tidy(matrix.T)
        self.is_constant = np.diff(self.matrix.indptr) == 0

    def __call__(self, batch: Tensor) -> Tensor:
        if not self.matrix.nnz:
            return torch.from_numpy(np.tile(self.offset, (len(batch), 1)))
        return _Apply.apply(batch, self)


class _Apply(torch.autograd.Function):
    # This runs inside a method's timing, and SciPy's sparse product is far quicker than torch's.
    @staticmethod
    def forward(ctx: Any, batch: Tensor, affine: _AffineMap) -> Tensor:
        ctx.transpose = affine.transpose
        product = affine.matrix @ batch.detach().numpy().T
        return torch.from_numpy(np.add(product.T, affine.offset, order="C"))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(np.ascontiguousarray((ctx.transpose @ gradient.numpy().T).T)), None


def _selection(
    places: np.ndarray, size: int, scale: float | np.ndarray = 1.0, missing: float = 0.0
) -> _AffineMap:
    """The entries at these places, scaled, with `missing` wherever the place is -1."""
    (found,) = np.nonzero(places >= 0)
    scales = np.broadcast_to(scale, places.shape)[found]
    matrix = sp.csr_array((scales, (found, places[found])), (len(places), size))
    return _AffineMap(matrix, np.where(places >= 0, 0.0, missing))


def _tidy(matrix: sp.sparray) -> sp.csr_array:
    """With sorted columns and no stored zero, which solvers assume and equal rows need."""
    tidy = sp.csr_array(matrix, dtype=float, copy=True)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy
