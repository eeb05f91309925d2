"""Guesses from PIQP, an interior-point solver, on as small a part of the problem as will do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp

from ..matrices import Entries, Matrix, largest, typical
from ..operators import LONG_ROW
from .elimination import Space
from .form import Point, Sample

ROUNDS = 12
FEW = 12  # wrong rows that active-set steps mend sooner than another round would
AFFORDABLE = 2e7  # non-zeros of long rows that may be written out all at once
FAR = 1e8  # times the sample's own size: limits beyond that only spoil an interior point


class Guess(NamedTuple):
    point: Point
    values: np.ndarray  # of all rows
    iterations: int
    solved: bool  # if not, the iterates may yet be on their way to a certificate
    final: bool = True  # if not, a few rows are still wrong, and a better guess can follow


def working_set(space: Space, sample: Sample, start: Point | None) -> Iterator[Guess]:
    """Long rows are left out while slack, and variables pressed firmly on a bound stay there."""
    sample = within_reach(sample)
    _, lower, upper = sample
    n, equal = space.n, lower == upper
    limited = (np.isfinite(lower) | np.isfinite(upper)) & ~space.bounds
    rows = limited & ((space.lengths < LONG_ROW) | equal)
    # Further rounds cost more than they save unless the long rows are most of the work.
    long = space.lengths[limited & ~rows].sum()
    if long < max(2 * space.lengths[rows].sum(), 5000):
        rows = limited.copy()
    pinned, dear = (equal[:n] & space.kept).astype(np.int8), _dear(space, sample)
    fixed = np.where(pinned, 1, dear)
    if start is not None:
        rows |= limited & (start.side != 0)
        rows |= limited & _closest(space, sample, space.values(start.z * space.kept), rows, 0)
        fixed = np.where(pinned, 1, dear * (dear == start.side[:n]))
    iterations = 0
    for attempt in range(ROUNDS):
        guess = _on_part(space, sample, fixed, rows.nonzero()[0])
        iterations += guess.iterations
        if not guess.solved and (fixed != pinned).any():
            fixed = pinned
            continue
        if not guess.solved:
            yield guess._replace(iterations=iterations)
            if (rows == limited).all() or long > AFFORDABLE:
                return
            rows, iterations = limited.copy(), 0
            continue
        z, y, _ = guess.point
        value, reach = guess.values, 1e-9 * largest(z)
        violated = limited & ~rows & ((value > upper + reach) | (value < lower - reach))
        pulling = (fixed - pinned) * y[:n] < 0
        faults = np.count_nonzero(violated) + np.count_nonzero(pulling)
        final = not faults or attempt == ROUNDS - 1
        if final or faults <= FEW:
            yield guess._replace(iterations=iterations, final=final)
            iterations = 0
        if final:
            return
        rows |= limited & _closest(space, sample, value, rows, attempt)
        fixed = np.where(pinned, 1, fixed * (fixed == _firm(space, sample, guess.point)))


def _dear(space: Space, sample: Sample) -> np.ndarray:
    """The bound of each linear variable that costs more than any curved one can come to cost.

    Such a variable is a penalty, which most optima leave unused.
    """
    g, lower, upper = sample.g, sample.lower[: space.n], sample.upper[: space.n]
    curved = space.curvature > 0
    reach = np.maximum(np.abs(lower), np.abs(upper))[curved]
    ceiling = (
        largest(np.abs(g[curved]) + space.curvature[curved] * reach) if curved.any() else np.inf
    )
    bound = np.where(g > 0, lower, upper)
    return (-np.sign(g) * (~curved & (np.abs(g) > 2 * ceiling) & np.isfinite(bound))).astype(
        np.int8
    )


def within_reach(sample: Sample) -> Sample:
    g, lower, upper = sample
    forcing = np.maximum(largest(np.maximum(lower, 0)), largest(np.minimum(upper, 0)))
    far = FAR * np.maximum(forcing, 1)[..., None]
    return Sample(g, np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper))


def _closest(
    space: Space, sample: Sample, value: np.ndarray, rows: np.ndarray, attempt: int
) -> np.ndarray:
    """Rows beyond a limit, or within a twentieth of their range from one; the worst if many."""
    width = sample.upper - sample.lower
    width = np.where(np.isfinite(width), width, np.abs(value))
    excess = np.maximum(value - sample.upper, sample.lower - value) / width
    near = ((excess > -0.05) & ~rows & ~space.bounds).nonzero()[0]
    near = near[np.argsort(-excess[near])]
    chosen = np.zeros(space.m, bool)
    chosen[near[np.cumsum(space.lengths[near]) < 2**attempt * 20 * space.n + 1e5]] = True
    return chosen


def _firm(space: Space, sample: Sample, point: Point) -> np.ndarray:
    """The side of each variable whose bound is worth more than a free one's typical margin."""
    n = space.n
    margins = (sample.g + space.H @ point.z)[(point.side[:n] == 0) & space.kept]
    pressed = np.abs(point.y[:n]) > typical(margins, np.inf)
    side = point.side[:n] * pressed
    side[np.isinf(np.where(side > 0, sample.upper[:n], sample.lower[:n]))] = 0
    return np.where(sample.lower[:n] == sample.upper[:n], 1, side) * space.kept


