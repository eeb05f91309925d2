"""The check of an exact answer, on the problem as it was given.

Each optimality condition is a sum that should be zero, and is divided by the magnitudes of its own
terms. That relative residual is the same in any units, and a large cost or bound elsewhere in the
model cannot hide it.
"""

from __future__ import annotations

import numpy as np

from .arrays import FloatRows, Floats
from .jit import compiled
from .sample import ProblemData
from .sparse import row_add, row_dot

# The denominator is capped at this multiple of the part's data. A diverging answer therefore cannot
# pass by being large.
CAP = 1e6
# It is at least this share of the part's largest variable. Where a solution decays to nothing, its
# tail is only the rounding of its head.
FLOOR = 1e-2


@compiled
def kkt_sums(problem: ProblemData, data: Floats, point: Floats, out: FloatRows) -> None:
    """At `point`, which stacks x on y, fill in three rows: each variable's imbalance and each row's
    slack, the magnitudes of their terms, and Px."""
    n, sums, terms = len(problem.P.starts) - 1, out[0], out[1]
    for j in range(n):
        out[2][j], size = row_dot(problem.P, j, point)
        sums[j], terms[j] = out[2][j] + data[j], size + abs(data[j])
    for i in range(n, len(point)):
        product, size = row_dot(problem.M, i - n, point)
        sums[i], terms[i] = data[i] - product, size + abs(data[i])
        if point[i] != 0:
            row_add(problem.M, i - n, point[i], sums, terms)


@compiled
def check_answer(
    problem: ProblemData,
    data: Floats,
    length: Floats,
    force: Floats,
    point: Floats,
    kkt: FloatRows,
) -> tuple[float, float]:
    """A point's largest relative residual and its objective value, from its `kkt_sums`.

    Inactive rows must have multipliers of exactly zero.
    """
    n, sums, terms = len(problem.P.starts) - 1, kkt[0], kkt[1]
    first_bound, value, residual, total = n + problem.equalities, data[len(point)], 0.0, 0.0
    for part in range(len(length)):
        entries = problem.by_part[problem.part_starts[part] : problem.part_starts[part + 1]]
        top_x = 0.0
        top_r, top_q = length[part], force[part]
        for k in range(len(entries)):
            i = entries[k]
            datum, total = abs(data[i]) * problem.per_unit[i], total + point[i]
            if i < n:
                product = kkt[2][i]
                value += point[i] * (0.5 * product + data[i])
                top_x = max(top_x, abs(point[i]) / problem.unit[i])
                top_q = max(top_q, max(datum, abs(product) * problem.per_unit[i]))
            counts = problem.curved[part] if i < n else (i < first_bound) | (point[i] != 0)
            top_r = max(top_r, datum if counts else 0.0)
        for k in range(len(entries)):
            i = entries[k]
            floor, cap = (top_x * problem.curved[part], top_q) if i < n else (top_x, top_r)
            size = min(terms[i] * problem.per_unit[i] + FLOOR * floor, CAP * cap)
            # A sum that comes out as zero may have lost as much as its terms' rounding.
            miss = max(abs(sums[i]), 1e-16 * terms[i]) * problem.per_unit[i]
            must_vanish = (i < first_bound) | (point[i] != 0) | (sums[i] < 0)
            if must_vanish & (miss > residual * size):
                residual = miss / size
            if (i >= first_bound) & (point[i] < 0):
                residual = np.inf
    return residual if abs(value + total) < np.inf else np.inf, value
