"""solver="auto": the cheapest route whose answer meets the KKT conditions of the full problem."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..answers import Answers
from ..matrices import largest, typical
from ..solvers import clarabel
from .active_set import BOLD, CAUTIOUS, HOPEFUL, Pace, settle
from .analysis import Analysis
from .dense import Guesser
from .elimination import Space
from .form import Point, Sample
from .interior import classify, within_reach
from .kkt import Ray, System, without_noise
from .working_set import working_set

TOLERANCE = 1e-7
# The dense route does not refine, so its answer stands only where it is near rounding unaided.
DENSE_TOLERANCE = 1e-10
KEPT_ENTRIES = 2_000_000  # of the factorised systems that wait for the backward pass
USABLE = 1e-4  # above this residual an answer is a failure, and below it "inaccurate"


def tolerance_in(options: dict[str, Any]) -> float:
    tolerance = options.get("tolerance", TOLERANCE)
    if unknown := set(options) - {"tolerance"}:
        cause = f"it takes only 'tolerance', not {sorted(unknown)}"
    elif not isinstance(tolerance, int | float | np.number) or not 0 <= tolerance < np.inf:
        cause = "the tolerance must be a finite number, and not negative"
    else:
        return float(tolerance)
    raise ValueError(f"auto refused solver_args {options}: {cause}")


class Finish(NamedTuple):
    """What the last step toward an optimum worked out, and its derivative needs again."""

    whole: Sample
    restricted: Sample
    system: System


class Answer(NamedTuple):
    """One sample's. Only the status, route and iterations of a failure mean anything."""

    status: str
    route: str
    iterations: int = 0
    residual: float = np.nan
    value: float = np.nan
    x: np.ndarray | float = np.nan
    y: np.ndarray | float = np.nan
    held: np.ndarray | bool = False
    finish: Finish | None = None


class Auto:
    """One worker's solver."""

    def __init__(self, analysis: Analysis, tolerance: float, keep: bool) -> None:
        self.analysis, self.tolerance, self.keep, self._used = analysis, tolerance, keep, False
        self.finishes: dict[int, Finish] = {}  # of the last batch
        self._guesser = Guesser(analysis.dense, keep) if analysis.dense else None

    def solve(self, q: np.ndarray, r: np.ndarray, starts: np.ndarray) -> Answers:
        analysis, form = self.analysis, self.analysis.form
        dense, warm = analysis.dense, starts.astype(bool)
        answers = Answers.blank(analysis.apqp, len(q), dense.route if dense else "")
        answers.warm_started[:], self.finishes, kept = warm, {}, 0
        answers.reused_workspace[int(not self._used) :], self._used = self.keep, True
        if dense:
            guesses, left = self._all_at_once(q, r, starts, answers)
        for i in left if dense else range(len(q)):
            start = form.point(*starts[i]) if warm[i] and not dense else None
            if dense:
                start = Point(*(np.nan_to_num(part[i]) for part in guesses))
            answer = search(analysis, q[i], r[i], start, self.tolerance)
            answer = answer._replace(iterations=answer.iterations + answers.iterations[i])
            fields = answer._asdict()
            if (finish := fields.pop("finish")) and kept < KEPT_ENTRIES:
                self.finishes[int(i)] = finish
                kept += finish.system.entries + 2 * form.m
            answers.put(i, **fields)
            if answer.status == "optimal" and dense:
                answers.restart[i] = form.side(answers.held[i]).tobytes()
            elif answer.status == "optimal":
                answers.restart[i] = (answer.x, answer.y, answer.held)
        return answers

    def _all_at_once(
        self, q: np.ndarray, r: np.ndarray, starts: np.ndarray, answers: Answers
    ) -> tuple[Point, np.ndarray]:
        """Fill in what the dense route solves. Returns its guesses, and the samples left."""
        form, dense = self.analysis.form, self.analysis.dense
        assert dense is not None and self._guesser is not None
        cold = bytes(form.m)
        sides = np.frombuffer(b"".join([start or cold for start in starts]), np.int8)
        sample, owners = form.sample(q, r)
        point, iterations = dense.solve(
            sample, sides.reshape(len(q), -1), answers.warm_started, self._guesser
        )
        held = form.held(point.side, owners)
        x, y = form.original(point.z, point.y, held)
        verdict = self.analysis.check.exact(q, r, x, y)
        packed = point.side.tobytes()
        answers.put(
            slice(None),
            status="optimal",
            iterations=iterations,
            residual=verdict.residual,
            value=verdict.value,
            x=x,
            y=y,
            held=held,
            restart=[packed[first : first + form.m] for first in range(0, len(packed), form.m)],
        )
        left = (~(verdict.residual <= min(DENSE_TOLERANCE, self.tolerance))).nonzero()[0]
        answers.restart[left] = None
        return point, left


