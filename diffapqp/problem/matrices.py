"""Matrix helpers. On small problems SciPy's checks cost more than its arithmetic, hence these."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

Matrix = Any  # a NumPy array or a SciPy sparse array
TINY = 1e-300  # added to a divisor that is zero only where the dividend is too


class Entries(NamedTuple):
    """Non-zeros in the order of their rows."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, rows: np.ndarray) -> Entries:
        """Those of matrix[rows]."""
        starts = matrix.indptr[rows]
        counts = matrix.indptr[rows + 1] - starts
        row = np.repeat(np.arange(len(rows)), counts)
        place = np.arange(len(row)) + (starts + counts - np.cumsum(counts))[row]
        return cls(row, matrix.indices[place].astype(int), matrix.data[place])

    def where(self, chosen: np.ndarray) -> Entries:
        kept = chosen.nonzero()[0]
        return Entries(self.row[kept], self.column[kept], self.value[kept])

    def renumbered(self, rows: np.ndarray) -> Entries:
        """With the rows of this mask, which hold every entry, counted afresh."""
        return self._replace(row=(np.cumsum(rows) - 1)[self.row])

    def within(self, columns: np.ndarray, width: int) -> Entries:
        """Those in `columns`, of `width` in all, numbered afresh."""
        number = np.full(width, -1)
        number[columns] = np.arange(len(columns))
        column = number[self.column]
        return self._replace(column=column).where(column >= 0)

    def times(self, vector: np.ndarray, height: int) -> tuple[np.ndarray, np.ndarray]:
        """The product, and the sum of the sizes of each row's terms."""
        return _sums(self.row, self.value * vector[self.column], height)

    def back(self, vector: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for the transpose."""
        return _sums(self.column, self.value * vector[self.row], width)

    def compressed(self, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of a CSR matrix, or of its transpose as CSC."""
        starts = np.searchsorted(self.row, np.arange(height + 1))
        return self.value, self.column.astype(np.int32), starts.astype(np.int32)


def _sums(index: np.ndarray, terms: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    if not len(index):  # bincount would return integers
        return np.zeros(size), np.zeros(size)
    return np.bincount(index, terms, size), np.bincount(index, np.abs(terms), size)


def largest(values: np.ndarray) -> Any:
    """The largest magnitude along the last axis."""
    return np.maximum.reduce(np.abs(values), axis=-1, initial=0.0)


def typical(values: np.ndarray, default: float = 1.0) -> float:
    """The median of the magnitudes that are neither zero nor infinite."""
    sizes = np.abs(values)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    middle = (len(sizes) - 1) // 2
    return float(np.partition(sizes, middle)[middle]) if len(sizes) else default


def row_norms(matrix: sp.csr_array) -> np.ndarray:
    """Each row's largest magnitude."""
    norms, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    norms[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return norms


def diagonal(values: np.ndarray) -> sp.csr_array:
    index = np.arange(len(values) + 1)
    return sp.csr_array((values, index[:-1], index), shape=(len(values),) * 2, dtype=float)


def narrow(matrix: Matrix) -> sp.csr_array:
    """CSR with 32-bit indices, which solvers want and which multiply faster."""
    csr = sp.csr_array(matrix)
    indices, indptr = sp.safely_cast_index_arrays(csr, np.int32)
    return sp.csr_array((csr.data, indices, indptr), shape=csr.shape)


def csc(matrix: Matrix) -> sp.csc_matrix:
    """The one sparse format that every solver takes."""
    return sp.csc_matrix(narrow(matrix))
