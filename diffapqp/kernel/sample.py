"""One sample's data, from its parameters θ: its values, their rounding, and its own units.

`data` stacks q, r and the constant c. A *part* is a set of variables and rows that the matrices
connect. Parts do not affect each other, and each has two sizes in a sample: a `length` for its
variables and right-hand sides, and a `force` for its costs and multipliers. They are equal where
the part has curvature. Dividing the data by them changes no matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Flags, Floats, Ints
from .jit import compiled
from .sparse import CSR, row_dot

INFINITE = 1e19  # a bound this large is no bound
CANCELLED = 1e-15  # a sum under this share of its terms is zero
PRECISION = 1e-13  # the relative error allowed in any datum, even one given in float64
EXPONENTS = 2048  # of a float64
SWEEPS = 200


class ProblemData(NamedTuple):
    """An APQP with its units. Entries count the n variables first, and then the rows."""

    P: CSR
    M: CSR
    equalities: int
    slope: CSR
    offset: Floats
    per_unit: Floats  # for each entry, what turns q or r into the layer's units
    unit: Floats  # for each entry, what turns x or y back from the layer's units
    part: Ints  # of each entry
    by_part: Ints  # the entries, sorted by part
    part_starts: Ints  # in by_part
    curved: Flags  # of each part


@compiled
def evaluate(
    problem: ProblemData, theta: Floats, rounding: Floats, data: Floats, error: Floats
) -> None:
    """Fill in the data, and the `error` that each datum may hold, from θ's relative rounding."""
    slope, first_bound = problem.slope, len(problem.P.starts) - 1 + problem.equalities
    for i in range(len(data)):
        total, size, doubt = problem.offset[i], abs(problem.offset[i]), 0.0
        for k in range(slope.starts[i], slope.starts[i + 1]):
            term = slope.values[k] * theta[slope.columns[k]]
            total, size = total + term, size + abs(term)
            doubt += abs(term) * rounding[slope.columns[k]]
        data[i] = 0.0 if abs(total) < CANCELLED * size else total
        error[i] = doubt + PRECISION * size
        if total >= INFINITE and first_bound <= i < len(data) - 1:
            data[i], error[i] = np.inf, 0.0


@compiled
def rebalance(sums: CSR, data: Floats, error: Floats, change: Floats) -> bool:
    """Move the data, within their error, so that each of these weighted sums of them is zero.

    Each datum moves in proportion to its error (Kaczmarz's method). Returns whether that is
    possible. If not, the data stay as they are.
    """
    for i in range(len(data)):
        change[i] = 0.0
    for _ in range(SWEEPS):
        balanced = True
        for i in range(len(sums.starts) - 1):
            total, size = row_dot(sums, i, data)
            total += row_dot(sums, i, change)[0]
            if abs(total) > CANCELLED * size:
                balanced, weight = False, 0.0
                for k in range(sums.starts[i], sums.starts[i + 1]):
                    weight += sums.values[k] ** 2 * error[sums.columns[k]]
                for k in range(sums.starts[i], sums.starts[i + 1]):
                    j = sums.columns[k]
                    change[j] -= total / weight * sums.values[k] * error[j]
        if balanced:
            break
    for i in range(len(data)):
        if not abs(change[i]) <= error[i]:
            return False
    for i in range(len(data)):
        data[i] += change[i]
    return True


@compiled
def _median(exponents: Ints, count: int, span: int, tally: Ints) -> float:
    """The power of two at the lower median of the exponents within `span` of the largest, or 0."""
    if count == 0:
        return 0.0
    top = 0
    for k in range(count):
        top = max(top, exponents[k])
    low, used = top, 0
    for k in range(count):
        if exponents[k] >= top - span:
            tally[exponents[k]] += 1
            low, used = min(low, exponents[k]), used + 1
    median, below = low, 0
    for exponent in range(low, top + 1):
        if 2 * below < used:
            median = exponent
        below += tally[exponent]
        tally[exponent] = 0
    return np.int64(max(median, 1) << 52).view(np.float64)


@compiled
def typical_sizes(
    problem: ProblemData, data: Floats, length: Floats, force: Floats, scratch: Ints
) -> None:
    """Each part's length and force, as powers of two near the medians of the sample's own data.

    `scratch` holds EXPONENTS zeros, and room for twice the data.
    """
    n = len(problem.P.starts) - 1
    tally, first = scratch[:EXPONENTS], scratch[EXPONENTS:]
    costs, bounds = first[len(data) :], first[len(data) + n :]
    for part in range(len(length)):
        cost_count = forcing_count = bound_count = 0
        for k in range(problem.part_starts[part], problem.part_starts[part + 1]):
            i = problem.by_part[k]
            if data[i] == 0 or data[i] == np.inf:
                continue
            exponent = np.float64(abs(data[i]) * problem.per_unit[i]).view(np.int64) >> 52
            if i < n:
                costs[cost_count], cost_count = exponent, cost_count + 1
            elif i < n + problem.equalities or data[i] < 0:  # the row keeps x from the origin
                first[forcing_count], forcing_count = exponent, forcing_count + 1
            else:
                bounds[bound_count], bound_count = exponent, bound_count + 1
        curved = problem.curved[part]
        cost = _median(costs, cost_count, EXPONENTS, tally)
        size = _median(first, forcing_count, 40, tally)
        # A bound that the origin meets may stand for infinity, so it is the last resort.
        if size == 0 or (curved and size <= 1e-13 * cost):
            bound = _median(bounds, bound_count, EXPONENTS, tally)
            other = cost if curved and cost > 0 and (cost < bound or bound == 0) else bound
            size = size if size > 1e-13 * other else other
        length[part] = size if size > 0 else 1.0
        force[part] = length[part] if curved else cost if cost > 0 else 1.0


@compiled
def largest_sizes(problem: ProblemData, data: Floats, length: Floats, force: Floats) -> None:
    """Each part's length and force for a linear system, whose right-hand side may be zero."""
    n = len(problem.P.starts) - 1
    for part in range(len(length)):
        cost = size = 1e-150
        for k in range(problem.part_starts[part], problem.part_starts[part + 1]):
            i = problem.by_part[k]
            if i < n:
                cost = max(cost, abs(data[i]) * problem.per_unit[i])
            else:
                size = max(size, abs(data[i]) * problem.per_unit[i])
        length[part] = max(size, cost) if problem.curved[part] else size
        force[part] = length[part] if problem.curved[part] else cost
