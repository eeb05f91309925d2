"""One sample of: minimise ½zᵀHz + gᵀz subject to Az = b and l ≤ Cz ≤ u, in the layer's units.

The inverse of the equalities' KKT matrix is known, with a little curvature added where H has none.
Each round solves for a correction of the current point from its true residual. So one loop is both
iterative refinement and, for a linear program, the proximal-point method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .active_set import Gram, Held, Rows, dual_active_set, onto_limits
from .arrays import Flags, FloatRows, Floats, IntRows, Ints
from .jit import compiled
from .sample import EXPONENTS, ProblemData
from .sparse import CSR, add_product, fill, largest, row_add, row_dot

PROXIMAL = 1e-4  # the curvature that a direction with none is given
ROUNDS = 30
ROUNDING = 4e-16
NOISE = 1e-14  # of the largest value
CONVERGED = 1e-11


class DenseQP(NamedTuple):
    H: CSR
    A: CSR  # the equalities that are independent
    gram: Gram
    flat: Flags  # its one entry says whether the inverse is that of a regularised matrix
    step: Floats  # the change of the data that chooses between the pieces at a kink
    # For each of the APQP's rows: its row of A or C, or -1 for an equality that others imply, and
    # -1 if it is that row turned round. Parallel inequalities share a row.
    row: Ints
    sign: Floats
    dependencies: CSR  # weighted sums of the data that must vanish, for the equalities to agree


class Point(NamedTuple):
    """Each vector stacks the variables on the equalities."""

    rhs: Floats  # −g and b
    value: Floats  # z and the equalities' multipliers
    residual: Floats
    terms: Floats


class Workspace(NamedTuple):
    """One thread's arrays. From `data` on, they have an entry for each variable and each row."""

    point: Point
    rows: Rows
    held: Held
    owner: IntRows  # for each row of C, the inequalities that set its lower and its upper limit
    length: Floats
    force: Floats
    integers: Ints
    data: Floats
    error: Floats
    tight: Flags
    sums: FloatRows  # for the check, and before it as scratch

    @classmethod
    def of(cls, problem: ProblemData, qp: DenseQP) -> Workspace:
        n, size, count = len(qp.H.starts) - 1, len(qp.gram.inverse), len(qp.gram.weight)
        most, entries = min(n, count), len(problem.offset)
        held = [*np.zeros((5, most)), np.zeros(most * (most + 1) // 2), np.zeros((3, n))]
        arrays = [
            np.zeros((count, 2), np.int64),
            *np.zeros((2, len(problem.curved))),
            np.zeros(EXPONENTS + 2 * entries, np.int64),
            *np.zeros((2, entries)),
            np.zeros(entries, bool),
            np.zeros((3, entries)),
        ]
        point = Point(*np.zeros((4, size)))
        lists = [np.zeros(length, np.int64) for length in (most, count, size)]
        return cls(point, Rows(*np.zeros((5, count))), Held(*lists, *held), *arrays)


@compiled
def load(problem: ProblemData, qp: DenseQP, work: Workspace, data: Floats, used: Flags) -> None:
    """Set g, b, l and u from the data, with only the `used` inequalities, and start from zero."""
    point, rows, n = work.point, work.rows, len(qp.H.starts) - 1
    for j in range(n):
        point.rhs[j] = -data[j] * problem.per_unit[j] / work.force[problem.part[j]]
    fill(rows.lower, -np.inf)
    fill(rows.upper, np.inf)
    for i in range(len(qp.row)):
        row = qp.row[i]
        if row < 0 or not used[i]:
            continue
        value = (
            qp.sign[i] * data[n + i] * problem.per_unit[n + i] / work.length[problem.part[n + i]]
        )
        if i < problem.equalities:
            point.rhs[n + row] = value
        elif qp.sign[i] > 0 and value < rows.upper[row]:
            rows.upper[row], work.owner[row][1] = value, i
        elif qp.sign[i] < 0 and value > rows.lower[row]:
            rows.lower[row], work.owner[row][0] = value, i
    for j in range(len(point.rhs)):
        point.value[j], point.residual[j] = 0.0, point.rhs[j]
    fill(work.held.y, 0.0)


@compiled
def _correct(gram: Gram, point: Point, rows: Rows, held: Held, count: int, pivot: bool) -> tuple:
    """One round. Returns the number of held rows, or -1 on failure, and the steps taken."""
    add_product(point.value, gram.inverse, point.residual, held.used)
    top, steps = 0.0, 0
    for k in range(len(rows.value) if pivot else count):
        row = k if pivot else held.row[k]
        rows.value[row], size = row_dot(gram.C, row, point.value)
        rows.change[row], top = 0.0, max(top, size)
    onto_limits(rows, held, count)
    if pivot:
        top = max(top, largest(point.value[: len(held.scratch[0])]))
        for row in range(len(rows.value)):
            top = max(top, max(rows.lower[row], -rows.upper[row]))
        count, steps = dual_active_set(gram, rows, held, count, NOISE * top)
    for k in range(len(rows.value) if pivot else count):
        row, change = (k, rows.change[k]) if pivot else (held.row[k], held.pending[k])
        if change != 0:
            row_add(gram.C, row, -change, point.residual, point.terms)
    add_product(point.value, gram.inverse, point.residual, held.used)
    return count, steps


@compiled
def _measure(qp: DenseQP, point: Point, rows: Rows, held: Held, count: int, pivot: bool) -> float:
    """Work out the residual, and return the largest relative error."""
    n, C, residual, terms = len(qp.H.starts) - 1, qp.gram.C, point.residual, point.terms
    for j in range(len(residual)):
        total, size = row_dot(qp.H, j, point.value) if j < n else row_dot(qp.A, j - n, point.value)
        residual[j], terms[j] = point.rhs[j] - total, abs(point.rhs[j]) + size
        if j >= n:
            row_add(qp.A, j - n, -point.value[j], residual, terms)
    for i in range(count):
        row_add(C, held.row[i], -held.y[i], residual, terms)
    error, floor = 0.0, 1e-2 * max(largest(point.value[:n]), 1.0)
    for j in range(len(residual)):
        if abs(residual[j]) <= ROUNDING * terms[j]:
            residual[j] = 0.0  # correcting it would spread it from the large terms to the small
        error = max(error, abs(residual[j]) / (terms[j] + floor))
    for k in range(len(rows.value) if pivot else count):
        row = k if pivot else held.row[k]
        value, size = row_dot(C, row, point.value)
        miss = max(value - rows.upper[row], rows.lower[row] - value)
        if rows.side[row] != 0:
            miss = abs(value - (rows.upper[row] if rows.side[row] > 0 else rows.lower[row]))
        error = max(error, miss / (size + floor))
    return error if abs(residual[0] + point.value[0]) < np.inf else np.inf


@compiled
def iterate(qp: DenseQP, work: Workspace, count: int, pivot: bool, refine: bool) -> tuple[int, int]:
    """Take one round, or with `refine` as many as it takes. Only with `pivot` do held rows change.

    Returns the number of held rows, or -1 if no optimum was reached, and the steps taken.
    """
    total, error = 0, np.inf
    for _ in range(ROUNDS):
        count, steps = _correct(qp.gram, work.point, work.rows, work.held, count, pivot)
        total += steps
        if count < 0 or not refine:
            return count, total
        before, error = error, _measure(qp, work.point, work.rows, work.held, count, pivot)
        if (
            error <= (10 * NOISE if pivot or qp.flat[0] else CONVERGED)
            or 0.1 * before < error <= CONVERGED
        ):
            return count, total
    return -1, total


@compiled
def unload(
    problem: ProblemData, qp: DenseQP, work: Workspace, count: int, point: Floats, signless: bool
) -> None:
    """Write x and y in the model's units, less the rounding of a zero or a bound.

    A multiplier of the wrong sign is such rounding too, unless the system is `signless`.
    """
    value, rows, held, n = work.point.value, work.rows, work.held, len(qp.H.starts) - 1
    noise = NOISE * max(largest(value[:n]), 1e-2)
    dual_noise = NOISE * min(max(largest(value[n:]), largest(held.y[:count]), 1e-2), 1.0)
    fill(point, 0.0)
    for j in range(n):
        point[j] = 0.0 if abs(value[j]) < noise else value[j]
    for i in range(problem.equalities):
        if qp.row[i] >= 0 and not abs(value[n + qp.row[i]]) < dual_noise:
            point[n + i] = value[n + qp.row[i]]
    for k in range(count):
        row, upper = held.row[k], rows.side[held.row[k]] > 0
        if not rows.side[row] * held.y[k] < dual_noise or (
            signless and abs(held.y[k]) >= dual_noise
        ):
            point[n + work.owner[row][int(upper)]] = rows.side[row] * held.y[k]
        start = qp.gram.C.starts[row]
        if qp.gram.C.starts[row + 1] == start + 1:
            limit = rows.upper[row] if upper else rows.lower[row]
            point[qp.gram.C.columns[start]] = limit / qp.gram.C.values[start]
    for i in range(len(point)):
        size = work.length[problem.part[i]] if i < n else work.force[problem.part[i]]
        point[i] *= size * problem.unit[i]
