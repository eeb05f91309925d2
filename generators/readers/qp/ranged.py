"""The QP that a problem file holds, checked to be convex and to have possible bounds."""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from generators.instance import InputError
from generators.readers.files import MAX_DIMENSION, check_limit

# Just under 1e19, which some converted files store one rounding step too low.
INFINITE = 0.999e19


@dataclass(frozen=True)
class RangedQP:
    """Optimise ½xᵀPx + qᵀx + r with lower ≤ Ax ≤ upper."""

    P: sp.csr_array
    q: np.ndarray
    r: float
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    maximise: bool = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_limit(self.q.size, MAX_DIMENSION, "variables")
        check_limit(self.lower.size - self.q.size, MAX_DIMENSION, "rows")
        _check_values(self)
        _check_convex(-self.P if self.maximise else self.P)

    def one_sided(self) -> tuple[sp.csr_array, sp.csr_array, dict[str, np.ndarray]]:
        """A and G of Ax = b and Gx ≤ h, and the vectors q, h and b."""
        equal = self.lower == self.upper
        above, below = (self.upper < INFINITE) & ~equal, (self.lower > -INFINITE) & ~equal
        G = sp.vstack([self.A[above], -self.A[below]], format="csr")
        h = np.r_[self.upper[above], -self.lower[below]]
        return self.A[equal], G, {"q": self.q, "h": h, "b": self.upper[equal]}


def _check_values(qp: RangedQP) -> None:
    if not qp.q.size:
        raise InputError("the problem has no variables.")
    for name, values in {"P": qp.P.data, "q": qp.q, "r": qp.r, "A": qp.A.data}.items():
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity.")
    possible = (qp.lower <= qp.upper) & (qp.lower < INFINITE) & (qp.upper > -INFINITE)
    if not possible.all():
        row = int(np.argmin(possible))
        bounds = f"{qp.lower[row]:g} and {qp.upper[row]:g}"
        raise InputError(f"no value lies between the bounds {bounds} of row {row + 1}.")


def _check_convex(P: sp.csr_array) -> None:
    """CVXPY is told to trust P, so it is tested here."""
    if not P.count_nonzero():
        return
    if abs(P - P.T).max() > 1e-9 * abs(P).max():
        raise InputError("P is not symmetric. Store the whole matrix, not one triangle.")
    P = (P + P.T) / 2
    # The shift, row by row, forgives entries that were rounded when the file was written.
    weight = abs(P).sum(axis=1)
    shifted = P + sp.diags_array(np.where(weight > 0, 1e-7 * weight, 1.0))
    try:
        convex = (qdldl.Solver(sp.csc_matrix(shifted)).factors()[1] > 0).all()
    except (RuntimeError, ValueError):  # a zero pivot
        convex = False
    if not convex:
        raise InputError(
            "the problem is not convex: P must be positive semidefinite in a minimisation, "
            "and negative semidefinite in a maximisation."
        )
