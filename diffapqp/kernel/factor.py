"""The inverse Cholesky factor J of the held rows' Gram matrix G, so that G⁻¹ = JᵀJ.

J is lower triangular, and packed by rows. With the inverse in hand a solve is two products, which
vectorise where a triangular solve would not.
"""

from __future__ import annotations

import numpy as np

from .arrays import Floats
from .jit import compiled
from .simd import WIDTH, load, spread, store
from .sparse import copy, dot


@compiled
def solve(factor: Floats, count: int, rhs: Floats, solution: Floats) -> float:
    """solution = G⁻¹ rhs. Returns rhsᵀ solution."""
    product, start = 0.0, 0
    for i in range(count):
        solution[i] = dot(factor[start : start + i + 1], rhs)[0]
        product, start = product + solution[i] ** 2, start + i + 1
    for k in range(0, count, WIDTH):  # Jᵀ times that, in place
        sums, start = spread(0.0), k * (k + 1) // 2
        for i in range(k, count):
            sums = sums + spread(solution[i]) * load(factor[start : start + i + 1], k)
            start += i + 1
        store(solution[:count], k, sums)
    return product


@compiled
def append(factor: Floats, count: int, solution: Floats, pivot: float) -> None:
    """Add a row, from `solve` on its column of G, and that column's Schur complement `pivot`."""
    row, scale = factor[count * (count + 1) // 2 :], 1 / np.sqrt(pivot)
    for k in range(0, count, WIDTH):
        store(row[:count], k, spread(-scale) * load(solution[:count], k))
    row[count] = scale


@compiled
def remove(factor: Floats, count: int, place: int, column: Floats) -> None:
    """Remove a row by Givens rotations. `column` gets a multiple of its column of the old G⁻¹."""
    start = place * (place + 1) // 2
    copy(column, factor[start : start + place + 1])
    for i in range(place + 1, count):
        new, old, column[i] = factor[start:], factor[start + i :], 0.0
        norm = np.sqrt(column[place] ** 2 + old[place] ** 2)
        cos, sin = column[place] / norm, old[place] / norm
        _rotate(new[:place], old, column, cos, sin)
        _rotate(new[place:i], old[place + 1 :], column[place + 1 :], cos, sin)
        column[place], start = norm, start + i


@compiled
def _rotate(new: Floats, old: Floats, column: Floats, cos: float, sin: float) -> None:
    old, column = old[: len(new)], column[: len(new)]
    for k in range(0, len(new), WIDTH):
        one, other = load(old, k), load(column, k)
        store(new, k, spread(cos) * one - spread(sin) * other)
        store(column, k, spread(cos) * other + spread(sin) * one)
