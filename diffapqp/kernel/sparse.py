"""Loops over vectors, and over the rows of a sparse matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import FloatRows, Floats, Indices, Ints
from .jit import compiled
from .simd import WIDTH, load, spread, store, total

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
    for k in range(0, len(target), WIDTH):
        store(target, k, spread(value))


@compiled
def copy(target: Floats, source: Floats) -> None:
    """Over the length of `source`."""
    for k in range(0, len(source), WIDTH):
        store(target[: len(source)], k, load(source, k))


@compiled
def dot(one: Floats, other: Floats) -> tuple[float, float]:
    """The product over the length of `one`, and the sum of the magnitudes of its terms."""
    other, sums, sizes = other[: len(one)], spread(0.0), spread(0.0)
    for k in range(0, len(one), WIDTH):
        terms = load(one, k) * load(other, k)
        sums, sizes = sums + terms, sizes + abs(terms)
    return total(sums), total(sizes)


@compiled
def axpy(target: Floats, weight: float, source: Floats) -> None:
    """target += weight · source, over the length of `source`."""
    target = target[: len(source)]
    for k in range(0, len(source), WIDTH):
        store(target, k, load(target, k) + spread(weight) * load(source, k))


@compiled
def add_rows(target: Floats, sign: float, weights: Floats, rows: Ints, matrix: FloatRows) -> None:
    """target += sign · Σ weights[i] · matrix[rows[i]], four rows at a time."""
    count, width = len(rows), len(target)
    for i in range(0, count - 3, 4):
        a, b = matrix[rows[i]][:width], matrix[rows[i + 1]][:width]
        c, d = matrix[rows[i + 2]][:width], matrix[rows[i + 3]][:width]
        for k in range(0, width, WIDTH):
            one = spread(weights[i]) * load(a, k) + spread(weights[i + 1]) * load(b, k)
            other = spread(weights[i + 2]) * load(c, k) + spread(weights[i + 3]) * load(d, k)
            store(target, k, load(target, k) + spread(sign) * (one + other))
    for i in range(count - count % 4, count):
        axpy(target, sign * weights[i], matrix[rows[i]][:width])


@compiled
def add_product(target: Floats, matrix: FloatRows, vector: Floats, used: Ints) -> None:
    """target += vector · matrix, where the vector is mostly zeros. It is then cleared."""
    count = 0
    for j in range(len(vector)):
        used[count], vector[count] = j, vector[j]
        count += vector[count] != 0
    add_rows(target, 1.0, vector, used[:count], matrix)
    fill(vector, 0.0)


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
    if first >= 0:
        return dot(values, vector[first:])
    product = size = 0.0
    for k in range(len(values)):
        term = values[k] * vector[columns[k]]
        product, size = product + term, size + abs(term)
    return product, size


@compiled
def row_add(matrix: CSR, i: int, weight: float, target: Floats, sizes: Floats) -> None:
    """Add weight · row i to the target, and the terms' magnitudes to `sizes`."""
    values, columns, first = _row(matrix, i)
    if first >= 0:
        run, run_sizes = target[first:][: len(values)], sizes[first:][: len(values)]
        for k in range(0, len(values), WIDTH):
            terms = spread(weight) * load(values, k)
            store(run, k, load(run, k) + terms)
            store(run_sizes, k, load(run_sizes, k) + abs(terms))
        return
    for k in range(len(values)):
        target[columns[k]] += weight * values[k]
        sizes[columns[k]] += abs(weight * values[k])


@compiled
def components(one: Ints, other: Ints, labels: Ints) -> None:
    """Number the connected components of the graph with these edges, from 0 (union-find)."""
    for node in range(len(labels)):
        labels[node] = node
    for edge in range(len(one)):
        a, b = one[edge], other[edge]
        while labels[a] != labels[b]:  # Rem's algorithm: a parent always has a lower number
            if labels[a] < labels[b]:
                a, b = b, a
            parent = labels[a]
            labels[a], a = labels[b], parent
    count = 0
    for node in range(len(labels)):
        is_root = labels[node] == node
        labels[node], count = count if is_root else labels[labels[node]], count + is_root


@compiled
def multiply_back(
    matrix: CSR, vectors: FloatRows, negated: int, products: FloatRows, sizes: Floats
) -> None:
    """products[s] = matrixᵀ · vectors[s], with the sign of the first `negated` entries turned.

    A short vector ends in zeros, and `sizes` is scratch.
    """
    for s in range(len(vectors)):
        fill(products[s], 0.0)
        for i in range(len(vectors[s])):
            if vectors[s][i] != 0:
                row_add(
                    matrix, i, -vectors[s][i] if i < negated else vectors[s][i], products[s], sizes
                )


@compiled
def multiply_rows(matrix: CSR, vectors: FloatRows, products: FloatRows) -> None:
    """products[s] = matrix · vectors[s], for each sample s."""
    for s in range(len(vectors)):
        for i in range(len(products[s])):
            products[s][i] = row_dot(matrix, i, vectors[s])[0]