def search(
    analysis: Analysis, q: np.ndarray, r: np.ndarray, start: Point | None, tolerance: float
) -> Answer:
    """Finish one guess after another, until an optimum or a certificate passes the check."""
    form, check = analysis.form, analysis.check
    whole, owners = form.sample(q, r)
    restrict = cache(lambda space: space.restrict(whole))
    best, iterations, contradicted = Answer("failed", "fallback", residual=np.inf), 0, False
    for route, space, guess, pace, steps in _attempts(
        analysis, whole, restrict(analysis.space), start
    ):
        outcome = settle(space, restrict(space), guess, pace, tolerance)
        answer, iterations = best, iterations + steps + outcome.steps
        if outcome.point:
            answer = _checked(analysis, space, (q, r), whole, owners, outcome.point, route)
            if answer.residual <= tolerance:
                return answer._replace(
                    status="optimal",
                    iterations=iterations,
                    finish=Finish(whole, restrict(space), outcome.system),
                )
        elif pace is CAUTIOUS:
            answer = _unpolished(analysis, space, (q, r), whole, owners, guess)
        best = answer if answer.residual < best.residual else best

        if pace is HOPEFUL and not (outcome.point or outcome.ray):
            continue
        conflict = check.infeasibility(r, form.conflicts(r, whole, owners, 1e-12, True))
        if outcome.ray:
            x, y = _certificate(analysis, space, owners, outcome.ray)
            conflict = max(conflict, check.infeasibility(r, y))
            if check.descent(q, r, x):
                # A falling ray proves nothing unless some point is feasible.
                status = search(analysis, 0 * q, r, None, tolerance).status
                status = {"optimal": "unbounded", "infeasible": status}.get(status, "failed")
                return Answer(status, route, iterations)
        contradicted |= conflict > 0
        if conflict > tolerance:
            best = Answer("infeasible", route)
            break
    # Rows that should add up to 0 ≤ 0 often hold rounding instead, which is no contradiction.
    if (cleaned := check.without_rounding(r)) is not r:
        return search(analysis, q, cleaned, start, tolerance)
    if not best.residual <= USABLE:
        best = Answer("infeasible" if contradicted else "failed", best.route)
    return best._replace(iterations=iterations)


def _attempts(
    analysis: Analysis, whole: Sample, restricted: Sample, start: Point | None
) -> Iterator[tuple[str, Space, Point, Pace, int]]:
    """A route, where and from what to finish it, and the iterations that its guess took."""
    form, space = analysis.form, analysis.space
    origin = Point(np.zeros(form.n), np.zeros(form.m), np.zeros(form.m, np.int8))
    if start is not None or not form.limited.any():
        yield "newton", space, start or origin, HOPEFUL, 0
    for guess in working_set(space, restricted, start):
        pace = BOLD if guess.final else HOPEFUL
        yield "working-set", space, _reined(guess.point, whole), pace, guess.iterations
        if guess.final:
            yield "working-set", space, guess.point, CAUTIOUS, 0
    # The far limits, which the guesses so far have left out, may be what sets the solution's size.
    for size in sorted({1.0, max(typical(np.concatenate(whole[1:])) / 1e3, 1.0)}):
        z, y, iterations = clarabel.iterate(
            form.H, form.C, *within_reach(Sample(*(part / size for part in whole)))
        )
        z, y = size * z, size * y
        point = Point(z, y, classify(whole, form.C @ z, y, whole.g + form.H @ z, z))
        yield "fallback", analysis.plain, _reined(point, whole), BOLD, iterations
        yield "fallback", analysis.plain, point, CAUTIOUS, 0
    yield "fallback", analysis.plain, origin, CAUTIOUS, 0


