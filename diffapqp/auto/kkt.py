"""The QP with some rows held at given values: one factorisation, then iterative refinement.

Held rows are often dependent and H singular, so the factor is of a shifted matrix. Refining against
the true one removes that error, and leaves what is not unique where it started.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.linalg import lapack

from ..kernel.check import FLOOR
from ..problem.matrices import TINY, Entries, Matrix, diagonal, largest
from .elimination import ReducedSpace

Linear = Callable[[np.ndarray], np.ndarray]

SHIFTS = (1e-9, 1e-13, 1e-18)  # from the most stable to the most faithful
ROUNDING = 4e-16
CONVERGED = 1e-13


class Ray(NamedTuple):
    """Why held rows have no optimum: the cost falls along z, or y adds them up to 0 < 0."""

    z: np.ndarray
    y: np.ndarray


class KKTSolution(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    pulls: np.ndarray  # for each variable, the sizes of the terms that should balance on it
    converged: bool


class KKTSystem:
    """Kw = rhs for w = (the free variables, the multipliers of held rows other than bounds)."""

    def __init__(self, space: ReducedSpace, side: np.ndarray) -> None:
        self.space, self.held = space, side != 0
        self.fixed = (self.held & space.bounds).nonzero()[0]
        self.general = (self.held & ~space.bounds).nonzero()[0]
        self.free = (space.kept & ~self.held[: space.n]).nonzero()[0]
        self.rows = space.take(self.general)
        k, size = len(self.free), len(self.free) + len(self.general)
        top = Entries.of(space.triangle, self.free).within(self.free, space.n)
        bottom = self.rows.within(self.free, space.n)
        index, self._diagonal = np.arange(size), np.zeros(size)
        self._diagonal[:k] = space.curvature[self.free]
        self._signs = np.where(index < k, 1.0, -1.0)
        row = np.concatenate([top.row, k + bottom.row])
        column, value = (np.concatenate(pair) for pair in zip(top[1:], bottom[1:], strict=True))
        self._lower = Entries(row, column, value)
        place = tuple(np.concatenate([*ends, index]) for ends in ((row, column), (column, row)))
        value = np.concatenate([value, value, self._diagonal])
        self._dense = size * size < 10_000 + 10 * len(value)
        if self._dense:
            self._K: Matrix = np.zeros((size, size))
            self._K[place] = value
            self._sizes = np.abs(self._K)
        else:
            self._K = sp.coo_array((value, place), (size, size))
            self._sizes = copy(self._K)
            self._sizes.data = np.abs(value)
        self.entries, self._level = len(value) + len(self.rows.row), 0
        self._inverse = self._factorise()

    def _factorise(self) -> Linear:
        shift = SHIFTS[self._level] * self._signs
        if not len(shift):
            return np.copy
        if self._dense:
            lu, order, _ = lapack.dgetrf((self._K + np.diag(shift)).T, overwrite_a=True)
            return lambda rhs: lapack.dgetrs(lu, order, rhs)[0]
        try:
            if self._level:
                return sla.splu(sp.csc_matrix(self._K + diagonal(shift))).solve
            # LDL is much quicker than LU, but it does not pivot and needs a larger shift.
            index = np.arange(len(shift))
            ends = np.searchsorted(self._lower.row, index, "right")
            last = (index, index, self._diagonal + 10 * shift)
            triangle = Entries(
                *(np.insert(a, ends, b) for a, b in zip(self._lower, last, strict=True))
            )
            upper = sp.csc_matrix(triangle.compressed(len(index)), self._K.shape)
            return qdldl.Solver(upper, upper=True).solve
        except RuntimeError:  # a zero pivot: refinement then stalls, and the next shift is tried
            return np.zeros_like

    def solve(
        self, g: np.ndarray, target: np.ndarray, z: np.ndarray, y: np.ndarray, lenient: bool = False
    ) -> KKTSolution | Ray:
        """The optimum nearest to (z, y). If there is none, `lenient` drops the part that is why."""
        space, k = self.space, len(self.free)
        placed = np.zeros(space.n)
        placed[self.fixed] = target[self.fixed]
        taken, terms = self.rows.times(placed, len(self.general))
        rhs = np.concatenate([-(g + space.H @ placed)[self.free], target[self.general] - taken])
        data = np.concatenate([np.abs(g[self.free]), terms]) + np.abs(rhs)
        start = np.concatenate([z[self.free], y[self.general]])
        dropped = 0
        while True:
            w, residual, error = self._refine(rhs, data, start)
            if error <= CONVERGED:
                break
            null = self._null(residual) if dropped < 3 else None
            if null is not None and not lenient:
                return self._ray(null)
            if null is not None:
                left = rhs - self._K @ w
                for part in (slice(k), slice(k, None)):
                    left[part] *= null[part].any()
                rhs, data, dropped = rhs - left, data + np.abs(left), dropped + 1
            elif self._level + 1 < len(SHIFTS):
                self._level += 1
                self._inverse = self._factorise()
            else:
                break
        y = np.zeros(space.m)
        placed[self.free], y[self.general] = w[:k], w[k:]
        pull, pulls = self.rows.back(w[k:], space.n)
        Hz = space.H @ placed
        y[self.fixed] = -(Hz + g + pull)[self.fixed]
        return KKTSolution(placed, y, pulls + np.abs(g) + np.abs(Hz), bool(error <= CONVERGED))

    def _refine(
        self, rhs: np.ndarray, data: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Until each equation is met to the rounding of its own terms, or nothing improves."""
        w = w + self._inverse(rhs - self._K @ w)
        least_error = least_size = np.inf
        # An equation whose terms all belong at zero is judged against the others' data.
        least = np.min(data, where=data > 0, initial=np.inf)

        def faults(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            residual, terms = rhs - self._K @ w, data + self._sizes @ np.abs(w)
            return residual, np.abs(residual) / (
                terms + (min(1e-10 * largest(terms), least) + TINY)
            )

        while True:
            residual, errors = faults(w)
            # Correcting mere rounding would spread it from the large terms to the small.
            residual[errors <= ROUNDING] = 0
            error, size = largest(errors), largest(residual)
            if error <= 4 * ROUNDING or not (error < 0.3 * least_error or size < 0.3 * least_size):
                break
            least_error, least_size = min(error, least_error), min(size, least_size)
            w += self._inverse(residual)
        residual[errors <= CONVERGED / 10] = 0
        # All that is left may be the rounding of unknowns that belong at zero.
        quiet = without_noise(w, data, self._sizes.__matmul__)
        if error > CONVERGED and quiet is not w:
            error = min(error, largest(faults(quiet)[1]))
        # As in the check, a row may be missed by the rounding of the largest variable.
        k = len(self.free)
        if error > CONVERGED and largest(errors[:k]) <= CONVERGED:
            terms = (data + self._sizes @ np.abs(w))[k:] + FLOOR * largest(w[:k]) + TINY
            error = min(error, largest(residual[k:] / terms))
        return quiet, residual, error

    def _null(self, residual: np.ndarray) -> np.ndarray | None:
        """The null vector of K that keeps a residual from shrinking, if that is the cause."""
        k, w = len(self.free), self._inverse(residual)
        size = largest(w)
        for _ in range(4):
            w -= self._inverse(self._K @ w)
            if not largest(w) > 1e-3 * size:
                break
            primal = np.where(self._signs > 0, w, 0)
            if max(largest(self._K @ primal), largest(self._K @ (w - primal))) <= 1e-14 * largest(
                w
            ):
                w[np.abs(w) < 1e-12 * largest(w)] = 0
                # Rounding stirs null vectors in that do nothing about the residual.
                for part in (slice(k), slice(k, None)):
                    w[part] *= w[part] @ (residual * self._signs)[part] > 0
                return w / largest(w) if w.any() else None
        return None

    def _ray(self, w: np.ndarray) -> Ray:
        z, y, k = np.zeros(self.space.n), np.zeros(self.space.m), len(self.free)
        z[self.free], y[self.general] = w[:k], w[k:]
        pull, pulls = (part[self.fixed] for part in self.rows.back(w[k:], len(z)))
        y[self.fixed] = -pull * (np.abs(pull) > 1e-12 * pulls)
        return Ray(z, y)


def system_for(space: ReducedSpace, side: np.ndarray, known: KKTSystem | None) -> KKTSystem:
    """The system of these rows, which is `known` if that holds the same ones."""
    return known if known and np.array_equal(known.held, side != 0) else KKTSystem(space, side)


def without_noise(
    w: np.ndarray, data: np.ndarray, sizes: Linear, share: float = 1e-13
) -> np.ndarray:
    """Sets to zero the unknowns of a symmetric system that are only rounding.

    Being small is not enough, since a model may mix sizes. An unknown is real if it has a `share`
    in an equation that holds data, or that holds another unknown which is real.
    """
    size = np.abs(w)
    doubtful = (size < 1e-9 * max(largest(w), largest(data))) & (size > 0)
    if not doubtful.any():
        return w
    terms = data + sizes(size) + TINY
    while True:
        solid = data + sizes(size * ~doubtful) > share * terms
        real = doubtful & (size * sizes(solid / terms) > share)
        if not real.any():
            return w * ~doubtful
        doubtful &= ~real
