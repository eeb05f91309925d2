"""Matrix helpers. On small problems SciPy's checks cost more than its arithmetic, hence these."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

Matrix = Any  # a NumPy array or a SciPy sparse array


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

    def within(self, columns: np.ndarray, width: int) -> Entries:
        """Those in `columns`, of `width` in all, numbered afresh."""
        number = np.full(width, -1)
        number[columns] = np.arange(len(columns))
        column = number[self.column]
        kept = np.flatnonzero(column >= 0)
        return Entries(self.row[kept], column[kept], self.value[kept])

    def times(self, vector: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(self.row, self.value * vector[self.column], height).astype(float)

    def transposed_times(self, vector: np.ndarray, width: int) -> np.ndarray:
        return np.bincount(self.column, self.value * vector[self.row], width).astype(float)

    def compressed(self, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of a CSR matrix, or of its transpose as CSC."""
        starts = np.searchsorted(self.row, np.arange(height + 1))
        return self.value, self.column.astype(np.int32), starts.astype(np.int32)


class Operator:
    """A constant matrix, kept in the form that multiplies fastest."""

    def __init__(self, matrix: Matrix) -> None:
        if sp.issparse(matrix):
            matrix = matrix.toarray() if 4 * matrix.nnz >= np.prod(matrix.shape) else narrow(matrix)
        self.matrix, self._transpose, self.shape = matrix, matrix.T, matrix.shape
        self._lengths = None
        if sp.issparse(matrix) and matrix.nnz > 100_000:
            self._lengths = np.diff(matrix.indptr)

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, (self.matrix,)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector

    def back(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product. Most multipliers are zero, and their rows need no visit."""
        if self._lengths is not None:
            rows = np.flatnonzero(vector != 0)
            if 20 * self._lengths[rows].sum() < self.matrix.nnz:
                return Entries.of(self.matrix, rows).transposed_times(vector[rows], self.shape[1])
        return self._transpose @ vector


def largest(values: np.ndarray) -> float:
    return float(np.maximum.reduce(np.abs(values), initial=0.0))


def median(values: np.ndarray, default: float) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else default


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
