"""The inverse Cholesky factor J of the held rows' Gram matrix G, so that G⁻¹ = JᵀJ.

J is lower triangular, and packed by rows. With the inverse in hand a solve is two products, which
vectorise where a triangular solve would not.
"""

from __future__ import annotations

import numpy as np

from .arrays import Floats
from .jit import compiled
from .sparse import axpy, copy, dot


@compiled
def solve(factor: Floats, count: int, rhs: Floats, solution: Floats) -> float:
    """solution = G⁻¹ rhs. Returns rhsᵀ solution."""
    product, start = 0.0, 0
    for i in range(count):
        row = factor[start : start + i + 1]
        weight, solution[i] = dot(row, rhs), 0.0
        axpy(solution, weight, row)
        product, start = product + weight * weight, start + i + 1
    return product


@compiled
def append(factor: Floats, count: int, solution: Floats, pivot: float) -> None:
    """Add a row, from `solve` on its column of G, and that column's Schur complement `pivot`."""
    row, scale = factor[count * (count + 1) // 2 :], 1 / np.sqrt(pivot)
    for i in range(count):
        row[i] = -scale * solution[i]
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
    for k in range(len(new)):
        entry = old[k]
        new[k] = cos * entry - sin * column[k]
        column[k] = cos * column[k] + sin * entry
