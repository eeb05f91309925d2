"""A QP in its natural units: the conditions that an optimum meets, and their linear system."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

Matrix: TypeAlias = np.ndarray | sp.sparray

# A row such as x ≥ 0 may have no terms to be judged against. Each variable counts as this large.
FLOOR = 1e-3
# Multipliers count for at most this many times the costs, so that diverging ones cannot pass.
DIVERGED = 1e6
REGULARIZATION = 1e-10
REFINEMENTS = 40


@dataclass(frozen=True)
class QP:
    """Minimise ½ zᵀPz + qᵀz with Cz = h in the first `n_eq` rows, and Cz ≤ h below."""

    P: Matrix
    q: np.ndarray
    C: Matrix
    h: np.ndarray
    n_eq: int

    @cached_property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.h)) < self.n_eq

    @cached_property
    def costs(self) -> np.ndarray:
        """About what one unit of each variable costs."""
        return abs(self.q) + self.P.diagonal()

    @cached_property
    def least_cost(self) -> float:
        return float(self.costs[self.costs > 0].min()) if self.costs.any() else 1.0

    @cached_property
    def _magnitudes(self) -> tuple[Matrix, Matrix]:
        return abs(self.P), abs(self.C)

    def slack(self, z: np.ndarray, floor: float = FLOOR) -> np.ndarray:
        """Each row's slack, relative to that row's own terms."""
        return (self.h - self.C @ z) / np.maximum(floor, self._magnitudes[1] @ abs(z))

    def infeasibility(self, z: np.ndarray, tight: np.ndarray, floor: float = FLOOR) -> float:
        slack = self.slack(z, floor)
        return float(np.where(tight, abs(slack), -slack).max(initial=0.0))

    def relative_multipliers(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each multiplier, relative to the terms of the variables that it acts on."""
        return y * (self._magnitudes[1] @ (1 / self._column_terms(z, y, FLOOR)))

    def error(self, z: np.ndarray, y: np.ndarray) -> float:
        """How far from optimal a point is whose inequalities have y ≥ 0. NaN for a NaN point.

        Each row and each variable is judged against its own terms, so that a large number in one
        place hides nothing in another.
        """
        tight = self.is_equality | (y > 0)
        return float(
            np.maximum(self.infeasibility(z, tight), self._stationarity_error(z, y, FLOOR))
        )

    def interior_error(self, z: np.ndarray, y: np.ndarray) -> float:
        """The same for an interior point, which has a duality gap in place of tight rows."""
        cost = max(z @ (self.P @ z), abs(self.q) @ abs(z), self.least_cost)
        # Row by row, or the rows that are violated would cancel those that are slack.
        gap = abs(y) @ abs(self.h - self.C @ z) / cost
        errors = (
            self.infeasibility(z, self.is_equality, 1.0),
            self._stationarity_error(z, y, 1.0),
            gap,
        )
        return float(np.max(errors))

    def _stationarity_error(self, z: np.ndarray, y: np.ndarray, floor: float) -> float:
        slope = self.P @ z + self.q + self.C.T @ y
        return float((abs(slope) / self._column_terms(z, y, floor)).max())

    def _column_terms(self, z: np.ndarray, y: np.ndarray, floor: float) -> np.ndarray:
        P, C = self._magnitudes
        own = P @ np.maximum(abs(z), floor) + abs(self.q)
        largest = max(own.max(), self.least_cost)
        # A variable with no cost may have no terms either, but for the others' rounding errors.
        borrowed = floor * max(self.least_cost, largest / DIVERGED)
        return np.where(own > 0, own, borrowed) + np.minimum(C.T @ abs(y), DIVERGED * largest)


class KKT:
    """The matrix [P Cᵀ; C 0] on some rows. It may be singular: rows can depend on each other."""

    def __init__(self, qp: QP, rows: np.ndarray) -> None:
        self.rows, self._n = rows, len(qp.q)
        C, curvature = qp.C[rows], qp.P.diagonal()
        n, size = self._n, self._n + C.shape[0]
        # A direction with less curvature than its shift passes for flat, so P's shift is smaller.
        shift = -np.ones(size)
        shift[:n] = np.where(curvature > 0, curvature / 100, min(1.0, qp.least_cost))
        if sp.issparse(C):
            matrix = sp.block_array([[qp.P, C.T], [C, None]], format="csc")
        else:
            matrix = np.zeros((size, size))
            matrix[:n, :n], matrix[n:, :n], matrix[:n, n:] = qp.P, C, C.T
        self._divide = _factorised(matrix, REGULARIZATION * shift)
        # Residuals in extended precision keep a penalty's rounding error out of the small costs.
        self._matrix, self._magnitudes = matrix.astype(np.longdouble), abs(matrix)

    def solve(
        self, top: np.ndarray, bottom: np.ndarray, z: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution nearest (z, y), and its relative residual. `bottom` and y cover all rows.

        Refining against the true matrix removes the regularisation's error, and leaves the
        start's part in the null space as it is. With no solution, z diverges as the cost falls.
        """
        right = np.concatenate([top, bottom[self.rows]])
        point = np.concatenate([z, y[self.rows]]).astype(np.longdouble)
        residual, error = (right - self._matrix @ point).astype(float), np.inf
        for _ in range(REFINEMENTS):
            stepped = point + self._divide(residual)
            left = (right - self._matrix @ stepped).astype(float)
            terms = self._magnitudes @ np.maximum(abs(stepped.astype(float)), FLOOR**2)
            found = (abs(left) / np.maximum(terms + abs(right), np.finfo(float).tiny)).max()
            if not found < 0.95 * error:
                break
            point, residual, error = stepped, left, found
            if error < 1e-17:
                break
        y = np.zeros(len(self.rows))
        y[self.rows] = point[self._n :]
        size = max(abs(right).max(), np.finfo(float).tiny)
        return point[: self._n].astype(float), y, float(abs(residual).max()) / float(size)


def _factorised(matrix: Matrix, shift: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the matrix plus a diagonal shift, which grows if rounding swallows it."""
    if sp.issparse(matrix):
        with suppress(RuntimeError):
            return splu(sp.csc_array(matrix + sp.diags_array(shift))).solve
    else:
        factors, pivots, singular = dgetrf(matrix + np.diag(shift))
        if not singular:
            return lambda right: dgetrs(factors, pivots, right)[0]
    if not abs(shift).min() < 1:
        return lambda right: right * np.nan
    return _factorised(matrix, 1000 * shift)
