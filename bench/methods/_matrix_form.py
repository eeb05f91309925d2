"""A CVXPY problem as the matrices and vectors that a QP layer takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np
    from torch import Tensor

    from bench.methods._arrays import TwoSided

# A constant bound this large is no bound, as in the layer and in most solvers.
_INFINITE = 1e19
# A dense layer keeps several copies of each sample's KKT matrix: about 16 GB at this limit.
_MAX_DENSE_ENTRIES = 500_000_000


class MatrixForm:
    """A problem as: minimise ½xᵀPx + qᵀx subject to Ax = b and Gx ≤ h.

        form = MatrixForm(problem)       # once: form.P, form.A and form.G are SciPy CSR arrays
        q, b, h = form.vectors(params)   # for each batch
        return form.variables(x)         # where x is the solver's answer, shaped (batch, n)

    x holds the problem's variables and those that CVXPY adds. A or G may have no rows. Tensors are
    float64 with the batch axis first, and gradients pass through every method.

    Args:
        problem: A QP whose parameters enter q, b and h only.
        needs_inequality: Give a problem that has no inequality the row 0 ≤ 1.

    Raises:
        ValueError: The problem is not such a QP.
    """

    def __init__(self, problem: cp.Problem, *, needs_inequality: bool = False) -> None:
        import numpy as np
        import scipy.sparse as sp

        from bench.methods._arrays import AffineMap, selection, tidy
        from bench.model import standard_form

        form = standard_form(problem)
        self._parameters = [parameter.name() for parameter in problem.parameters()]
        packing = form.parameters.packing(self._parameters)

        def of_parameters(matrix: sp.csr_array) -> AffineMap:
            return AffineMap(matrix @ packing, matrix[:, [-1]].toarray().ravel())

        rows = np.arange(form.C.shape[0])
        right = of_parameters(form.H)
        equal = rows < form.n_eq
        limited = ~equal & ~(right.is_constant & (right.offset >= _INFINITE))
        self.P, self.A, self.G = map(tidy, (form.P, form.C[equal], form.C[limited]))
        self._maps = [of_parameters(each) for each in (form.Q, form.H[equal], form.H[limited])]
        if needs_inequality and not limited.any():
            self.G = sp.csr_array((1, self.P.shape[0]))
            self._maps[2] = AffineMap(sp.csr_array((1, packing.shape[1])), np.ones(1))

        places = form.variables.places
        self._shapes = {name: place.shape for name, place in places.items()}
        self._sizes = [place.size for place in places.values()]
        joined = np.concatenate([place.ravel() for place in places.values()])
        self._entries = selection(joined, form.variables.size)

    def vectors(self, params: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """q, b and h for a batch of parameters by name. One that none enters has no gradient."""
        import torch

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
        from bench.methods._arrays import TwoSided

        return TwoSided(self.G, bounds)

    def sign_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of G that only say that a variable is not negative, and those variables."""
        import numpy as np

        G, h = self.G, self._maps[2]
        (rows,) = np.nonzero((np.diff(G.indptr) == 1) & h.is_constant & (h.offset == 0))
        rows = rows[G.data[G.indptr[rows]] < 0]
        return rows, np.unique(G.indices[G.indptr[rows]])

    def require_dense_fit(self, batch: int, label: str) -> None:
        """Raise NotImplementedError, which skips the cell, if dense matrices would not fit."""
        side = self.P.shape[0] + self.A.shape[0] + self.G.shape[0]
        if batch * side**2 > _MAX_DENSE_ENTRIES:
            raise NotImplementedError(
                f"{label} is dense, and {batch:,} samples of {side:,} variables and rows "
                "are too large"
            )
