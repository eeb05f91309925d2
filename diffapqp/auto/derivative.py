"""The exact derivative of a batch of solutions.

On one piece, (x, y) solves K(x, y) = (−q, r) with the active rows' KKT matrix K. That is symmetric,
so the forward and the backward mode are both the same QP again, with other data.
"""

from __future__ import annotations

import numpy as np

from ..matrices import TINY, largest
from .analysis import Analysis
from .form import Sample
from .kinks import WEAK, Piece, as_held, piece
from .kkt import Solution
from .solver import TOLERANCE, Finish, search


class Derivative:
    """`exact` marks the answers that are `auto`'s own. Others are first made exact, unless the
    rows that they hold are `imposed`."""

    def __init__(
        self,
        analysis: Analysis,
        data: tuple[np.ndarray, np.ndarray],
        x: np.ndarray,
        y: np.ndarray,
        held: np.ndarray,
        exact: np.ndarray,
        imposed: bool,
        finishes: dict[int, Finish],
    ) -> None:
        self.analysis, self.x, self.y, self.held = analysis, x, y, held
        self.q, self.r = data
        self.exact, self.imposed, self._finishes = exact, imposed, finishes
        self._pieces: dict[int, Piece] = {}
        self.smooth = np.zeros(len(x), bool)  # where the dense route's held rows are the piece's
        if analysis.dense and not imposed:
            self._side = analysis.form.side(held)
            self.smooth = exact & self._smooth()

    def _smooth(self) -> np.ndarray:
        """Whether the held rows stay optimal along the step, checked where a doubt could arise."""
        analysis, held = self.analysis, self.held
        dense, check, units = analysis.dense, analysis.check, analysis.scaling
        assert dense is not None
        slack, z = (self.r - check.M(self.x)) / units.r, self.x / units.x
        # No row's terms can add up to more than n times the largest variable.
        tight = ~held & ~check.equality & (slack <= WEAK * z.shape[1] * largest(z)[:, None])
        pulls = self.y / units.y
        weak = held & ~check.equality & (pulls <= WEAK * largest(pulls)[:, None])
        # Without curvature the optimum is surely unique only on a vertex.
        determined = (np.count_nonzero(self._side[:, dense.rows], axis=1) == dense.k) | (
            dense.curved == dense.k
        )
        smooth = ~(tight | weak).any(axis=1) & determined
        if len(doubted := (~smooth).nonzero()[0]):
            dq, dr, _ = analysis.apqp.push(analysis.step)
            dx, dy = self._in_bulk(doubted, np.tile(-dq, (len(doubted), 1)), dr)
            opening, pulling = (dr - check.M(dx)) / units.r, dy / units.y
            noise = -1e-11 * (largest(dx / units.x) + largest(dq / units.q) + TINY)[:, None]
            wrong = tight[doubted] & (opening < noise) | weak[doubted] & (pulling < noise)
            smooth[doubted] = ~wrong.any(axis=1) & np.isfinite(noise[:, 0] + dy.sum(axis=1))
        return smooth

    def _in_bulk(self, samples: np.ndarray, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, ...]:
        form, dense, held = self.analysis.form, self.analysis.dense, self.held[samples]
        assert dense is not None
        z, y, _ = dense.linear(-u / form.scaling.q, form.targets(v, held), self._side[samples])
        return form.original(z, y, held)

    def solve(self, samples: np.ndarray, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, ...]:
        """K⁻¹(u, v) in its two parts, a row for each of `samples`; and where that is sure."""
        x, y, sure = np.full(u.shape, np.nan), np.zeros(v.shape), np.ones(len(u), bool)
        if (bulk := self.smooth[samples]).all():
            x, y = self._in_bulk(samples, u, v)
        elif bulk.any():
            x[bulk], y[bulk] = self._in_bulk(samples[bulk], u[bulk], v[bulk])
        form = self.analysis.form
        for i in np.isnan(x[:, 0] + y.sum(axis=1)).nonzero()[0]:
            system, _, held, sure[i] = self.piece(samples[i])
            target = form.targets(v[i], held)
            whole = Sample(-u[i] / form.scaling.q, target, target)
            g, _, target = system.space.restrict(whole)
            found = system.solve(g, target, np.zeros(form.n), np.zeros(form.m), lenient=True)
            assert isinstance(found, Solution)
            x[i], y[i] = form.original(*system.space.expand(whole, found.z, found.y), held)
            sure[i] &= found.converged or not np.isfinite(x[i]).all()
        return x, y, sure

    def piece(self, i: int) -> Piece:
        if i not in self._pieces:
            self._pieces[i] = self._find(i)
        return self._pieces[i]

    def on_piece(self, i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sample i's x, y and held rows. Of several optima, it is the one that its piece has."""
        form, (system, point, held, _) = self.analysis.form, self.piece(i)
        whole = form.sample(self.q[i], self.r[i])[0]
        return *form.original(
            *system.space.expand(whole, point.z * system.space.kept, point.y), held
        ), held

    def _find(self, i: int) -> Piece:
        analysis, form = self.analysis, self.analysis.form
        data, point = (self.q[i], self.r[i]), form.point(self.x[i], self.y[i], self.held[i])
        exact, finish = self.exact[i], self._finishes.get(i)
        if not exact and not self.imposed:
            answer = search(analysis, *data, point, TOLERANCE)
            if exact := answer.status == "optimal":
                finish = answer.finish
                point = form.point(*map(np.asarray, (answer.x, answer.y, answer.held)))
        if exact and not self.imposed:
            return piece(analysis, *data, point, finish)
        return as_held(analysis, *data, point, self.imposed)
