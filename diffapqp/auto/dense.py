"""The route for problems that are small or full: the whole batch in a few dense array operations.

Every equality is solved once, z = Tw + Sb, in coordinates whose curvature is either 1 or 0.
"""

from __future__ import annotations

from typing import Any

import daqp
import numpy as np
import scipy.linalg as la

from ..matrices import TINY, largest
from ..operators import Operator
from .form import Form, Point, Sample
from .interior import classify, interior_point, within_reach

CURVED, FLAT = 1e-8, 1e-14  # curvature between these shares of the largest is neither
NOISE = 1e-13
CHUNK = 2_000_000  # entries of the held rows that are gathered at once
AMPLIFICATION = 1e7  # beyond this, held rows are too near dependence for the Schur complement
BOLD_STEPS = 12
SMALL_CURVED = 120  # coordinates; up to it, DAQP's single steps are the quickest
SMALL_START = 1e7  # operations to factorise a warm start's rows
SMALL_FLAT = 60  # coordinates; above it, DAQP's proximal rounds are slower than an interior point


class IllConditioned(Exception):
    """Whitening would cost too many digits."""


class Dense:
    """Arrays have a leading axis of samples. A reduced Sample has only the rows with limits."""

    def __init__(self, form: Form) -> None:
        self.n, self.m, self.equalities = form.n, form.m, form.equalities
        Q, R, order = la.qr(form.C[form.equalities].toarray().T, pivoting=True)
        pivots = np.abs(R.diagonal())
        rank = int((pivots > 1e-12 * largest(pivots)).sum())
        self.H = Operator(form.H)
        curvature, axes = la.eigh(Q[:, rank:].T @ self.H(Q[:, rank:].T).T)
        top = largest(form.H.data)
        curved = curvature > CURVED * top
        if (~curved & (curvature > FLAT * form.n * top)).any() or (pivots[:rank] < 1e-6).any():
            raise IllConditioned
        self.curved, self.k = int(curved.sum()), len(curved)
        T = Q[:, rank:] @ (axes / np.sqrt(np.where(curved, curvature, 1)))[:, ::-1]
        self.equalities = form.equalities[order[:rank]]  # the others follow from these
        self.T, self.S = (
            Operator(T),
            Operator(la.solve_triangular(R[:rank, :rank], Q[:, :rank].T).T),
        )
        rows = np.flatnonzero(form.limited)
        C = form.C[rows] @ T
        norms = np.linalg.norm(C, axis=1)
        moves = norms > 1e-12 * (abs(form.C[rows]) @ np.linalg.norm(T, axis=1)) + 1e-14
        self.rows, self.norms = rows[moves], norms[moves]
        self.C = np.ascontiguousarray(C[moves] / self.norms[:, None])
        self.original = Operator(form.C[self.rows])
        self.hessian = np.diag((np.arange(self.k) < self.curved).astype(float))
        self.route = "dual-active-set"
        if self.curved < self.k and self.k > SMALL_FLAT:
            self.route = "interior-point"

    def restrict(self, sample: Sample) -> Sample:
        g, lower, upper = sample.g, sample.lower[:, self.rows], sample.upper[:, self.rows]
        if len(self.equalities):
            origin = self.S(sample.upper[:, self.equalities])
            shift = self.original(origin)
            g, lower, upper = g + self.H(origin), lower - shift, upper - shift
        return Sample(self.T.back(g), lower / self.norms, upper / self.norms)

    def expand(self, sample: Sample, reduced: Point) -> Point:
        """The Form's point, where `sample` is the Form's too."""
        z, pulls = self.T(reduced.z), reduced.y / self.norms
        y, side = np.zeros((len(z), self.m)), np.zeros((len(z), self.m), np.int8)
        y[:, self.rows], side[:, self.rows] = pulls, reduced.side
        if len(self.equalities):
            z += self.S(sample.upper[:, self.equalities])
            y[:, self.equalities] = -self.S.back(self.H(z) + sample.g + self.original.back(pulls))
        return Point(z, y, side)

    def on_rows(self, g: np.ndarray, target: np.ndarray, side: np.ndarray) -> Point:
        """The optimum with the rows of `side` held at their targets; NaN if they are dependent."""
        held = side != 0
        counts = held.sum(axis=1)
        width, r = int(counts.max(initial=0)), self.curved
        w, y = np.zeros_like(g), np.zeros(side.shape)
        share = max(CHUNK // ((width + self.k - r) * self.k + 1), 1)
        for first in range(0, len(g), share):
            part = slice(first, first + share)
            index = np.argsort(~held[part], axis=1, kind="stable")[:, :width]
            used = np.arange(width) < counts[part, None]
            rows = self.C[index] * used[..., None]
            goals = np.where(used, np.take_along_axis(target[part], index, 1), 0)
            w[part], pulls = _stationary(rows, r, used, g[part], goals)
            np.put_along_axis(y[part], index, pulls, 1)
        return Point(w, y, side)

    def solve(
        self, sample: Sample, starts: np.ndarray, warm: np.ndarray, guesser: Guesser
    ) -> tuple[Point, np.ndarray]:
        """Candidates for the Form's optima, and the iterations that they took."""
        reduced = self.restrict(within_reach(sample))
        side = starts[:, self.rows]
        side[np.isinf(np.where(side > 0, reduced.upper, reduced.lower))] = 0
        if self.curved < self.k:
            point, iterations = self._solve_flat(reduced, side, warm, guesser)
        elif self.k > SMALL_CURVED:
            point, iterations = self._solve_large(reduced, side, guesser)
        else:
            point, iterations = guesser.guess(reduced, side)
        z, y, side = self.expand(sample, point)
        for part in (z, y):
            part[np.abs(part) < NOISE * np.maximum(largest(part), 1e-2)[:, None]] = 0
        bounds = side[:, : self.n]
        np.copyto(z, sample.upper[:, : self.n], where=bounds > 0)
        np.copyto(z, sample.lower[:, : self.n], where=bounds < 0)
        return Point(z, y, side), iterations

    def _solve_large(
        self, sample: Sample, start: np.ndarray, guesser: Guesser
    ) -> tuple[Point, np.ndarray]:
        """Correct every wrong row at once, where DAQP would take them one by one.

        That fails if nearly as many rows are held as there are coordinates, or if it cycles.
        """
        point = Point(np.zeros_like(sample.g), np.zeros(start.shape), start.copy())
        iterations, stale = np.zeros(len(start), int), np.ones(len(start), bool)
        # DAQP soon takes in a small warm start, and then has few steps left.
        held = np.count_nonzero(start, axis=1)
        going = ((held == 0) | (held * held * self.k > SMALL_START)).nonzero()[0]
        for _ in range(BOLD_STEPS):
            going = going[np.count_nonzero(point.side[going], axis=1) < 0.8 * self.k]
            if not len(going):
                break
            (g, lower, upper), side = (part[going] for part in sample), point.side[going]
            w, y, _ = self.on_rows(g, np.where(side > 0, upper, lower), side)
            value, reach = w @ self.C.T, 1e-12 * largest(w)[:, None]
            beyond = (value > upper + reach).astype(np.int8) - (value < lower - reach)
            new = np.where(side, side * (side * y >= 0), beyond)
            point.z[going], point.y[going], point.side[going] = w, y, new
            iterations[going] += 1
            finite, changed = np.isfinite(reach[:, 0]), (new != side).any(axis=1)
            stale[going], going = changed | ~finite, going[changed & finite]
        if stale.any():
            guess, steps = guesser.guess(Sample(*(part[stale] for part in sample)), start[stale])
            point.z[stale], point.y[stale], point.side[stale] = guess
            iterations[stale] += steps
        return point, iterations

    def _solve_flat(
        self, sample: Sample, side: np.ndarray, warm: np.ndarray, guesser: Guesser
    ) -> tuple[Point, np.ndarray]:
        """Without curvature a guess is slow and inexact, so the last active sets come first."""
        point = Point(np.full_like(sample.g, np.nan), np.zeros(side.shape), side)
        iterations = warm.astype(int)

        def hold(which: np.ndarray) -> None:
            target = np.where(side[which] > 0, sample.upper[which], sample.lower[which])
            point.z[which], point.y[which], _ = self.on_rows(sample.g[which], target, side[which])

        hold(warm)
        value = point.z @ self.C.T
        fault = np.maximum(np.maximum(value - sample.upper, sample.lower - value), -side * point.y)
        stale = ~(fault.max(axis=1, initial=0) <= 1e-12 * largest(point.z))
        if stale.any():
            guess, steps = guesser.guess(Sample(*(part[stale] for part in sample)), side[stale])
            side[stale] = guess.side
            iterations[stale] += steps
            hold(stale)
            lost = np.isnan(point.z[stale]).any(axis=1)
            which = stale.nonzero()[0][lost]
            point.z[which], point.y[which] = guess.z[lost], guess.y[lost]
        return point, iterations

    def linear(self, g: np.ndarray, target: np.ndarray, side: np.ndarray) -> Point:
        """`on_rows` in the Form's coordinates."""
        sample = Sample(g, target, target)
        reduced = self.restrict(sample)
        return self.expand(sample, self.on_rows(reduced.g, reduced.upper, side[:, self.rows]))


def _stationary(
    rows: np.ndarray, curved: int, used: np.ndarray, g: np.ndarray, goals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each sample's KKT system, with the curved coordinates taken out by hand."""
    count, width, k = rows.shape
    bent, flat = rows[..., :curved], rows[..., curved:]
    if not curved and width == k and used.all():  # a vertex, at a quarter of the work
        if k < SMALL_FLAT:
            return _solve(rows, goals), _solve(rows.mT, -g)
        factors = [la.lapack.dgetrf(square.T)[:2] for square in rows]

        def divide(rhs: np.ndarray, transposed: int) -> np.ndarray:
            pairs = zip(factors, _probed(rhs), strict=True)
            return _unless_singular(
                np.array([la.lapack.dgetrs(*lu, b, transposed)[0] for lu, b in pairs])
            )

        return divide(goals, 1), divide(-g, 0)
    matrix = bent @ bent.mT
    matrix.reshape(count, -1)[:, :: width + 1] += ~used
    rhs = -goals - (bent @ g[:, :curved, None])[..., 0]
    if curved < k:
        matrix = np.block([[matrix, -flat], [-flat.mT, np.zeros((count, k - curved, k - curved))]])
        rhs = np.concatenate([rhs, g[:, curved:]], axis=1)
    found = _solve(matrix, rhs)
    y = found[:, :width]
    return np.concatenate([-g[:, :curved] - (y[:, None] @ bent)[:, 0], found[:, width:]], axis=1), y


def _solve(matrices: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    rhs = _probed(rhs)
    try:
        found = np.linalg.solve(matrices, rhs)
    except np.linalg.LinAlgError:  # one singular matrix must not cost the others their solutions
        regular = np.linalg.slogdet(matrices).sign != 0
        found = np.full(rhs.shape, np.nan)
        found[regular] = np.linalg.solve(matrices[regular], rhs[regular])
    return _unless_singular(found)


def _probed(rhs: np.ndarray) -> np.ndarray:
    """With a second, generic column. The real one may hide that the rows depend on each other."""
    both = np.empty((*rhs.shape, 2))
    both[..., 0], both[..., 1] = rhs, np.sin(np.arange(1, rhs.shape[-1] + 1) ** 2)
    return both


def _unless_singular(found: np.ndarray) -> np.ndarray:
    return np.where(largest(found[..., 1])[:, None] <= AMPLIFICATION, found[..., 0], np.nan)


class Guesser:
    """One worker's solver for reduced samples. It keeps DAQP's workspace if asked to."""

    def __init__(self, dense: Dense, keep: bool) -> None:
        self.dense, self.keep = dense, keep
        self._model: Any = None

    def guess(self, sample: Sample, side: np.ndarray) -> tuple[Point, np.ndarray]:
        dense, g = self.dense, sample.g
        if not dense.C.size:
            return Point(-g * dense.hessian.diagonal(), np.zeros(side.shape), side), np.ones(
                len(g), int
            )
        if dense.route == "dual-active-set":
            return self._dual_active_set(sample, side)
        point, iterations = Point(np.zeros_like(g), np.zeros(side.shape), 0 * side), []
        for i, one in enumerate(map(Sample._make, zip(*sample, strict=True))):
            w, y, _, steps, _ = interior_point(
                dense.hessian.T, lambda rows: np.asfortranarray(dense.C[rows]), one
            )
            point.z[i], point.y[i] = w, y
            point.side[i] = classify(one, dense.C @ w, y, one.g + dense.hessian @ w, w)
            iterations.append(steps)
        return point, np.array(iterations)

    def _dual_active_set(self, sample: Sample, side: np.ndarray) -> tuple[Point, np.ndarray]:
        # DAQP's tolerances are absolute, so each sample is scaled to a solution of about unit size.
        forcing = np.maximum(sample.lower, -sample.upper).max(axis=1)
        size = np.maximum(np.maximum(largest(sample.g), forcing), TINY)[:, None]
        g, lower, upper = (np.ascontiguousarray((part / size).clip(-1e30, 1e30)) for part in sample)
        sense = np.array([0, 1, 3], np.intc)[side].copy(order="C")
        w, y, iterations = [], [], []
        model = self._model
        for f, u, l, s in zip(g, upper, lower, sense, strict=True):
            if model is None:
                model = self._workspace(f, u, l)
            model.update(None, f, None, u, l, s)
            found, _, code, info = model.solve()
            w.append(found if code > 0 else np.nan * f)
            y.append(info["lam"])
            iterations.append(info["iterations"])
            if code <= 0 or not self.keep:
                model = None
        self._model = model
        pulls = size * np.array(y)
        return Point(size * np.array(w), pulls, np.sign(pulls).astype(np.int8)), np.array(
            iterations
        )

    def _workspace(self, f: np.ndarray, u: np.ndarray, l: np.ndarray) -> Any:
        """Set up on limits that are surely feasible, since DAQP refuses any others."""
        dense, model = self.dense, daqp.Model()
        model.settings = {"primal_tol": 1e-12, "iter_limit": 20 * (dense.k + 10)}
        model.setup(dense.hessian, f, dense.C, np.ones_like(u), -np.ones_like(l))
        return model
