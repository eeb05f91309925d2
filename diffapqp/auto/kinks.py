"""The piece of the solution map whose gradient is returned.

The solution is piecewise affine in θ. Where active rows are dependent, or have a zero multiplier,
several pieces meet. The one taken is the one that θ enters when it makes a fixed, generic step.
That piece has volume, so its gradient is the true one wherever a true one exists.

Where the optimum is not unique, the step is taken among the costs that keep the same optima.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.matrices import largest, typical
from ..problem.scaled import Sample
from .analysis import Analysis
from .form import Point, RangeData
from .kkt import KKTSolution, KKTSystem, Ray, system_for
from .polish import BLOCK_PIVOT, HOMOTOPY, Polished, polish, relative_violations, targets
from .rays import NEGLIGIBLE, row_parts, shift_multipliers
from .search import Optimum
from .working_set import working_set

WEAK = 1e-11  # a slack or a multiplier under this share of its own terms is zero
JUMP_STEP = 1e-9  # the length of the step that `jump` solves for, in the layer's units
SLIDES = 500
FEW_SLIDES = 12  # after which an interior point is likely to be quicker
TURNS = 12


class Piece(NamedTuple):
    system: KKTSystem
    point: Point
    held: np.ndarray  # the APQP's rows
    sure: bool


def as_held(analysis: Analysis, sample: Sample, point: Point, sure: bool) -> Piece:
    """The rows that the point holds, whether or not they make a piece."""
    form, space = analysis.form, analysis.space
    side = np.where(form.equal, 1, point.side).astype(np.int8)
    side[space.rows] = 0
    held = form.held(side, form.sample(sample.q, sample.r)[1])
    return Piece(KKTSystem(space, side), point._replace(side=side), held, sure)


def find_piece(analysis: Analysis, optimum: Optimum, most: int = SLIDES) -> Piece:
    """Solve for the optimum's first-order change along the step, over the rows that are tight.

    Where there is no such change, the multipliers are not unique, and slide toward those that the
    step prefers. Where they cannot, the step leaves the feasible parameters and is turned.
    After `most` slides the search gives up.
    """
    kink = _Kink(analysis.linearised(optimum.sample, optimum.stacked), optimum)
    for slides in range(most):
        outcome, pulling = kink.change(), np.count_nonzero(kink.y)
        if outcome.point and (not slides or kink.confirm()):
            if np.count_nonzero(kink.y) < pulling:
                continue  # a row was held by a multiplier that was only the slides' rounding
            held = analysis.form.held(kink.side, kink.owners)
            return Piece(kink.system, Point(kink.z, kink.y, kink.side), held, True)
        if outcome.point or not outcome.ray or kink.turns > TURNS:
            break
        if slides != FEW_SLIDES or not kink.jump():
            kink.slide(outcome.ray)
    return as_held(analysis, optimum.sample, optimum.point, False)


class _Kink:
    """An optimum, its tight rows, and the limits that the step gives them."""

    def __init__(self, analysis: Analysis, found: Optimum) -> None:
        self.analysis, self.form, self.space = analysis, analysis.form, analysis.space
        form, space, r = self.form, self.space, found.sample.r
        optimum, whole, sample = found.point, found.whole, found.restricted
        system: KKTSystem | None = found.system
        if found.system.space is not space:
            sample, system = space.restrict(whole), None
        self.sample = sample
        self.z, self.y, self.side = optimum.z * space.kept, optimum.y.copy(), optimum.side.copy()
        self.y[space.rows] = self.side[space.rows] = 0
        self.side[sample.lower == sample.upper] |= 1  # held, on the side that it has if any
        self.system = system = system_for(space, self.side, system)
        self.slack = np.array([whole.upper, -whole.lower]) + np.outer(
            [-1, 1], space.unreduced(optimum.z)
        )
        self.slack[:, space.rows] = np.inf

        pulls = np.abs(sample.g) + np.abs(space.H @ self.z)
        self._drop_negligible(pulls + system.rows.back(self.y[system.general], space.n)[1])
        # Parallel rows that tie for a limit part company along the step.
        limit = np.concatenate([whole.upper, whole.lower])[form.slot]
        ties = np.abs(r * form.per_r - limit) <= WEAK * np.abs(limit)
        self._rivals = form.equality | np.where(form.per_y != 0, ties, r == 0)
        self.step, self.turns = analysis.problem.step, 0
        self._aim()

    def _drop_negligible(self, pulls: np.ndarray) -> None:
        y = self.y
        if len(faint := ((np.abs(y) < 1e-6 * pulls.max()) & (y != 0)).nonzero()[0]):
            state = KKTSolution(self.z, y, pulls, True)
            y[
                faint[relative_violations(self.space, state, self.slack, self.side, faint) < WEAK]
            ] = 0

    def _aim(self) -> None:
        """Work out what the step does to the cost and to the limits of the tight rows."""
        form, space, slack = self.form, self.space, self.slack
        self.tight = tight = (
            (slack <= 0) | (self.side == [[1], [-1]]) | (self.sample.lower == self.sample.upper)
        )
        near = ((slack < 1e-6 * largest(self.z)) & ~tight).any(axis=0).nonzero()[0]
        terms = space.take(near).times(self.z, len(near))[1]
        floor = min(largest(self.z), 1) / 10  # a row's terms may all be rounding too
        tight[:, near] |= slack[:, near] <= WEAK * (terms + floor)
        passive = (self._rivals & form.passive & ~form.equality).any()
        while True:
            (g, lower, upper), self.owners = self.analysis.along(self.step, self._rivals)
            local = RangeData(
                g, np.where(tight[1], lower, -np.inf), np.where(tight[0], upper, np.inf)
            )
            self.local = local.met()
            if self.turns > TURNS or not (passive or (local.lower > local.upper).any()):
                return
            dq, dr = self.analysis.problem.split(self.analysis.problem.push(self.step))
            dr = np.where(self._rivals & (tight.ravel()[form.slot] | form.passive), dr, np.inf)
            if not self._turn(0 * dq, form.conflicts(dr, *form.sample(dq, dr), 1e-9)):
                return

    def _turn(self, on_q: np.ndarray, on_r: np.ndarray) -> bool:
        """Reverse the parameters that push a certificate's sum below zero, if there are any."""
        if not (on_q.any() or on_r.any()):
            return False
        push = self.analysis.problem.pull_back(np.concatenate([on_q, on_r])) * self.step
        self.step, self.turns = (
            np.where(push < -1e-9 * largest(push), -self.step, self.step),
            self.turns + 1,
        )
        return True

    def change(self) -> Polished:
        """A row with a multiplier stays on its limit. One without may leave it."""
        g, lower, upper = self.local
        strong = self.y != 0
        self.side[strong] = np.sign(self.y[strong])
        limit = np.where(self.side > 0, upper, lower)
        change = RangeData(g, np.where(strong, limit, lower), np.where(strong, limit, upper))
        start = Point(np.zeros_like(g), np.zeros_like(limit), self.side)
        bare = start._replace(side=self.side * strong)
        for guess, strategy in ((start, BLOCK_PIVOT), (bare, BLOCK_PIVOT), (start, HOMOTOPY)):
            outcome = polish(self.space, change, guess, strategy, 1e-9, self.system, on_face=True)
            self.system = outcome.system
            if outcome.point or outcome.ray:
                break
        self.side = np.where(strong, self.side, outcome.side)
        return outcome

    def slide(self, ray: Ray) -> None:
        """Move the multipliers along the ray until one is zero, and release its row."""
        form, side = self.form, self.side
        signs = side * (self.local.lower != self.local.upper)
        firm = ray.y * (np.abs(ray.y) > NEGLIGIBLE * largest(ray.y))
        self.y, released, endless = shift_multipliers(*row_parts(self.system, firm), self.y, signs)
        self.y[signs * self.y < 0] = side[released] = 0
        if not released.any():
            z, y = self.space.expand(RangeData(0 * ray.z, *np.zeros((2, form.m))), ray.z, endless)
            self._turn(*form.original(z, y, form.held(np.sign(y), self.owners)))
            self._aim()

    def jump(self) -> bool:
        """Go straight to where the slides would end. False if that does not work.

        Those multipliers are the optimal ones after a short step, on the tight rows alone.
        """
        gradient = self.sample.g + self.space.H @ self.z
        weight = 1 / (JUMP_STEP * typical(gradient))
        *_, guess = working_set(
            self.space, self.local._replace(g=weight * gradient + self.local.g), None
        )
        before = self.z, self.y, self.side, self.system
        self.side = guess.point.side | (self.sample.lower == self.sample.upper)
        self.y = np.where(self.side, guess.point.y / weight, 0)
        self.system = system_for(self.space, self.side, self.system)
        if guess.solved and self.confirm():
            return True
        self.z, self.y, self.side, self.system = before
        return False

    def confirm(self) -> bool:
        """Remove the rounding that the slides have left. False if the point is then no optimum."""
        z, y, side, sample = self.z, self.y, self.side, self.sample
        found = self.system.solve(sample.g, targets(sample, side), z, y, lenient=True)
        assert isinstance(found, KKTSolution)
        signed = np.where(sample.lower == sample.upper, 0, side * found.y)
        self.z, self.y = found.z, np.where((signed < 0) | (y == 0), 0, found.y)
        self._drop_negligible(found.pulls)
        moved = largest(found.z - z) > NEGLIGIBLE * largest(z) + WEAK
        return not moved and signed.min() >= -NEGLIGIBLE * largest(y) - WEAK
