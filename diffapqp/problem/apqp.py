"""The canonical form: minimise ½xᵀPx + qᵀx + c subject to Ax = b (nu) and Gx ≤ h (lam).

Most of the layer treats the constraints together: M stacks A on G, r is (b, h) and y is (nu, lam).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .matrices import narrow

INFINITE = 1e19  # a bound this large is no bound


class Vectors(NamedTuple):
    """One sample's data, or a gradient with respect to it."""

    q: np.ndarray
    b: np.ndarray
    h: np.ndarray

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of A's rows and then G's."""
        lower = np.concatenate([self.b, np.full(len(self.h), -np.inf)])
        return lower, np.concatenate([self.b, self.h])


@dataclass(frozen=True)
class APQP:
    """Constant matrices, and the affine map from the parameter vector θ to (q, b, h, c)."""

    P: sp.csr_array
    A: sp.csr_array
    G: sp.csr_array
    slope: sp.csr_array
    offset: np.ndarray
    signs: np.ndarray | int = 0  # 1 or -1 for the entries of θ that are declared to have a sign

    @cached_property
    def n(self) -> int:
        return self.P.shape[0]

    @cached_property
    def p(self) -> int:
        return self.A.shape[0]

    @property
    def M(self) -> sp.csr_array:
        return narrow(sp.vstack([self.A, self.G], format="csr"))

    def split(self, stacked: np.ndarray) -> Vectors:
        n, p = self.n, self.p
        return Vectors(stacked[:n], stacked[n : n + p], stacked[n + p :])