def _on_part(space: Space, sample: Sample, fixed: np.ndarray, rows: np.ndarray) -> Guess:
    """Solve with only these general rows, and with the variables `fixed` on a side held there."""
    g, lower, upper = sample
    n, y = space.n, np.zeros(space.m)
    free = ((fixed == 0) & space.kept).nonzero()[0]
    z = np.where(fixed > 0, upper[:n], np.where(fixed < 0, lower[:n], 0))
    entries = space.take(rows)
    taken, part = entries.times(z, len(rows))[0], entries.within(free, n)
    lower, upper = lower[rows] - taken, upper[rows] - taken
    # A row without a free variable would only be given an arbitrary multiplier.
    met = (np.bincount(part.row, minlength=len(rows)) == 0) & (lower <= 1e-12) & (upper >= -1e-12)
    lower[met], upper[met] = -np.inf, np.inf
    found = interior_point(
        _by_columns(Entries.of(space.H, free).within(free, n), (len(free), len(free))),
        lambda chosen: _by_columns(
            part.where(chosen[part.row]).renumbered(chosen), (int(chosen.sum()), len(free))
        ),
        Sample((g + space.H @ z)[free], lower, upper),
        (sample.lower[free], sample.upper[free]),
    )
    z[free], y[rows] = found.z, found.y
    margins, values = g + space.H @ z, space.values(z)
    y[:n] = np.where(space.kept, -(margins + entries.back(found.y, n)[0]), y[:n])
    y[free] = found.on_bounds
    side = classify(sample, values, y, margins, z)
    return Guess(Point(z, y, side), values, found.iterations, found.solved)


class Found(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    on_bounds: np.ndarray
    iterations: int
    solved: bool


def interior_point(
    H: Matrix, rows: Callable[[np.ndarray], Matrix], sample: Sample, bounds: tuple = ()
) -> Found:
    """One call of PIQP. `rows` gives those of C that a mask chooses, dense or sparse as H is."""
    g, lower, upper = sample
    equal, y = lower == upper, np.zeros(len(lower))
    if not len(g):
        return Found(g, y, g, 0, bool((lower <= 0).all() and (upper >= 0).all()))
    # PIQP's tolerances are partly absolute, so the cost must be of ordinary size.
    weight = 1 / (max(typical(g, 0), 1e-2 * largest(H.diagonal())) or 1.0)
    solver = piqp.DenseSolver() if isinstance(H, np.ndarray) else piqp.SparseSolver()
    # An iteration or two beyond PIQP's defaults tells the nearly active rows apart.
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 100
    rest = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver.setup(
        weight * H,
        weight * g,
        rows(equal),
        upper[equal],
        rows(rest),
        lower[rest],
        upper[rest],
        *bounds,
    )
    status, result = solver.solve(), solver.result
    # A feasible point that stalled short of so tight a gap is still worth finishing.
    stalled = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res_rel < 1e-8
    y[equal], y[rest] = result.y, result.z_u - result.z_l
    z, y, on_bounds = (
        np.nan_to_num(part, posinf=0, neginf=0)
        for part in (result.x, y / weight, (result.z_bu - result.z_bl) / weight)
    )
    return Found(z, y, on_bounds, result.info.iter, status == piqp.PIQP_SOLVED or stalled)


def _by_columns(entries: Entries, shape: tuple[int, int]) -> sp.csc_matrix:
    order = np.argsort(entries.column, kind="stable")
    transposed = Entries(entries.column[order], entries.row[order], entries.value[order])
    return sp.csc_matrix(transposed.compressed(shape[1]), shape)


def classify(
    sample: Sample, value: np.ndarray, y: np.ndarray, margins: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """A row is active where its scaled multiplier exceeds its scaled slack."""
    slack = np.where(y > 0, sample.upper - value, value - sample.lower)
    active = np.abs(y) * (largest(z) or 1.0) > slack * typical(margins)
    return (np.sign(y) * active).astype(np.int8)
