"""One sample by the sparse routes: the first whose answer or certificate passes the check."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem.matrices import largest, typical
from ..problem.scaled import Sample
from ..runtime.solver import Status
from .analysis import Analysis
from .elimination import ReducedSpace
from .form import Point, RangeData
from .interior import by_clarabel, classify, drop_far_limits
from .kkt import KKTSystem, Ray, without_noise
from .polish import BLOCK_PIVOT, BLOCK_PIVOT_SHORT, HOMOTOPY, Strategy, polish
from .working_set import working_set

TOLERANCE = 1e-11
USABLE = 1e-4  # above this residual an answer is a failure, and below it "inaccurate"
REBALANCINGS = 20


class Optimum(NamedTuple):
    """What the last step toward an optimum worked out, and its derivative needs again."""

    sample: Sample  # with its rounding taken out, if that made it infeasible or unbounded
    stacked: np.ndarray  # x and y, in the model's units
    point: Point
    whole: RangeData
    restricted: RangeData
    system: KKTSystem


class Candidate(NamedTuple):
    """Only the status, route and iterations of a failure mean anything."""

    status: Status
    route: str
    iterations: int = 0
    residual: float = np.nan
    value: float = np.nan
    point: Any = np.nan  # x and y, in the model's units
    held: np.ndarray | bool = False
    optimum: Optimum | None = None
    certificate: np.ndarray | None = None  # weights of (q, r), whose weighted sum is below zero


def search(analysis: Analysis, sample: Sample, start: Point | None, tolerance: float) -> Candidate:
    """Solve one sample. Data that are infeasible or unbounded only by their own rounding, such as
    supplies and demands in float32, are moved within that rounding and solved again."""
    certificates: list[sp.csr_array] = []
    iterations = 0
    balanced: Sample | None = sample
    while balanced is not None and len(certificates) < REBALANCINGS:
        found = _search(analysis, balanced, start, tolerance)
        iterations += found.iterations
        if found.certificate is None:
            break
        certificates.append(analysis.problem.split_certificate(found.certificate, balanced))
        balanced = sample.rebalanced(certificates)
    else:
        found = found if balanced is None else Candidate(Status.FAILED, found.route)
    return found._replace(iterations=iterations)


def _search(analysis: Analysis, sample: Sample, start: Point | None, tolerance: float) -> Candidate:
    """Polish one guess after another, until an optimum or a certificate passes the check."""
    form, check, q, r = analysis.form, analysis.problem.check, sample.q, sample.r
    whole, owners = form.sample(q, r)
    restrict = cache(lambda space: space.restrict(whole))
    best, iterations = Candidate(Status.FAILED, "fallback", residual=USABLE), 0
    for route, space, guess, strategy, steps in _attempts(
        analysis, whole, restrict(analysis.space), start
    ):
        polished = polish(space, restrict(space), guess, strategy, tolerance / 10)
        found, iterations = best, iterations + steps + polished.steps
        if polished.point:
            point, found = _checked(analysis, space, sample, whole, owners, polished.point, route)
            if found.residual <= tolerance:
                optimum = Optimum(
                    sample, found.point, point, whole, restrict(space), polished.system
                )
                return found._replace(status=Status.OPTIMAL, iterations=iterations, optimum=optimum)
        elif strategy is HOMOTOPY:
            found = _unpolished(analysis, space, sample, whole, owners, guess)
        best = found if found.residual < best.residual else best

        if strategy is BLOCK_PIVOT_SHORT and not (polished.point or polished.ray):
            continue
        x, rays = 0 * q, [form.conflicts(r, whole, owners, 1e-12, True)]
        if polished.ray:
            x, y = _certificate(analysis, space, owners, polished.ray)
            rays.append(y)
        for y in rays:
            if check.infeasibility(r, y):
                certificate = np.concatenate([0 * q, np.where(check.equality, y, y.clip(0))])
                return Candidate(Status.INFEASIBLE, route, iterations, certificate=certificate)
        if check.descent(q, r, x):
            # A falling ray proves nothing unless some point is feasible.
            found = _search(analysis, sample.without_cost(), None, tolerance)
            if found.status is Status.OPTIMAL:
                return Candidate(
                    Status.UNBOUNDED, route, iterations, certificate=np.pad(x, (0, len(r)))
                )
            if found.status is Status.INFEASIBLE:
                return found._replace(iterations=iterations)
            return Candidate(Status.FAILED, route, iterations)
    residual = np.nan if best.status is Status.FAILED else best.residual
    return best._replace(iterations=iterations, residual=residual)


def _attempts(
    analysis: Analysis, whole: RangeData, restricted: RangeData, start: Point | None
) -> Iterator[tuple[str, ReducedSpace, Point, Strategy, int]]:
    """A route, where and from what to finish it, and the iterations that its guess took."""
    form, space = analysis.form, analysis.space
    origin = Point(np.zeros(form.n), np.zeros(form.m), np.zeros(form.m, np.int8))
    if start is not None or not form.limited.any():
        yield "newton", space, _drop_diverged_start(start or origin, whole), BLOCK_PIVOT_SHORT, 0
    for guess in working_set(space, restricted, start):
        strategy = BLOCK_PIVOT if guess.final else BLOCK_PIVOT_SHORT
        yield (
            "working-set",
            space,
            _drop_diverged_start(guess.point, whole),
            strategy,
            guess.iterations,
        )
        if guess.final:
            yield "working-set", space, guess.point, HOMOTOPY, 0
    # The far limits, which the guesses so far have left out, may be what sets the solution's size.
    for size in sorted({1.0, max(typical(np.concatenate(whole[1:])) / 1e3, 1.0)}):
        z, y, iterations = by_clarabel(
            form.H, form.C, *drop_far_limits(RangeData(*(part / size for part in whole)))
        )
        z, y = size * z, size * y
        point = Point(z, y, classify(whole, form.C @ z, y, whole.g + form.H @ z, z))
        yield (
            "fallback",
            analysis.plain,
            _drop_diverged_start(point, whole),
            BLOCK_PIVOT,
            iterations,
        )
        yield "fallback", analysis.plain, point, HOMOTOPY, 0
    yield "fallback", analysis.plain, origin, HOMOTOPY, 0


def _drop_diverged_start(guess: Point, whole: RangeData) -> Point:
    """Where the optima reach to infinity an interior point drifts far out, and would stay there."""
    z, y, side = guess
    size = 1e3 * max(largest(np.maximum(whole.lower, 0)), largest(np.minimum(whole.upper, 0)), 1)
    return Point(
        z * (largest(z) < size), y * (largest(y) < max(size, 1e3 * largest(whole.g))), side
    )


def _checked(
    analysis: Analysis,
    space: ReducedSpace,
    sample: Sample,
    whole: RangeData,
    owners: np.ndarray,
    point: Point,
    route: str,
) -> tuple[Point, Candidate]:
    """A polished point with its eliminated variables back in, and its residual."""
    form = analysis.form
    z, y = space.expand(whole, point.z, point.y)
    bounds = point.side[: form.n]
    z = np.where(bounds > 0, whole.upper[: form.n], np.where(bounds < 0, whole.lower[: form.n], z))
    held = form.held(point.side, owners)
    x, y = form.original(z, y, held)
    stacked, residual, value = sample.checked(x, y)
    for share in (1e-13, 1e-10):
        if residual > TOLERANCE and len(space.rows):
            quiet = _zero_rounding_noise(analysis, (sample.q, sample.r), x, y, held, share)
            if (better := sample.checked(*quiet))[1] <= residual:
                (x, y), (stacked, residual, value) = quiet, better
    candidate = Candidate(Status.INACCURATE, route, 0, residual, value, stacked, held)
    return form.point(x, y, held), candidate


def _zero_rounding_noise(
    analysis: Analysis,
    data: tuple[np.ndarray, ...],
    x: np.ndarray,
    y: np.ndarray,
    held: np.ndarray,
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Eliminated variables and their multipliers come back with rounding where they should be 0."""
    check, units, n = analysis.problem.check, analysis.scaling, len(x)
    P, M = check.P.sizes, check.M.sizes
    unit, weight = np.concatenate([units.x, units.y]), np.concatenate([1 / units.q, 1 / units.r])

    def sizes(w: np.ndarray) -> np.ndarray:
        w = w * unit
        return weight * np.concatenate([P(w[:n]) + M.back(held * w[n:]), held * M(w[:n])])

    rhs = np.abs(np.concatenate([data[0], np.where(held, data[1], 0)]))
    w = unit * without_noise(np.concatenate([x, y]) / unit, weight * rhs, sizes, share)
    return w[:n], w[n:]


def _unpolished(
    analysis: Analysis,
    space: ReducedSpace,
    sample: Sample,
    whole: RangeData,
    owners: np.ndarray,
    guess: Point,
) -> Candidate:
    form = analysis.form
    z, y = space.expand(whole, guess.z * space.kept, guess.y)
    x, y = form.original(z, y, form.held(np.sign(y), owners))
    residual = analysis.problem.check.approximate(sample.q, sample.r, x, y).residual
    stacked, _, value = sample.checked(x, y)
    held = form.held(guess.side, owners)
    return Candidate(Status.INACCURATE, "unpolished", 0, residual, value, stacked, held)


def _certificate(
    analysis: Analysis, space: ReducedSpace, owners: np.ndarray, ray: Ray
) -> tuple[np.ndarray, np.ndarray]:
    form = analysis.form
    z, y = space.expand(RangeData(np.zeros(form.n), *np.zeros((2, form.m))), *ray)
    z, y = (part * (np.abs(part) > 1e-13 * largest(part)) for part in (z, y))
    return form.original(z, y, form.held(np.sign(y), owners))
