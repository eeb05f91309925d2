"""A QP's optimum to rounding error: a tight solve, polished on its active rows, then verified."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp
from scipy.sparse.linalg import splu

__all__ = ["KKT", "QP", "NoReferenceError", "Optimum", "equilibrate", "find_optimum"]

# Bounds on the relative KKT error: of a polished point, and of one that only gives the objective.
POLISHED = 1e-10
SOLVED = 1e-7
# A scaled slack or multiplier below this counts as zero.
ZERO = 1e-9
REGULARIZATION = 1e-9
REFINEMENTS = 40
POLISH_ROUNDS = 8
# With a larger share of non-zeros than this, dense algebra is the faster.
DENSE_SHARE = 0.1


class NoReferenceError(RuntimeError):
    """An exact answer or gradient could not be established. The message says why."""


@dataclass(frozen=True)
class QP:
    """Minimise ½ zᵀPz + qᵀz with Cz = h in the first `n_eq` rows, and Cz ≤ h below."""

    P: sp.csc_array
    q: np.ndarray
    C: sp.csr_array
    h: np.ndarray
    n_eq: int

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.h)) < self.n_eq

    @cached_property
    def _magnitudes(self) -> sp.csr_array:
        return abs(self.C)

    def slack(self, z: np.ndarray) -> np.ndarray:
        """Each row's slack, relative to the terms that it is the difference of."""
        return (self.h - self.C @ z) / np.maximum(1.0, self._magnitudes @ abs(z))

    def error(self, z: np.ndarray, y: np.ndarray) -> float:
        """The largest relative violation of the KKT conditions. NaN for a NaN point."""
        slack, Pz = self.slack(z), self.P @ z
        terms = np.maximum(1.0, abs(Pz) + self._magnitudes.T @ abs(y))
        errors = (
            np.where(self.is_equality, abs(slack), -slack),
            -y[self.n_eq :],
            abs(Pz + self.q + self.C.T @ y) / terms,
            [abs(y @ (self.h - self.C @ z)) / max(1.0, z @ Pz, abs(self.q) @ abs(z))],
        )
        return float(np.max(np.concatenate(errors)))


class KKT:
    """The matrix [P Cᵀ; C 0] on some rows. It may be singular: rows can depend on each other."""

    def __init__(self, qp: QP, rows: np.ndarray) -> None:
        self.rows, self._n = rows, len(qp.q)
        C = qp.C[rows]
        self._matrix = sp.block_array([[qp.P, C.T], [C, None]], format="csc")
        shift = REGULARIZATION * np.r_[np.ones(self._n), -np.ones(C.shape[0])]
        self._factors = splu(sp.csc_array(self._matrix + sp.diags_array(shift)))

    def solve(
        self, top: np.ndarray, bottom: np.ndarray, z: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The solution nearest (z, y), and its relative residual. `bottom` and y cover all rows.

        Refining against the true matrix removes the regularisation's error, and leaves the
        start's part in the null space as it is.
        """
        right, point = np.r_[top, bottom[self.rows]], np.r_[z, y[self.rows]]
        scale = max(abs(right).max(), abs(point).max(), np.finfo(float).tiny)
        residual = right - self._matrix @ point
        for _ in range(REFINEMENTS):
            stepped = point + self._factors.solve(residual)
            left = right - self._matrix @ stepped
            if not np.linalg.norm(left) < 0.95 * np.linalg.norm(residual):
                break
            point, residual = stepped, left
        y = np.zeros(len(self.rows))
        y[self.rows] = point[self._n :]
        return point[: self._n], y, float(abs(residual).max() / scale)


@dataclass(frozen=True)
class Optimum:
    """A verified primal and dual point. `kkt` is None where the active rows stayed in doubt."""

    z: np.ndarray
    y: np.ndarray
    # On the equalities and the rows with a positive multiplier.
    kkt: KKT | None = None


def equilibrate(C: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors that bring the largest entry of each near 1 (Ruiz's method)."""
    entries = sp.coo_array(abs(C))
    factors = np.ones(C.shape[0]), np.ones(C.shape[1])
    for step in range(9):
        # Rows go first and in full, so that the units that a row is written in have no effect.
        axis, power = step % 2, 1.0 if step in (0, 8) else 0.5
        largest = np.zeros(C.shape[axis])
        scaled = entries.data * factors[0][entries.row] * factors[1][entries.col]
        np.maximum.at(largest, entries.coords[axis], scaled)
        factors[axis][largest > 0] /= largest[largest > 0] ** power
    return factors


def _piqp(qp: QP, tolerance: float) -> tuple[np.ndarray, np.ndarray, str]:
    n = len(qp.q)
    is_dense = qp.P.nnz + qp.C.nnz > DENSE_SHARE * n * (n + len(qp.h))
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    settings.max_iter = 100
    P, A, G = (
        matrix.toarray(order="F") if is_dense else sp.csc_matrix(matrix)
        for matrix in (qp.P, qp.C[: qp.n_eq], qp.C[qp.n_eq :])
    )
    solver.setup(P, qp.q, A, qp.h[: qp.n_eq], G, h_u=qp.h[qp.n_eq :])
    status = solver.solve()
    result = solver.result
    return np.array(result.x), np.r_[result.y, result.z_u], f"PIQP: {status.name}"


def _clarabel(qp: QP, tolerance: float) -> tuple[np.ndarray, np.ndarray, str]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(qp.n_eq), clarabel.NonnegativeConeT(len(qp.h) - qp.n_eq)]
    P, C = sp.csc_matrix(sp.triu(qp.P)), sp.csc_matrix(qp.C)
    result = clarabel.DefaultSolver(P, qp.q, C, qp.h, cones, settings).solve()
    return np.array(result.x), np.array(result.z), f"Clarabel: {result.status}"


# Cheapest first. The tighter a solve, the more plainly its multipliers tell the active rows.
_ATTEMPTS = ((_piqp, 1e-10), (_piqp, 1e-13), (_clarabel, 1e-12))


def _polish(qp: QP, z: np.ndarray, y: np.ndarray) -> Optimum | None:
    """Solve exactly on the rows that look active, and correct that guess until it holds."""
    rows = qp.is_equality | (y > qp.h - qp.C @ z)
    for _ in range(POLISH_ROUNDS):
        kkt = KKT(qp, rows)
        exact_z, exact_y, _ = kkt.solve(-qp.q, qp.h, z, y)
        if qp.error(exact_z, exact_y) <= POLISHED:
            firm = qp.is_equality | (exact_y > ZERO)
            return Optimum(exact_z, exact_y, kkt if (firm == rows).all() else KKT(qp, firm))
        keep = np.where(rows, exact_y > -POLISHED, qp.slack(exact_z) < -POLISHED)
        corrected = qp.is_equality | keep
        if (corrected == rows).all():
            break
        rows = corrected
    return None


def find_optimum(qp: QP) -> Optimum:
    """No solver's status is believed: a point counts only if it passes the KKT conditions."""
    rough, statuses = [], []
    for solver, tolerance in _ATTEMPTS:
        z, y, status = solver(qp, tolerance)
        error = qp.error(z, y)
        statuses.append(status)
        if error < 1e-3 and (polished := _polish(qp, z, y)):
            return polished
        if error <= SOLVED:
            rough.append((error, Optimum(z, y)))
    if not rough:
        raise NoReferenceError(f"no tight solve met the KKT conditions ({'; '.join(statuses[1:])})")
    return min(rough, key=lambda each: each[0])[1]
