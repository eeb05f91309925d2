"""How parameters φ enter the matrices, as entries of the KKT matrix K = [[P, Mᵀ], [M, 0]]."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .apqp import APQP
from .matrices import narrow


@dataclass(frozen=True)
class MatrixMap:
    """Entry (row[k], column[k]) of P stacked on M is its constant plus slope[k] · φ."""

    row: np.ndarray
    column: np.ndarray
    slope: sp.csr_array
    signs: np.ndarray  # 1 or -1 for the entries of φ that are declared to have a sign
    n: int

    def at(self, apqp: APQP, phi: np.ndarray) -> APQP:
        """The problem with the matrices of this φ. `apqp` holds their constant parts."""
        stacked = self._added(apqp, self.slope @ phi)
        stacked.eliminate_zeros()
        return self._with(apqp, stacked)

    def pattern(self, apqp: APQP) -> tuple[APQP, np.ndarray]:
        """The problem with a stored entry wherever φ reaches, and those entries' places in the
        values of P and M, one after the other."""
        stacked = self._added(apqp, np.zeros(len(self.row)))
        coo = stacked.tocoo()
        keys = coo.row.astype(np.int64) * self.n + coo.col
        return self._with(apqp, stacked), np.searchsorted(keys, self.row * self.n + self.column)

    @cached_property
    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """K's row and column, the entry of φ and the coefficient, for each varying term of K."""
        terms = self.slope.tocoo()
        row, column, source = (
            self.row[terms.row],
            self.column[terms.row],
            terms.col.astype(np.int64),
        )
        lower = row >= self.n  # M's entries are in K twice
        pairs = (row, column), (column, row), (source, source), (terms.data, terms.data)
        i, j, source, value = (np.concatenate([one, other[lower]]) for one, other in pairs)
        return i, j, source, value

    def as_vectors(self, point: np.ndarray) -> sp.csr_array:
        """The slope of (q, r) in φ that acts as the matrices' own does, with (x, y) held fixed.

        The optimality conditions see dP and dM as dq = dP x + dMᵀy and dr = −dM x.
        """
        row, column, source, value = self.triplets
        values = np.where(row < self.n, value, -value) * point[column]
        return narrow(sp.csr_array((values, (row, source)), (len(point), self.slope.shape[1])))

    def _added(self, apqp: APQP, values: np.ndarray) -> sp.csr_array:
        constant = sp.vstack([apqp.P, apqp.A, apqp.G], format="coo")
        place = (np.append(constant.row, self.row), np.append(constant.col, self.column))
        return narrow(sp.csr_array((np.append(constant.data, values), place), constant.shape))

    def _with(self, apqp: APQP, stacked: sp.csr_array) -> APQP:
        n, p = self.n, apqp.p
        return replace(apqp, P=stacked[:n], A=stacked[n : n + p], G=stacked[n + p :])
