"""Natural units for a QP: those in which its variables, rows and cost are all about 1.

Each number in the problem is evidence. A coefficient a says that a × (its variable's size) is
about its row's size; a bound, that the row is about as large as the bound; and so on. The
logarithms of the sizes are fitted to all that evidence at once. Rescaling a variable, a row or the
cost shifts the fit by just that factor, so the problem comes out the same in any units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

# How much each kind of evidence counts, beside 1 for a coefficient or a bound that binds. Costs
# count less because they may be penalties, and other bounds because they may stand for infinity.
SOLUTION, COST, HINT = 0.5, 0.25, 0.02
# A dense block needs only about this many of its entries in each row and column.
SAMPLED_ENTRIES = 32
# Each refit divides a line's weight by this power of its misfit: first as Huber does, and then
# by more, so that rounding noise and stand-ins for infinity end with no say at all.
REWEIGHTINGS = (1, 1, 1, 1, 2, 2, 2, 2)


@dataclass(frozen=True)
class Units:
    """Powers of two, so that changing to them rounds nothing."""

    variable: np.ndarray
    row: np.ndarray
    cost: float


def typical(values: np.ndarray, default: float = 1.0) -> float:
    """The lower median of the magnitudes that are not zero."""
    sizes = np.sort(abs(values[values != 0]))
    return float(sizes[(len(sizes) - 1) // 2]) if sizes.size else default


def fit_units(
    curvature: np.ndarray,
    q: np.ndarray,
    C: sp.csr_array,
    h: np.ndarray,
    binding: np.ndarray,
    z: np.ndarray | None = None,
) -> Units:
    """`curvature` is P's diagonal, `binding` marks the rows thought to bind, and z a solution."""
    m, n = C.shape
    variables, rows, cost = np.arange(n), n + np.arange(m), n + m
    entries = _sampled(C)
    # A row's size is that of its large terms, so in a long row a small term says little.
    if_small = np.minimum(1.0, 3 / np.bincount(entries.row, minlength=m)[entries.row])
    # Each line says: |number| × (size of one unknown) ** power ≈ size of another.
    evidence = [
        np.broadcast_arrays(*line)
        for line in (
            (entries.data, entries.col, 1, n + entries.row, 1.0, if_small),
            (h, 0, 0, rows, np.where(binding, 1.0, HINT if z is None else HINT / 10), 1.0),
            (curvature, variables, 2, cost, COST, 1.0),
            (q, variables, 1, cost, np.where(curvature > 0, HINT, COST), 1.0),
            (np.zeros(n) if z is None else z, 0, 0, variables, SOLUTION, 1.0),
        )
    ]
    joined = [np.concatenate(part) for part in zip(*evidence, strict=True)]
    number, one, power, other, weight, if_small = (part[joined[0] != 0] for part in joined)
    lines = np.tile(np.arange(len(number)), 2)
    design = sp.csr_array(
        (np.r_[power, -np.ones(len(number))], (lines, np.r_[one, other])), (len(number), cost + 1)
    )
    sizes = np.exp(_robust_fit(design, -np.log(abs(number)), weight, if_small))
    return units_of(sizes[variables], sizes[rows], curvature, q, C)


def units_of(
    variable: np.ndarray, row: np.ndarray, curvature: np.ndarray, q: np.ndarray, C: sp.csr_array
) -> Units:
    """The units that go with these sizes of the variables. `row` is for rows that are empty."""
    variable = _power_of_two(variable)
    largest = abs(C @ sp.diags_array(variable)).max(axis=1).toarray() if len(row) else row
    # With P about 1 too, the KKT matrix is balanced. It does not hold q.
    cost = np.array(typical(curvature * variable**2, default=typical(q * variable)))
    row = np.where(largest > 0, largest, row)
    return Units(variable, _power_of_two(row), float(_power_of_two(cost)))


def _sampled(C: sp.csr_array) -> sp.coo_array:
    entries = sp.coo_array(C)
    row, column = entries.coords
    crowd = np.minimum(np.bincount(row)[row], np.bincount(column)[column])
    kept = np.random.default_rng(0).random(entries.nnz) * crowd < SAMPLED_ENTRIES
    return sp.coo_array((entries.data[kept], (row[kept], column[kept])), C.shape)


def _robust_fit(
    design: sp.csr_array, target: np.ndarray, weight: np.ndarray, if_small: np.ndarray
) -> np.ndarray:
    """A regression that follows the weight of the evidence and ignores its outliers."""
    size, transposed = design.shape[1], sp.csr_array(design.T)
    fit, current = np.zeros(size), weight
    for power in REWEIGHTINGS:
        normal = LinearOperator(
            (size, size), lambda x, w=current: transposed @ (w * (design @ x)), dtype=float
        )
        diagonal = transposed.power(2) @ current
        jacobi = sp.diags_array(1 / np.where(diagonal > 0, diagonal, 1.0))
        right = transposed @ (current * (target - design @ fit))
        fit += cg(normal, right, rtol=0, atol=1e-5, maxiter=500, M=jacobi)[0]
        excess = design @ fit - target
        current = weight * np.where(excess < 0, if_small, 1.0)
        current /= np.maximum(1.0, abs(excess)) ** power
    return fit


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(values)))
