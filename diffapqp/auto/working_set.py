"""Guesses for a large sparse problem, each from as small a part of it as will do.

Rows are left out while they are slack, and variables that are pressed on a bound stay there. Each
round solves the part, checks the rest, and brings in what was wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem.matrices import TINY, Entries, largest, typical
from ..problem.operators import LONG_ROW
from .elimination import ReducedSpace
from .form import Point, RangeData
from .interior import classify, drop_far_limits, interior_point
from .polish import FEW

ROUNDS = 25
AFFORDABLE = 2e7  # non-zeros of long rows that may be written out all at once
HEAVY = 20_000  # non-zeros of long rows, from which it pays to shrink the rest of the part
SPARE = 5  # variables left free on their bounds, for each long row and each one that is off them


class Guess(NamedTuple):
    point: Point
    values: np.ndarray  # of all rows
    iterations: int
    solved: bool  # if not, the iterates may yet be on their way to a certificate
    final: bool = True  # if not, a few rows are still wrong, and a better guess can follow


def working_set(space: ReducedSpace, sample: RangeData, start: Point | None) -> Iterator[Guess]:
    sample = drop_far_limits(sample)
    _, lower, upper = sample
    n, equal = space.n, lower == upper
    limited = (np.isfinite(lower) | np.isfinite(upper)) & ~space.bounds
    short = limited & ((space.lengths < LONG_ROW) | equal)
    # Further rounds cost more than they save unless the long rows are most of the work.
    long = space.lengths[limited & ~short].sum()
    rows = (
        short.copy() if long >= max(2 * space.lengths[short].sum(), HEAVY / 4) else limited.copy()
    )
    pinned, penalties = (equal[:n] & space.kept).astype(np.int8), _penalty_bounds(space, sample)
    fixed, z, last = np.where(pinned, 1, penalties), np.zeros(n), None
    if start is not None:
        z = start.z * space.kept
        last = Guess(start._replace(z=z), space.values(z), 0, True)
        rows |= limited & ((start.side != 0) | _rows_to_add(space, sample, last.values, rows, 0))
        fixed = np.where(pinned, 1, penalties * (penalties == start.side[:n]))
    # What was once wrongly left out stays in, so the rounds cannot cycle.
    needed, shrunk, iterations = equal & limited, False, 0
    for attempt in range(ROUNDS):
        if last and space.lengths[rows & ~short].sum() > HEAVY and (rows != limited).any():
            if not shrunk:
                pressed, shrunk = _fixable(space, sample, last.point, fixed, rows, short), True
                fixed = np.where(fixed, fixed, pressed * ~needed[:n])
            rows &= needed | (last.point.side != 0) | (_excess(sample, last.values) > -0.05)
            rows |= _touching_free(space, last.point, short)
        guess = _solve_subproblem(space, sample, fixed, rows.nonzero()[0], z)
        iterations += guess.iterations
        value, reach = guess.values, 1e-9 * largest(guess.point.z)
        beyond = limited & ((value > upper + reach) | (value < lower - reach))
        pulling = (fixed - pinned) * guess.point.y[:n] < 0
        stretched = np.maximum(value - upper, lower - value)[rows].max(initial=0) > 1e3 * reach
        if (fixed != pinned).any() and (not guess.solved or (stretched and not pulling.any())):
            fixed, needed[:n] = pinned, space.kept | needed[:n]
            continue
        if not guess.solved:
            yield guess._replace(iterations=iterations)
            if (rows == limited).all() or long > AFFORDABLE:
                return
            rows, iterations = limited.copy(), 0
            continue
        faults = np.count_nonzero(beyond & ~rows) + np.count_nonzero(pulling)
        final = not faults or attempt == ROUNDS - 1
        if final or (faults <= FEW and not stretched):
            yield guess._replace(iterations=iterations, final=final)
            iterations = 0
        if final:
            return
        added = limited & _rows_to_add(space, sample, value, rows, attempt)
        released = _to_release(space, sample, guess.point, pulling, attempt)
        rows, needed = rows | added, needed | (added & beyond)
        fixed[released], needed[released] = 0, True
        z, last = guess.point.z, guess


def _penalty_bounds(space: ReducedSpace, sample: RangeData) -> np.ndarray:
    """The bound of each linear variable that costs far more than most curved ones can come to cost.

    Such a variable is a penalty, which most optima leave unused.
    """
    g, lower, upper = sample.g, sample.lower[: space.n], sample.upper[: space.n]
    curved = space.curvature > 0
    if not curved.any():
        return np.zeros(space.n, np.int8)
    reach = np.maximum(np.abs(lower), np.abs(upper))[curved]
    margins = np.abs(g[curved]) + space.curvature[curved] * reach
    penalties = ~curved & (np.abs(g) > 2 * np.quantile(margins, 0.75, method="lower"))
    return (-np.sign(g) * (penalties & np.isfinite(np.where(g > 0, lower, upper)))).astype(np.int8)


def _excess(sample: RangeData, value: np.ndarray) -> np.ndarray:
    """How far each row is beyond a limit, as a share of its range."""
    width = sample.upper - sample.lower
    width = np.where(np.isfinite(width), width, np.abs(value))
    return np.maximum(value - sample.upper, sample.lower - value) / (width + TINY)


def _rows_to_add(
    space: ReducedSpace, sample: RangeData, value: np.ndarray, rows: np.ndarray, attempt: int
) -> np.ndarray:
    """Rows beyond a limit, or within a twentieth of their range from one; the worst if many."""
    excess = _excess(sample, value)
    near = ((excess > -0.05) & ~rows & ~space.bounds).nonzero()[0]
    near = near[np.argsort(-excess[near])]
    chosen = np.zeros(space.m, bool)
    chosen[near[np.cumsum(space.lengths[near]) < 2**attempt * 20 * space.n + 1e5]] = True
    return chosen


def _touching_free(space: ReducedSpace, point: Point, rows: np.ndarray) -> np.ndarray:
    """Those of the rows that hold a variable which is off its bounds."""
    chosen, entries = np.zeros_like(rows), space.take(rows.nonzero()[0])
    chosen[rows] = entries.times(1.0 * (point.side[: space.n] == 0), int(rows.sum()))[1] > 0
    return chosen


def _relative_multiplier(space: ReducedSpace, sample: RangeData, point: Point) -> np.ndarray:
    """Each bound's multiplier, as a share of its variable's marginal cost and the rows' pull."""
    own, y = sample.g + space.H @ point.z, point.y[: space.n]
    return np.abs(y) / (np.abs(own) + np.abs(own + y) + TINY)