def _reined(guess: Point, whole: Sample) -> Point:
    """Where the optima reach to infinity an interior point drifts far out, and would stay there."""
    z, y, side = guess
    size = 1e3 * max(largest(np.maximum(whole.lower, 0)), largest(np.minimum(whole.upper, 0)), 1)
    return Point(
        z * (largest(z) < size), y * (largest(y) < max(size, 1e3 * largest(whole.g))), side
    )


def _checked(
    analysis: Analysis,
    space: Space,
    data: tuple[np.ndarray, np.ndarray],
    whole: Sample,
    owners: np.ndarray,
    point: Point,
    route: str,
) -> Answer:
    form, check = analysis.form, analysis.check
    z, y = space.expand(whole, point.z, point.y)
    bounds = point.side[: form.n]
    z = np.where(bounds > 0, whole.upper[: form.n], np.where(bounds < 0, whole.lower[: form.n], z))
    held = form.held(point.side, owners)
    x, y = form.original(z, y, held)
    verdict = check.exact(*data, x, y)
    for share in (1e-13, 1e-10):
        if verdict.residual > DENSE_TOLERANCE and len(space.rows):
            quiet = _quietened(analysis, data, x, y, held, share)
            if (better := check.exact(*data, *quiet)).residual <= verdict.residual:
                (x, y), verdict = quiet, better
    return Answer("inaccurate", route, 0, float(verdict.residual), float(verdict.value), x, y, held)


def _quietened(
    analysis: Analysis,
    data: tuple[np.ndarray, ...],
    x: np.ndarray,
    y: np.ndarray,
    held: np.ndarray,
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Eliminated variables and their multipliers come back with rounding where they should be 0."""
    P, M, units, n = analysis.check.P.sizes, analysis.check.M.sizes, analysis.scaling, len(x)
    unit, weight = np.concatenate([units.x, units.y]), np.concatenate([1 / units.q, 1 / units.r])

    def sizes(w: np.ndarray) -> np.ndarray:
        w = w * unit
        return weight * np.concatenate([P(w[:n]) + M.back(held * w[n:]), held * M(w[:n])])

    rhs = np.abs(np.concatenate([data[0], np.where(held, data[1], 0)]))
    w = unit * without_noise(np.concatenate([x, y]) / unit, weight * rhs, sizes, share)
    return w[:n], w[n:]


def _unpolished(
    analysis: Analysis,
    space: Space,
    data: tuple[np.ndarray, np.ndarray],
    whole: Sample,
    owners: np.ndarray,
    guess: Point,
) -> Answer:
    form = analysis.form
    z, y = space.expand(whole, guess.z * space.kept, guess.y)
    x, y = form.original(z, y, form.held(np.sign(y), owners))
    verdict, held = analysis.check.rough(*data, x, y), form.held(guess.side, owners)
    return Answer(
        "inaccurate", "unpolished", 0, float(verdict.residual), float(verdict.value), x, y, held
    )


def _certificate(
    analysis: Analysis, space: Space, owners: np.ndarray, ray: Ray
) -> tuple[np.ndarray, np.ndarray]:
    form = analysis.form
    z, y = space.expand(Sample(np.zeros(form.n), *np.zeros((2, form.m))), *ray)
    z, y = (part * (np.abs(part) > 1e-13 * largest(part)) for part in (z, y))
    return form.original(z, y, form.held(np.sign(y), owners))
