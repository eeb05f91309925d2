"""The dual active-set method of Goldfarb and Idnani, in the space of the multipliers.

A change y of the multipliers changes the rows' values by −Gy, where the Gram matrix G = CEC' is
constant. Each pass finds the violated rows, and adds the worst of them one by one. The values of
all rows are brought up to date only between passes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import factor
from .arrays import FloatRows, Floats, Ints
from .jit import compiled
from .sparse import CSR, add_product, add_rows, axpy, dot, fill, row_add, row_dot

DEPENDENT = 1e-10  # a row depends on the held ones if its pivot is under this share of G's diagonal
# A pass adds the rows whose violation is at least this share of the worst. Near a vertex, where
# each new row drives another out, it pays to be more selective.
SHARE, CROWDED_SHARE = 0.3, 0.6


class Gram(NamedTuple):
    C: CSR  # the rows that have limits
    inverse: FloatRows  # of the KKT matrix of the equalities alone; E is its leading block
    matrix: FloatRows  # G, or nothing where it would be too large or be used only once
    weight: Floats  # for each row, what makes its violation comparable with the others'


class Rows(NamedTuple):
    """For each row of C."""

    value: Floats
    lower: Floats
    upper: Floats
    side: Floats  # 1 if held at its upper limit, -1 at its lower one, and 0 if free
    change: Floats  # of its multiplier, in this run


class Held(NamedTuple):
    """For each held row, in the factor's order."""

    row: Ints
    violated: Ints  # room for a list of rows of C
    used: Ints  # and for one of variables and equalities
    sign: Floats  # that its multiplier must have; 0 for a row that is never released
    y: Floats
    pending: Floats  # the change of y that the rows' values do not show yet
    column: Floats
    direction: Floats
    factor: Floats
    # Room for three vectors of variables, for where G is not stored.
    scratch: FloatRows


@compiled
def _respond(gram: Gram, held: Held) -> None:
    """Set the second scratch vector to E times the first, which is then cleared."""
    fill(held.scratch[1], 0.0)
    add_product(held.scratch[1], gram.inverse, held.scratch[0], held.used)


@compiled
def gather(gram: Gram, held: Held, count: int, row: int) -> float:
    """Put this row's entries of G for the held rows in `held.column`. Returns its diagonal one."""
    if len(gram.matrix):
        entries = gram.matrix[row]
        for i in range(count):
            held.column[i] = entries[held.row[i]]
        return entries[row]
    row_add(gram.C, row, 1.0, held.scratch[0], held.scratch[2])
    _respond(gram, held)
    for i in range(count):
        held.column[i] = row_dot(gram.C, held.row[i], held.scratch[1])[0]
    return row_dot(gram.C, row, held.scratch[1])[0]


@compiled
def _update_values(gram: Gram, rows: Rows, held: Held, first: int, last: int) -> None:
    """Apply the pending changes of these held rows' multipliers."""
    if len(gram.matrix):
        add_rows(rows.value, -1.0, held.pending[first:], held.row[first:last], gram.matrix)
    else:
        for i in range(first, last):
            row_add(gram.C, held.row[i], held.pending[i], held.scratch[0], held.scratch[2])
        _respond(gram, held)
        for row in range(len(rows.value)):
            rows.value[row] -= row_dot(gram.C, row, held.scratch[1])[0]
    for i in range(first, last):
        rows.change[held.row[i]] += held.pending[i]
        held.pending[i] = 0.0


@compiled
def is_independent(held: Held, count: int, pivot: float, diagonal: float) -> bool:
    return count < len(held.row) and pivot > DEPENDENT * diagonal + 1e-13


@compiled
def hold(rows: Rows, held: Held, count: int, row: int, side: float, y: float, pivot: float) -> int:
    """Add a row, whose `held.direction` has just been solved for. Returns the new count."""
    factor.append(held.factor, count, held.direction, pivot)
    held.row[count], held.sign[count], rows.side[row] = row, side, side
    held.y[count] = held.pending[count] = y
    return count + 1


@compiled
def _release(gram: Gram, rows: Rows, held: Held, count: int, place: int) -> int:
    """Take a row's multiplier to zero, keep the other held rows on their limits, and free it."""
    factor.remove(held.factor, count, place, held.column)
    weight = -held.y[place] / held.column[place]
    axpy(held.y, weight, held.column[:count])
    axpy(held.pending, weight, held.column[:count])
    _update_values(gram, rows, held, place, place + 1)
    rows.side[held.row[place]] = 0.0
    for i in range(place, count - 1):
        held.row[i], held.sign[i] = held.row[i + 1], held.sign[i + 1]
        held.y[i], held.pending[i] = held.y[i + 1], held.pending[i + 1]
    return count - 1


