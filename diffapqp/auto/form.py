"""The reduced problem: minimise ½zᵀHz + gᵀz subject to l ≤ Cz ≤ u."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..matrices import Matrix, largest, narrow


@dataclass(frozen=True)
class Form:
    """Either both matrices are dense, or both are sparse and C starts with the identity."""

    H: Matrix
    C: Matrix
    whitened: bool = False  # H is the identity

    @property
    def dense(self) -> bool:
        return isinstance(self.C, np.ndarray)

    @cached_property
    def curvature(self) -> float:
        return largest(self.H.diagonal())

    @cached_property
    def triangle(self) -> sp.csr_array:
        """The lower triangle of a sparse form's whole KKT matrix. Each row ends on the diagonal.

        Index i stands for row i of C: a free variable where it is a bound, or else a held row.
        """
        m, k = self.C.shape
        left = sp.vstack([sp.tril(self.H, -1), self.C[k:]])
        triangle = narrow(sp.hstack([left, sp.csr_array((m, m - k))]) + sp.eye_array(m))
        triangle.sort_indices()
        triangle.data[triangle.indptr[1:] - 1] = np.pad(self.H.diagonal(), (0, m - k))
        return triangle


class Sample(NamedTuple):
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Point(NamedTuple):
    """Hz + g + Cᵀy = 0, so y is positive at an upper limit and negative at a lower one."""

    z: np.ndarray
    y: np.ndarray
    side: np.ndarray  # for each row: 1 if held at u, -1 if held at l, 0 if free
