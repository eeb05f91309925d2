"""Loops over vectors, and over the rows of a sparse matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import FloatRows, Floats, Indices, Ints
from .jit import compiled

RUN = 8  # a row with this many entries, in consecutive columns, is treated as a dense vector


class CSR(NamedTuple):
    """A matrix in compressed sparse rows, with each row's columns in order."""

    starts: Ints
    columns: Indices
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> CSR:
        """From a SciPy CSR array."""
        matrix.sort_indices()
        return cls(
            matrix.indptr.astype(np.int64),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.data, float),
        )


@compiled
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@compiled
def copy(target: Floats, source: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def dot(one: Floats, other: Floats) -> float:
    """Over the length of `one`."""
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def axpy(target: Floats, weight: float, source: Floats) -> None:
    """target += weight · source, over the length of `source`."""
    for i in range(len(source)):
        target[i] += weight * source[i]


@compiled
def largest(values: Floats) -> float:
    top = 0.0
    for i in range(len(values)):
        top = max(top, abs(values[i]))
    return top


@compiled
def _row(matrix: CSR, i: int) -> tuple[Floats, Indices, int]:
    """Row i's values and columns; and its first column if the row is a dense run, or else -1."""
    start, stop = matrix.starts[i], matrix.starts[i + 1]
    values, columns = matrix.values[start:stop], matrix.columns[start:stop]
    count = len(values)
    if count >= RUN and columns[count - 1] - columns[0] == count - 1:
        return values, columns, int(columns[0])
    return values, columns, -1


@compiled
def row_dot(matrix: CSR, i: int, vector: Floats) -> tuple[float, float]:
    """Row i times the vector, and the sum of the magnitudes of that product's terms."""
    values, columns, first = _row(matrix, i)
    total = size = 0.0
    if first >= 0:
        run = vector[first:]
        for k in range(len(values)):
            total += values[k] * run[k]
            size += abs(values[k] * run[k])
        return total, size
    k = 0
    while k < len(values) and size >= 0:  # the second test keeps LLVM from gathering with SIMD
        term = values[k] * vector[columns[k]]
        total, size, k = total + term, size + abs(term), k + 1
    return total, size


@compiled
def row_add(matrix: CSR, i: int, weight: float, target: Floats, sizes: Floats) -> None:
    """Add weight · row i to the target, and the terms' magnitudes to `sizes`."""
    values, columns, first = _row(matrix, i)
    if first >= 0:
        run, run_sizes = target[first:], sizes[first:]
        for k in range(len(values)):
            run[k] += weight * values[k]
            run_sizes[k] += abs(weight * values[k])
        return
    for k in range(len(values)):
        target[columns[k]] += weight * values[k]
        sizes[columns[k]] += abs(weight * values[k])


@compiled
def multiply_rows(matrix: CSR, vectors: FloatRows, products: FloatRows) -> None:
    """products[s] = matrix · vectors[s], for each sample s."""
    for s in range(len(vectors)):
        for i in range(len(products[s])):
            products[s][i] = row_dot(matrix, i, vectors[s])[0]
