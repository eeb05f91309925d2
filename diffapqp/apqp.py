"""The canonical form: minimise ½xᵀPx + qᵀx + c subject to Ax = b (nu) and Gx ≤ h (lam).

Most of the layer treats the constraints together: M stacks A on G, r is (b, h) and y is (nu, lam).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .matrices import largest, narrow
from .operators import Operator

INFINITE = 1e19  # a bound this large is no bound
CANCELLED = 1e-15  # of the sizes of a sum's terms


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

    @cached_property
    def _slope(self) -> Operator:
        return Operator(self.slope)

    @cached_property
    def _weights(self) -> np.ndarray:
        """For the rows of r that are sums, the total size of their coefficients."""
        sums = np.diff(self.slope.indptr) + (self.offset != 0) > 1
        sums[: self.n] = sums[-1] = False
        return abs(self.slope).sum(axis=1) * sums if sums.any() else np.zeros(0)

    def _drop_rounding(self, stacked: np.ndarray, theta: np.ndarray) -> None:
        """Terms that cancel leave rounding, which could make 0 ≤ 0 infeasible."""
        sizes = np.abs(stacked) / CANCELLED
        if ((sizes < 2 * self._weights * largest(theta)[..., None]) & (sizes > 0)).any():
            stacked[sizes < self._slope.sizes(np.abs(theta)) + np.abs(self.offset)] = 0

    def data(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """q, r and c, for one θ or rows of them. A bound that is no bound is infinite."""
        stacked = self._slope(theta) + self.offset
        if len(self._weights):
            self._drop_rounding(stacked, theta)
        h = stacked[..., self.n + self.p : -1]
        h[h >= INFINITE] = np.inf
        return stacked[..., : self.n], stacked[..., self.n : -1], stacked[..., -1]

    def push(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What a change of θ does to q, r and c."""
        stacked = self._slope(change)
        return stacked[..., : self.n], stacked[..., self.n : -1], stacked[..., -1]

    def pull_back(self, q: np.ndarray, r: np.ndarray, c: np.ndarray | float = 0.0) -> np.ndarray:
        """The chain rule from gradients for q, r and c to the one for θ."""
        stacked = np.empty((*q.shape[:-1], len(self.offset)))
        stacked[..., : self.n], stacked[..., self.n : -1], stacked[..., -1] = q, r, c
        return self._slope.back(stacked)

    def split(self, stacked: np.ndarray) -> Vectors:
        n, p = self.n, self.p
        return Vectors(stacked[:n], stacked[n : n + p], stacked[n + p :])
