"""The check of an exact answer, on the problem as it was given.

Each optimality condition is a sum that should be zero, and is divided by the magnitudes of its own
terms. That relative residual is the same in any units, and a large cost or bound elsewhere in the
model cannot hide it.
"""

from __future__ import annotations

import numpy as np

from .arrays import Floats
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
def check_answer(
    problem: ProblemData,
    data: Floats,
    length: Floats,
    force: Floats,
    point: Floats,
    sums: Floats,
    terms: Floats,
) -> tuple[float, float]:
    """The largest relative residual of `point`, which stacks x on y, and its objective value.

    Inactive rows must have multipliers of exactly zero. This leaves each variable's imbalance and
    each row's slack in `sums`, and the magnitudes of their terms in `terms`.
    """
    n = len(problem.P.starts) - 1
    first_bound, value, residual, total = n + problem.equalities, data[len(point)], 0.0, 0.0
    for j in range(n):
        product, size = row_dot(problem.P, j, point)
        sums[j], terms[j] = product + data[j], size + abs(data[j])
        value += point[j] * (0.5 * product + data[j])
    for part in range(len(length)):
        entries = problem.by_part[problem.part_starts[part] : problem.part_starts[part + 1]]
        top_x = top_curvature = 0.0
        top_r, top_q = length[part], force[part]
        for k in range(len(entries)):
            i = entries[k]
            if i < n:
                top_x = max(top_x, abs(point[i]) / problem.unit[i])
                top_curvature = max(top_curvature, (terms[i] - abs(data[i])) * problem.per_unit[i])
                top_q = max(top_q, max(abs(data[i]), abs(sums[i])) * problem.per_unit[i])
                if problem.curved[part]:
                    top_r = max(top_r, abs(data[i]) * problem.per_unit[i])
                continue
            product, size = row_dot(problem.M, i - n, point)
            sums[i], terms[i] = data[i] - product, size + abs(data[i])
            if i < first_bound or point[i] != 0:
                top_r = max(top_r, abs(data[i]) * problem.per_unit[i])
                total += point[i]
                if i < first_bound or point[i] > 0:
                    row_add(problem.M, i - n, point[i], sums, terms)
        for k in range(len(entries)):
            i = entries[k]
            if i < n:
                floor, cap = FLOOR * top_curvature, CAP * top_q
            elif i < first_bound or point[i] != 0 or sums[i] < 0:
                floor, cap = FLOOR * top_x, CAP * top_r
            else:
                continue
            # A sum that comes out as zero may have lost as much as its terms' rounding.
            miss = max(abs(sums[i]), 1e-16 * terms[i]) * problem.per_unit[i]
            size = min(terms[i] * problem.per_unit[i] + floor, cap)
            if miss > residual * size:
                residual = miss / size
    return residual if abs(value + total) < np.inf else np.inf, value
