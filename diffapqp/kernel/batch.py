"""The dense route for a batch: solve and check each sample, and later solve its KKT system."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import factor
from .active_set import gather, hold, is_independent
from .arrays import FlagRows, Flags, FloatRows, Floats, IntRows, Ints
from .check import check_answer, kkt_sums
from .dense import DenseQP, Workspace, iterate, load, unload
from .jit import compiled
from .sample import ProblemData, evaluate, largest_sizes, rebalance, typical_sizes
from .sparse import copy, fill
from .varying import Varying, set_step, set_up

REFINE = 1e-12  # a first round whose residual is above this is refined
# A slack or a multiplier under the first share of its terms is zero, and over the second not.
ZERO, NOT_ZERO = 1e-13, 1e-11


class Answers(NamedTuple):
    """A row for each sample."""

    point: FloatRows  # x and y
    held: FlagRows  # the APQP's rows that are active; on entry, those to start from
    value: Floats
    residual: Floats
    iterations: Ints


class Factors(NamedTuple):
    """What the backward pass reuses, in a row for each sample."""

    size: Ints  # the number of held rows; -1 where they may not be those of one piece
    rows: IntRows
    factor: FloatRows


@compiled
def _start(problem: ProblemData, qp: DenseQP, work: Workspace, start: Flags) -> int:
    """Hold those of these rows that have a limit and are independent. Returns their number."""
    rows, held, count = work.rows, work.held, 0
    fill(rows.side, 0.0)
    for i in range(problem.equalities, len(start)):
        row, side = qp.row[i], qp.sign[i]
        if start[i] and rows.side[row] == 0:
            diagonal = gather(qp.gram, held, count, row)
            pivot = diagonal - factor.solve(held.factor, count, held.column, held.direction)
            limit = rows.upper[row] if side > 0 else rows.lower[row]
            if abs(limit) < np.inf and is_independent(held, count, pivot, diagonal):
                count = hold(rows, held, count, row, side, 0.0, pivot)
    return count


@compiled
def _find_piece(
    problem: ProblemData, qp: DenseQP, work: Workspace, varying: Varying, count: int, point: Floats
) -> int:
    """Make the held rows those of the piece that the data enter along the step.

    That is the same QP again, for the optimum's first-order change, over the tight rows alone.
    Returns their number, or -1 if the point or its multipliers would have to move.
    """
    rows, held, C, n = work.rows, work.held, qp.gram.C, len(qp.H.starts) - 1
    top_z = top_pull = 0.0
    for j in range(n):
        top_z = max(top_z, abs(work.point.value[j]))
        top_pull = max(top_pull, abs(work.point.value[j] * problem.curved[problem.part[j]]))
    tight_rows, kink = 0, False
    for i in range(problem.equalities, len(qp.row)):
        size = (
            work.sums[1][n + i] + top_z * work.length[problem.part[n + i]] / problem.per_unit[n + i]
        )
        slack = work.sums[0][n + i]
        work.tight[i] = slack <= NOT_ZERO * size and slack < np.inf
        if work.tight[i] and slack > ZERO * size and point[n + i] == 0:
            return -1
        tight_rows += work.tight[i]
    for k in range(count):
        row, share = held.row[k], 0.0
        for entry in range(C.starts[row], C.starts[row + 1]):
            j = C.columns[entry]
            pulls = work.sums[1][j] * problem.per_unit[j] / work.force[problem.part[j]]
            share = max(share, abs(held.y[k] * C.values[entry]) / (pulls + top_pull + 1e-300))
            if share > NOT_ZERO:
                break
        if share > NOT_ZERO and point[n + work.owner[row][int(rows.side[row] > 0)]] != 0:
            held.sign[k] = 0.0
        elif ZERO < share <= NOT_ZERO:
            return -1
        else:
            kink = True
    kink |= tight_rows != count
    # Without curvature, the optimum is surely unique only on a vertex.
    if not kink and (not qp.flat[0] or count + len(qp.A.starts) - 1 == n):
        return count

    if len(varying.entries):
        set_step(problem, varying, work, point, qp.step)
    largest_sizes(problem, qp.step, work.length, work.force)
    load(problem, qp, work, qp.step, work.tight)
    for k in range(count):  # a parallel row that ties for the limit may take the multiplier over
        owner = work.owner[held.row[k]][int(rows.side[held.row[k]] > 0)]
        if held.sign[k] == 0 and point[n + owner] == 0:
            return -1
    count = iterate(qp, work, count, True, qp.flat[0])[0]
    for row in range(len(rows.side)):
        if rows.lower[row] > rows.upper[row] + ZERO:  # the step leaves the feasible parameters
            return -1
    return count


@compiled
def _mark_held(problem: ProblemData, work: Workspace, count: int, held: Flags) -> None:
    for i in range(len(held)):
        held[i] = i < problem.equalities
    for k in range(count):
        row = work.held.row[k]
        held[work.owner[row][int(work.rows.side[row] > 0)]] = True


@compiled
def solve_batch(
    problem: ProblemData,
    qp: DenseQP,
    work: Workspace,
    varying: Varying,
    phi: FloatRows,
    theta: FloatRows,
    rounding: Floats,
    answers: Answers,
    factors: Factors,
    first: int,
    last: int,
) -> None:
    """Solve samples `first` to `last`. One that cannot be finished has an infinite residual.

    `phi` has a row for each sample, or one for all. With constant matrices that row is empty.
    """
    data = work.data
    for s in range(first, last):
        point = answers.point[s]
        if s == first or len(phi) > 1:
            set_up(problem, qp, varying, phi[s % len(phi)], work.sums)
        evaluate(problem, theta[s], rounding, data, work.error)
        if len(qp.dependencies.values):
            rebalance(qp.dependencies, data, work.error, work.sums[0])
        typical_sizes(problem, data, work.length, work.force, work.integers)
        for i in range(len(work.tight)):
            work.tight[i] = True
        load(problem, qp, work, data, work.tight)
        count = _start(problem, qp, work, answers.held[s])
        residual, iterations = np.inf, 1
        for refine in (qp.flat[0], True):
            count, steps = iterate(qp, work, count, True, refine)
            residual, iterations = np.inf, iterations + steps
            if count < 0:
                break
            unload(problem, qp, work, count, point, False)
            kkt_sums(problem, data, point, work.sums)
            residual, answers.value[s] = check_answer(
                problem, data, work.length, work.force, point, work.sums
            )
            if refine or residual <= REFINE:
                break
        answers.residual[s], answers.iterations[s] = residual, iterations
        if count >= 0:
            _mark_held(problem, work, count, answers.held[s])
            count = _find_piece(problem, qp, work, varying, count, point)
        factors.size[s] = count
        if count >= 0:
            _mark_held(problem, work, count, answers.held[s])
            copy(factors.factor[s], work.held.factor[: count * (count + 1) // 2])
            for k in range(count):
                factors.rows[s][k] = work.held.row[k]


@compiled
def solve_kkt_batch(
    problem: ProblemData,
    qp: DenseQP,
    work: Workspace,
    varying: Varying,
    phi: FloatRows,
    held: FlagRows,
    factors: Factors,
    samples: Ints,
    rhs: FloatRows,
    solutions: FloatRows,
    solved: Flags,
    first: int,
    last: int,
) -> None:
    """For rows `first` to `last`, solve the KKT system of their sample's held rows.

    A right-hand side that is shorter than the system is padded with zeros.
    """
    data, n = work.data, len(qp.H.starts) - 1
    for k in range(first, last):
        s = samples[k]
        count = factors.size[s]
        if len(phi) > 1 or k == first:
            set_up(problem, qp, varying, phi[s % len(phi)], work.sums)
        if count >= 0:
            fill(data, 0.0)
            for i in range(len(rhs[k])):
                data[i] = -rhs[k][i] if i < n else rhs[k][i] if held[s][i - n] else 0.0
            largest_sizes(problem, data, work.length, work.force)
            load(problem, qp, work, data, held[s])
            copy(work.held.factor, factors.factor[s][: count * (count + 1) // 2])
            for place in range(count):
                row = work.held.row[place] = factors.rows[s][place]
                work.rows.side[row] = 1.0 if work.rows.upper[row] < np.inf else -1.0
            count = iterate(qp, work, count, False, True)[0]
        if count >= 0:
            unload(problem, qp, work, count, solutions[k], True)
        solved[k] = count >= 0
