"""From a guess to the exact optimum: hold a set of rows, solve, and correct the set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.matrices import TINY, largest, typical
from .elimination import ReducedSpace
from .form import Point, RangeData
from .kkt import KKTSolution, KKTSystem, Ray, system_for
from .rays import NEGLIGIBLE, contradicts, row_parts, shift_multipliers, shift_variables

FEW = 12  # wrong rows that these steps mend sooner than a new guess would
TOLERANCE = 2e-14  # on a row's violation or a multiplier's sign, as a share of its own terms


class Strategy(NamedTuple):
    """Block pivoting makes every correction at once, which is quick however many there are but
    can cycle. The homotopy stops at the first correction, and so follows a path of optima."""

    block: bool
    steps: int


BLOCK_PIVOT_SHORT, BLOCK_PIVOT, HOMOTOPY = (
    Strategy(True, 8),
    Strategy(True, 40),
    Strategy(False, 400),
)


class Polished(NamedTuple):
    point: Point | None
    ray: (
        Ray | None
    )  # that nothing blocks; it may come with a point that is feasible within tolerance
    steps: int
    system: KKTSystem
    side: np.ndarray  # as last held


def polish(
    space: ReducedSpace,
    sample: RangeData,
    start: Point,
    strategy: Strategy,
    tolerance: float,
    system: KKTSystem | None = None,
    on_face: bool = False,
) -> Polished:
    """Held rows may contradict each other by `tolerance`, as a share of their limits.

    With `on_face`, the part of the cost that would fall without end is ignored.
    """
    g, lower, upper = sample
    equal = lower == upper
    side = np.where(equal, 1, start.side).astype(np.int8)
    side[np.isinf(np.where(side > 0, upper, lower))] = 0
    z, y = start.z * space.kept, np.where(equal | (side * start.y > 0), start.y, 0)
    slack = None
    if not strategy.block:
        y, slack = _perturb(space, sample, Point(z, y, side), equal)
    flips, fewest, patience = np.zeros(space.m, np.int8), np.inf, strategy.steps // 4
    for step in range(1, strategy.steps + 1):
        system = system_for(space, side, system)
        target = targets(sample, side)
        found, slight = system.solve(g, target, z, y), None
        if isinstance(found, Ray) and found.y.any():
            # Faint entries tie together parts that are really apart, but a certificate needs them.
            for ray in (found.y * (np.abs(found.y) > NEGLIGIBLE * largest(found.y)), found.y):
                ray, parts = row_parts(system, ray)
                y, released, endless = shift_multipliers(ray, parts, y, side * ~equal)
                if released.any():
                    break
            side[released] = 0
            tangled = np.count_nonzero(ray) > 4 * strategy.steps * released.sum()
            if strategy.block and released.any() and tangled:
                break  # so tangled a guess would take many more steps than there are
            if released.any():
                continue
            if contradicts(endless, parts, target, tolerance):
                return Polished(None, Ray(0 * z, endless), step, system, side)
            slight = Ray(0 * z, endless)
        if isinstance(found, Ray) and found.z.any():
            if slack is None:
                slack = slacks(sample, space.values(z)).clip(0)
            moved = shift_variables(system, found.z, z, slack, side, strategy.block)
            if moved is not None:
                z, slack, side = moved
                continue
            if not on_face:
                return Polished(None, Ray(found.z, 0 * y), step, system, side)
        if isinstance(found, Ray):
            found = system.solve(g, target, z, y, lenient=True)
        assert isinstance(found, KKTSolution)
        if not found.converged:
            break

        # A row that keeps changing sides is on its limit, and only rounding moves it.
        new_slack = slacks(sample, space.values(found.z))
        wrong = np.where(side != 0, (side * found.y < 0) & ~equal, new_slack.min(axis=0) < 0)
        wrong = wrong.nonzero()[0]
        if len(wrong):
            limit = TOLERANCE * 10.0 ** np.minimum(flips[wrong] // 2, 5)
            wrong = wrong[relative_violations(space, found, new_slack, side, wrong) > limit]
        if not len(wrong):
            side[equal & (found.y < 0)] = -1
            optimum = Point(found.z, np.where(side * found.y > 0, found.y, 0), side)
            return Polished(optimum, slight, step, system, side)
        way = new_slack[:, wrong].argmin(axis=0)
        if strategy.block:
            patience -= len(wrong) >= fewest
            hopeless = len(wrong) > max(FEW, min(fewest, len(system.free) / 5 + FEW))
            if not patience or (hopeless and strategy is BLOCK_PIVOT_SHORT):
                break
            fewest = min(fewest, len(wrong))
            z, y, slack = found.z, found.y, new_slack.clip(0)
        else:
            assert slack is not None
            held = side[wrong]
            before = np.where(held, held * y[wrong], slack[way, wrong]).clip(0)
            after = np.where(held, held * found.y[wrong], new_slack[way, wrong])
            first = np.argmin(before / -after)
            share, rest = np.array([before[first], -after[first]]) / (before - after)[first]
            z, y = rest * z + share * found.z, rest * y + share * found.y
            slack = np.where(np.isinf(slack), slack, rest * slack + share * new_slack).clip(0)
            wrong, way = wrong[[first]], way[[first]]
        side[wrong], y[wrong] = np.where(side[wrong], 0, 1 - 2 * way), 0
        flips[wrong] = np.minimum(flips[wrong], 99) + 1
    assert system is not None
    return Polished(None, None, step, system, side)


def relative_violations(
    space: ReducedSpace, found: KKTSolution, slack: np.ndarray, side: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A held row's multiplier, or a free row's distance from its limit, against its own terms."""
    entries = space.take(rows)
    terms = entries.times(found.z, len(rows))[1]
    weight = np.abs(entries.value) / (found.pulls[entries.column] + TINY)
    pull = np.abs(found.y[rows]) * np.bincount(entries.row, weight, len(rows))
    return np.where(side[rows], pull, np.abs(slack[:, rows].min(axis=0)) / (terms + TINY))


def targets(sample: RangeData, side: np.ndarray) -> np.ndarray:
    """The limits at which the rows are held. A free row's entry means nothing."""
    return np.where(side > 0, sample.upper, sample.lower)


def slacks(sample: RangeData, values: np.ndarray) -> np.ndarray:
    """How far each row is below its upper limit, and above its lower one."""
    return np.array([sample.upper - values, values - sample.lower])


def _perturb(
    space: ReducedSpace, sample: RangeData, start: Point, equal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers and slacks that are all positive and all different, so that no two steps tie.

    They are optimal for some other g, l and u, from which the homotopy sets out.
    """
    jitter = np.random.default_rng(0).uniform(1, 2, (3, space.m))
    slack = np.abs(slacks(sample, space.values(start.z)))
    slack = np.maximum(slack, 1e-7 * typical(start.z) * jitter[:2])
    slack[0, start.side > 0] = slack[1, start.side < 0] = 0
    least = 1e-7 * typical(start.y, typical(sample.g)) * jitter[2]
    return np.where(equal, start.y, start.side * np.maximum(np.abs(start.y), least)), slack