@compiled
def onto_limits(rows: Rows, held: Held, count: int) -> None:
    """Change the multipliers so that every held row is on its limit."""
    for i in range(count):
        row = held.row[i]
        limit = rows.upper[row] if rows.side[row] > 0 else rows.lower[row]
        held.column[i] = rows.value[row] - limit
    factor.solve(held.factor, count, held.column, held.pending)
    axpy(held.y, 1.0, held.pending[:count])


@compiled
def _add(
    gram: Gram,
    rows: Rows,
    held: Held,
    count: int,
    row: int,
    side: float,
    least: float,
    noise: float,
) -> tuple[int, int]:
    """Raise a violated row's multiplier until the row is met, and release the rows that block it.

    Returns the new count, which is -1 if nothing can meet the row, and the number of steps.
    """
    limit, y, steps = rows.upper[row] if side > 0 else rows.lower[row], 0.0, 0
    while True:
        diagonal = gather(gram, held, count, row)
        value = rows.value[row] - dot(held.column[:count], held.pending)[0] - diagonal * y
        excess = side * (value - limit)
        if steps == 0 and excess < least:  # the rows added before it have mended most of it
            return count, steps
        pivot = diagonal - factor.solve(held.factor, count, held.column, held.direction)
        length, blocker, slowest = excess / pivot, -1, 0.0
        if not is_independent(held, count, pivot, diagonal):
            if steps == 0 and excess <= 100 * noise:  # the held rows put it on its limit already
                rows.value[row] -= side * excess
                return count, steps
            length, slowest = np.inf, 1e-8
        for i in range(count):
            rate = side * held.sign[i] * held.direction[i]
            if held.sign[i] * held.y[i] < length * rate and rate > slowest:
                length, blocker = max(held.sign[i] * held.y[i], 0.0) / rate, i
        if not length < np.inf:
            return -1, steps
        axpy(held.y, -side * length, held.direction[:count])
        axpy(held.pending, -side * length, held.direction[:count])
        y, steps = y + side * length, steps + 1
        if blocker < 0:
            return hold(rows, held, count, row, side, y, pivot), steps
        count = _release(gram, rows, held, count, blocker)


@compiled
def dual_active_set(
    gram: Gram, rows: Rows, held: Held, count: int, noise: float
) -> tuple[int, int]:
    """From held rows that are on their limits to the optimum, with violations of up to `noise`.

    Returns the number of held rows, or -1 if there is no optimum, and the number of steps.
    """
    steps = 0
    while True:  # a warm start's multipliers may have the wrong sign
        place, worst = -1, 0.0
        for i in range(count):
            if held.sign[i] * held.y[i] < worst * gram.weight[held.row[i]]:
                place, worst = i, held.sign[i] * held.y[i] / gram.weight[held.row[i]]
        if place < 0:
            break
        count, steps = _release(gram, rows, held, count, place), steps + 1
    share = SHARE
    for _ in range(20 * (len(held.row) + 10)):
        _update_values(gram, rows, held, 0, count)
        violated, worst = 0, 0.0
        for row in range(len(rows.value)):  # with no branch, since none could be predicted
            value, held.violated[violated] = rows.value[row], row
            above, below = value > rows.upper[row] + noise, value < rows.lower[row] - noise
            violated += (above | below) & (rows.side[row] == 0)
        if violated == 0:
            return count, steps
        for k in range(violated):
            row = held.violated[k]
            excess = max(rows.value[row] - rows.upper[row], rows.lower[row] - rows.value[row])
            worst = max(worst, excess * gram.weight[row])
        count_before, steps_before = count, steps
        for k in range(violated):
            row = held.violated[k]
            above, below = rows.value[row] - rows.upper[row], rows.lower[row] - rows.value[row]
            if max(above, below) * gram.weight[row] >= share * worst:
                side, least = 1.0 if above > below else -1.0, share * worst / gram.weight[row]
                count, taken = _add(gram, rows, held, count, row, side, max(least, noise), noise)
                steps += taken
                if count < 0:
                    return count, steps
        share = CROWDED_SHARE if 4 * (count - count_before) < steps - steps_before else SHARE
    return -1, steps