def _fixable(
    space: ReducedSpace,
    sample: RangeData,
    point: Point,
    fixed: np.ndarray,
    rows: np.ndarray,
    short: np.ndarray,
) -> np.ndarray:
    """The side of each variable that is on a bound, but for those that would leave it soonest.

    One in an active short row stays free, since it may be unable to move without its neighbour.
    """
    n = space.n
    side = point.side[:n] * space.kept
    spare = SPARE * (np.count_nonzero((side == 0) & space.kept) + np.count_nonzero(rows & ~short))
    side[np.isinf(np.where(side > 0, sample.upper[:n], sample.lower[:n]))] = 0
    side[
        space.take(((point.side != 0) & short & (space.lengths < LONG_ROW)).nonzero()[0]).column
    ] = 0
    held = (side * (fixed == 0)).nonzero()[0]
    side[held[np.argsort(_relative_multiplier(space, sample, point)[held])[:spare]]] = 0
    return side


def _to_release(
    space: ReducedSpace, sample: RangeData, point: Point, pulling: np.ndarray, attempt: int
) -> np.ndarray:
    """Of the variables that pull away from their bounds, about as many as are off theirs."""
    which = pulling.nonzero()[0]
    count = (np.count_nonzero((point.side[: space.n] == 0) & space.kept) + 100) * 1.5**attempt
    return which[np.argsort(-_relative_multiplier(space, sample, point)[which])[: int(count)]]


def _solve_subproblem(
    space: ReducedSpace, sample: RangeData, fixed: np.ndarray, rows: np.ndarray, near: np.ndarray
) -> Guess:
    """Solve with only these general rows, and with the variables `fixed` on a side held there.

    Holding them may leave no feasible point. So their rows that the point `near` violates can
    stretch, at a price so high that its multiplier shows which variables to let go.
    """
    g, n, y = sample.g, space.n, np.zeros(space.m)
    low, high = sample.lower[:n], sample.upper[:n]
    free = ((fixed == 0) & space.kept).nonzero()[0]
    z = np.where(fixed > 0, high, np.where(fixed < 0, low, 0))
    entries = space.take(rows)
    taken, part = entries.times(z, len(rows))[0], entries.within(free, n)
    lower, upper, bounds = (
        sample.lower[rows] - taken,
        sample.upper[rows] - taken,
        (low[free], high[free]),
    )
    # A row that the bounds imply would only take an arbitrary share of their multipliers.
    ends = part.value * np.array(bounds)[:, part.column]
    least, most = (
        np.bincount(part.row, end, len(rows)) for end in (ends.min(axis=0), ends.max(axis=0))
    )
    implied = (least >= lower - 1e-12) & (most <= upper + 1e-12)
    lower[implied], upper[implied] = -np.inf, np.inf

    held = entries.where(((fixed != 0) & (low < high))[entries.column])
    value = part.times(near[free].clip(*bounds), len(rows))[0]
    way = (1.0 * (value < lower) - (value > upper)) * (
        np.bincount(held.row, minlength=len(rows)) > 0
    )
    soft, size = way.nonzero()[0], len(free)
    pulls, weights = np.zeros((2, len(rows)))
    np.maximum.at(pulls, held.row, np.abs(g[held.column]))
    np.maximum.at(weights, held.row, np.abs(held.value))
    slack = Entries(soft, size + np.arange(len(soft)), (way * weights)[soft])
    part = Entries(*map(np.concatenate, zip(part, slack, strict=True)))
    size += len(soft)
    found = interior_point(
        _by_columns(Entries.of(space.H, free).within(free, n), (size, size)),
        lambda chosen: _by_columns(
            part.where(chosen[part.row]).renumbered(chosen), (int(chosen.sum()), size)
        ),
        RangeData(
            np.concatenate([(g + space.H @ z)[free], 10 * np.maximum(pulls[soft], typical(g))]),
            lower,
            upper,
        ),
        (
            np.pad(bounds[0], (0, len(soft))),
            np.pad(bounds[1], (0, len(soft)), constant_values=np.inf),
        ),
    )
    z[free], y[rows] = found.z[: len(free)], found.y
    margins, values = g + space.H @ z, space.values(z)
    y[:n] = np.where(space.kept, -(margins + entries.back(found.y, n)[0]), y[:n])
    y[free] = found.on_bounds[: len(free)]
    side = classify(sample, values, y, margins, z)
    return Guess(Point(z, y, side), values, found.iterations, found.solved)


def _by_columns(entries: Entries, shape: tuple[int, int]) -> sp.csc_matrix:
    order = np.argsort(entries.column, kind="stable")
    transposed = Entries(entries.column[order], entries.row[order], entries.value[order])
    return sp.csc_matrix(transposed.compressed(shape[1]), shape)
