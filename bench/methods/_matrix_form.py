"""A CVXPY problem as the matrices and vectors that a QP layer takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np
    from torch import Tensor

    from bench.methods._arrays import ParameterMap, TwoSided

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
    float64 with the batch axis first, and gradients pass through every method. A parameter
    that the batch shares has no batch axis.

    Args:
        problem: A QP whose data is affine in its parameters.
        varying: Allow parameters in the matrices. `P`, `A` and `G` then hold NaN wherever a
            parameter enters, and the values come from `matrices` or `arranged`.
        needs_inequality: Give a problem that has no inequality the row 0 ≤ 1.

    Raises:
        ValueError: The problem is not such a QP.
        NotImplementedError: A parameter enters a matrix, and `varying` is off. This skips the cell.
    """

    def __init__(
        self, problem: cp.Problem, *, varying: bool = False, needs_inequality: bool = False
    ) -> None:
        import numpy as np
        import scipy.sparse as sp

        from bench.methods._arrays import AffineMap, selection, tidy
        from bench.model import standard_form

        form = standard_form(problem)
        terms, (m, n) = form.terms, form.C.shape
        if terms.row.size and not varying:
            raise NotImplementedError(
                "a parameter enters the problem's matrices, and this method takes only constant "
                "ones: see MatrixForm(problem, varying=True)"
            )
        self._parameters = {each.name(): each.shape for each in problem.parameters()}
        # The parameters that are only in the matrices are large, and the vectors leave them out.
        only = np.zeros(form.parameters.size + 1, bool)
        only[terms.source] = True
        only[:-1] &= np.diff(form.by_parameter.indptr) == 0
        self._in_vectors = {
            name: shape
            for name, shape in self._parameters.items()
            if not only[form.parameters.places[name]].all()
        }
        packing = form.parameters.packing(list(self._in_vectors))

        def of_parameters(matrix: sp.csr_array) -> AffineMap:
            return AffineMap(matrix @ packing, matrix[:, [-1]].toarray().ravel())

        rows = np.arange(m)
        right = of_parameters(form.H)
        equal = rows < form.n_eq
        limited = ~equal & ~(right.is_constant & (right.offset >= _INFINITE))
        P, C = form.matrices(np.nan)
        self.P, self.A, self.G = map(tidy, (P, C[equal], C[limited]))
        # Which row of the form's P stacked on its C each row of P, A and G is.
        self._form, self._rows = form, np.concatenate([np.arange(n), n + rows[equal | limited]])
        self._maps = [of_parameters(each) for each in (form.Q, form.H[equal], form.H[limited])]
        if needs_inequality and not limited.any():
            self.G = sp.csr_array((1, n))
            self._maps[2] = AffineMap(sp.csr_array((1, packing.shape[1])), np.ones(1))

        places = form.variables.places
        self._shapes = {name: place.shape for name, place in places.items()}
        self._sizes = [place.size for place in places.values()]
        joined = np.concatenate([place.ravel() for place in places.values()])
        self._entries = selection(joined, form.variables.size)

    def vectors(self, params: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """q, b and h for a batch of parameters by name. One that none enters has no gradient."""
        from bench.methods._arrays import batch_shape, joined

        entries = joined(params, self._in_vectors, batch_shape(params, self._parameters))
        q, b, h = (each(entries) for each in self._maps)
        return q, b, h

    def matrices(self, params: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """P, A and G as dense tensors. One that is constant or shared has no batch axis."""
        P, A, G = (each(params) for each in self._dense)
        return P, A, G

    def arranged(self, arrange: Callable[..., Any]) -> ParameterMap:
        """The function from a batch of parameters to a matrix's values, in a solver's own layout.

        `arrange(P, A, G)` may select, stack and convert the matrices, but not compute with them.
        If it returns a sparse matrix, the values are that matrix's `data`, and otherwise the dense
        array. They have a batch axis only if they differ between samples. The function's `varies`
        says whether any parameter enters them.
        """
        import numpy as np
        import scipy.sparse as sp

        from bench.methods._arrays import ParameterMap
        from bench.model import dense

        # Arranging the numbers 1, 2, ... as if they were values shows where each entry goes.
        stack = sp.vstack([self.P, self.A, self.G], format="csr")
        stack.data = np.arange(1.0, stack.nnz + 1)
        n, first_inequality = self.P.shape[0], stack.shape[0] - self.G.shape[0]
        result = arrange(stack[:n], stack[n:first_inequality], stack[first_inequality:])
        numbers = (result.data if sp.issparse(result) else result).astype(int, order="C")

        form, terms, entries = self._form, self._form.terms, stack.tocoo()
        keys = np.append(-1, self._rows[entries.row] * n + entries.col)
        terms = terms.where(np.isin(terms.row, self._rows))
        place = np.searchsorted(keys, terms.row * n + terms.column)
        slope = sp.csr_array(
            (terms.weight, (place, terms.source)), (len(keys), form.parameters.size)
        )
        constant = sp.vstack([form.P, form.C], format="csr")[self._rows[entries.row], entries.col]
        return ParameterMap(
            slope[numbers.ravel()] @ form.parameters.packing(list(self._parameters)),
            np.append(0.0, dense(constant))[numbers],
            self._parameters,
        )

    def varying(self, **arrangements: Callable[..., Any]) -> dict[str, ParameterMap]:
        """By name, those of several `arranged` matrices that a parameter enters."""
        if not self._form.terms.row.size:
            return {}
        found = {name: self.arranged(arrange) for name, arrange in arrangements.items()}
        return {name: values for name, values in found.items() if values.varies}

    @cached_property
    def _dense(self) -> list[ParameterMap]:
        return [self.arranged(lambda *each, k=k: each[k].toarray()) for k in range(3)]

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
