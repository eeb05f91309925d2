"""The QP with some rows held at given values: one factorisation, then iterative refinement.

Held rows are often dependent and H singular, so the factor is of a regularised matrix. Refining
against the true one removes that error, and leaves what is not unique where it started.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from ..matrices import Entries, diagonal, largest
from .form import Form

Solve = Callable[[np.ndarray], np.ndarray]


class System:
    """Kw = rhs for w = (free variables, multipliers of the held general rows)."""

    def __init__(self, form: Form, rows: np.ndarray) -> None:
        k = form.H.shape[0]
        self.form = form
        self.fixed = rows[: 0 if form.dense else np.searchsorted(rows, k)]
        self.general = rows[len(self.fixed) :]
        self.free = np.delete(np.arange(k), self.fixed)
        self.factors = self._factorisers()
        self.inverse = self.factors.pop(0)()

    def _factorisers(self) -> list[Callable[[], Solve]]:
        """From fast to careful."""
        raise NotImplementedError

    def multiply(self, w: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _rhs(self, g: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z with the fixed variables in place, and what is left for w to meet."""
        return np.zeros_like(g), np.concatenate([-g, target])

    def solve(
        self, g: np.ndarray, target: np.ndarray, z: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """The solution nearest to (z, y), and whether there is one."""
        held, rhs = self._rhs(g, target)
        w, _, converged = self._refine(rhs, np.concatenate([z[self.free], y[self.general]]))
        return *self._unpack(g, held, w), converged

    def least_squares(self, g: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where there is no solution, the derivative does not exist: leave that part out."""
        held, rhs = self._rhs(g, target)
        w, residual, converged = self._refine(rhs, np.zeros_like(rhs))
        if not converged:
            w = self._refine(rhs - residual, np.zeros_like(rhs))[0]
        return self._unpack(g, held, w)

    def _refine(self, rhs: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        residual = rhs - self.multiply(w)
        size, error = max(largest(rhs), largest(w)), np.inf
        for _ in range(30 if len(rhs) else 0):
            w = w + self.inverse(residual)
            residual = rhs - self.multiply(w)
            error, last = largest(residual), error
            if error <= 1e-15 * size:
                break
            if not error < 0.2 * last:
                # A residual that stands still has no solution. One that creeps has a small pivot.
                if error <= 1e-13 * size or abs(error / last - 1) < 1e-4 or not self.factors:
                    break
                self.inverse = self.factors.pop(0)()
        return w, residual, bool(largest(residual) <= 1e-9 * size)

    def _unpack(self, g: np.ndarray, z: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = np.zeros(self.form.C.shape[0])
        z[self.free], y[self.general] = w[: len(self.free)], w[len(self.free) :]
        return z, y

    def _shift(self, size: float) -> np.ndarray:
        return np.repeat([size, -size], [len(self.free), len(self.general)])


class SparseSystem(System):
    def _factorisers(self) -> list[Callable[[], Solve]]:
        form, index = self.form, np.concatenate([self.free, self.general])
        self._rows, size = Entries.of(form.C, self.general), len(index)
        self._lower = Entries.of(form.triangle, index).within(index, form.C.shape[0])
        arrays = self._lower.compressed(size)
        self._upper, self._on_diagonal = sp.csc_matrix(arrays, (size, size)), arrays[2][1:] - 1
        self._diagonal = self._upper.data[self._on_diagonal]
        return [self._ldl, self._lu] if size else [lambda: np.copy]

    def _ldl(self) -> Solve:
        self._upper.data[self._on_diagonal] += self._shift(1e-8)
        try:
            return qdldl.Solver(self._upper, upper=True).solve
        except RuntimeError:  # a zero pivot: LDL does not pivot, and LU does
            pass
        finally:
            self._upper.data[self._on_diagonal] = self._diagonal
        return self.factors.pop(0)()

    def _lu(self) -> Solve:
        K = self._upper + self._upper.T + diagonal(self._shift(1e-13) - self._diagonal)
        return sla.splu(K.tocsc()).solve

    def multiply(self, w: np.ndarray) -> np.ndarray:
        return self._upper @ w + self._lower.times(w, len(w)) - self._diagonal * w

    def _rhs(self, g: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros_like(g)
        z[self.fixed], target = target[: len(self.fixed)], target[len(self.fixed) :]
        top = -(g + self.form.H @ z)[self.free]
        return z, np.concatenate([top, target - self._rows.times(z, len(target))])

    def _unpack(self, g: np.ndarray, z: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, y = super()._unpack(g, z, w)
        pull = self._rows.transposed_times(y[self.general], len(z))
        y[self.fixed] = -(self.form.H @ z + g + pull)[self.fixed]
        return z, y


class DenseSystem(System):
    def _factorisers(self) -> list[Callable[[], Solve]]:
        self.C = self.form.C[self.general]
        if self.form.whitened:
            return [self._schur, self._lu]
        vertex = not self.form.curvature and 0 < len(self.C) == len(self.free)
        return [self._vertex, self._lu] if vertex else [self._lu]

    def _vertex(self) -> Solve:
        """A linear program's held rows fix z on their own, at an eighth of the work."""
        lu, order, _ = la.lapack.dgetrf(self.C)
        if np.abs(lu.diagonal()).min() <= 1e-8 * largest(lu.diagonal()):
            return self.factors.pop(0)()
        solve, k = partial(la.lu_solve, (lu, order), check_finite=False), len(lu)
        return lambda r: np.concatenate([solve(r[k:]), solve(r[:k], trans=1)])

    def _schur(self) -> Solve:
        C, k = self.C, len(self.free)
        gram = C @ C.T
        gram.flat[:: len(C) + 1] *= 1 + 1e-12
        factor = la.cho_factor(gram, overwrite_a=True, check_finite=False)

        def solve(r: np.ndarray) -> np.ndarray:
            y = la.cho_solve(factor, C @ r[:k] - r[k:], check_finite=False)
            return np.concatenate([r[:k] - C.T @ y, y])

        return solve

    def _lu(self) -> Solve:
        K = np.block([[self.form.H, self.C.T], [self.C, np.zeros((len(self.C),) * 2)]])
        K.flat[:: len(K) + 1] += self._shift(1e-12)
        factor = la.lu_factor(K.T, overwrite_a=True, check_finite=False)
        return partial(la.lu_solve, factor, check_finite=False)

    def multiply(self, w: np.ndarray) -> np.ndarray:
        z, y = w[: len(self.free)], w[len(self.free) :]
        return np.concatenate([self.form.H @ z + self.C.T @ y, self.C @ z])


def factorise(form: Form, rows: np.ndarray) -> System:
    """`rows` are the held rows of C, in order."""
    return DenseSystem(form, rows) if form.dense else SparseSystem(form, rows)
