"""A QP's optimum to rounding error: a tight solve, polished on its active rows, then verified."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bench.measuring.reference.kkt import KKT, QP
from bench.measuring.reference.units import typical

# Bounds on the relative KKT error: of a polished point, and of one that only gives the objective.
POLISHED = 1e-10
SOLVED = 1e-6
# A relative slack or multiplier below this counts as zero.
ZERO = 1e-9
# In natural units, a variable below this is rounding error.
ROUNDING = 1e-14
# Interior-point solvers lose the small numbers beside a bound or a cost that is larger than this.
MAX_MAGNITUDE = 1e4
# With over LARGE variables, a row that couples distant variables is left out until its slack is
# under NEAR of its bound, or it is within NEIGHBOURS links of such a row. After ROW_ROUNDS solves,
# all are put in.
LARGE, NEAR, NEIGHBOURS, ROW_ROUNDS = 20_000, 0.3, 6, 12
# How often polishing may change its active set.
CORRECTIONS = 8
# The active-set method takes at most this many steps, and fewer for a large problem.
STEPS, STEP_ROWS = 200, 20_000


@dataclass(frozen=True)
class Point:
    """A primal and dual point, which is not to be believed unless it is `verified`."""

    z: np.ndarray
    y: np.ndarray
    error: float
    # On the equalities and the rows with a positive multiplier. None while those are in doubt.
    kkt: KKT | None = None

    @property
    def verified(self) -> bool:
        return self.error <= SOLVED


def _piqp(qp: QP, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    is_dense = not sp.issparse(qp.C)
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    convert = np.asfortranarray if is_dense else sp.csc_matrix
    P, A, G = map(convert, (qp.P, qp.C[: qp.n_eq], qp.C[qp.n_eq :]))
    solver.setup(P, qp.q, A, qp.h[: qp.n_eq], G, h_u=qp.h[qp.n_eq :])
    solver.solve()
    result = solver.result
    return np.array(result.x), np.concatenate([result.y, result.z_u])


def _clarabel(qp: QP, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(qp.n_eq), clarabel.NonnegativeConeT(len(qp.h) - qp.n_eq)]
    P, C = sp.csc_matrix(sp.triu(qp.P)), sp.csc_matrix(qp.C)
    result = clarabel.DefaultSolver(P, qp.q, C, qp.h, cones, settings).solve()
    return np.array(result.x), np.array(result.z)


# Cheapest first. The tighter a solve, the more plainly its multipliers tell the active rows.
_ATTEMPTS = (
    (_piqp, 1e-10, MAX_MAGNITUDE),
    (_piqp, 1e-13, MAX_MAGNITUDE**3),
    (_clarabel, 1e-12, MAX_MAGNITUDE),
)


def best_point(qp: QP, start: Point | None = None) -> Point:
    """No solver's status is believed: a point counts only if it passes the KKT conditions."""
    if start and start.kkt and (polished := _polish(qp, start.kkt.rows, start.z, start.y)):
        return polished
    found, feasible, price = [], [], typical(qp.costs)
    for solver, tolerance, limit in _ATTEMPTS:
        h = np.where(qp.is_equality | (qp.h < 0), qp.h, _compressed(qp.h, limit))
        compressed = replace(qp, P=qp.P / price, q=_compressed(qp.q / price, limit), h=h)
        z, y = _with_lazy_rows(solver, compressed, tolerance)
        rows = qp.is_equality | (y > h - qp.C @ z)
        y = price * np.where(qp.is_equality, y, np.maximum(y, 0))
        if qp.infeasibility(z, qp.is_equality, 1.0) < 1e-4:
            if polished := _polish(qp, rows, z, y):
                return polished
            feasible.append((rows, z, y))
        found.append(Point(z, y, np.nan_to_num(qp.interior_error(z, y), nan=np.inf)))
    if start:
        found.append(Point(start.z, start.y, qp.interior_error(start.z, start.y)))
    for guess in feasible:
        if polished := _primal_active_set(qp, *guess):
            return polished
    return min(found, key=lambda point: point.error)


def _with_lazy_rows(
    solver: Callable[[QP, float], tuple[np.ndarray, np.ndarray]], qp: QP, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Constraint generation: leave out the rows that cause fill-in, and add those violated.

    Ramp limits tie a large grid's hours together, which makes the factors dense. Few ever bind.
    """
    if len(qp.q) > LARGE and sp.issparse(qp.C):
        # A row whose variables all meet in some equality adds nothing to the factors.
        pattern = sp.csr_array(qp.C != 0, dtype=int)
        shared = sp.hstack([pattern @ pattern[: qp.n_eq].T, np.ones((len(qp.h), 1))])
        far = shared.max(axis=1).toarray() < pattern.sum(axis=1)
        rows = ~far
        for _ in range(ROW_ROUNDS):
            y = np.zeros(len(qp.h))
            z, y[rows] = solver(replace(qp, C=qp.C[rows], h=qp.h[rows]), tolerance)
            slack = qp.h - qp.C @ z
            if not abs(z).max() < MAX_MAGNITUDE**2:
                break  # Some row that was left out is what bounds the cost.
            if not (slack[~rows] < 0).any():
                return z, y
            # Held back in one hour, a unit would break its limit in the next: add those rows too.
            near = far & (slack < NEAR * abs(qp.h))
            for _ in range(NEIGHBOURS):
                near = far & (pattern @ (pattern.T @ near) > 0)
            rows |= near
    return solver(qp, tolerance)


def _compressed(values: np.ndarray, limit: float) -> np.ndarray:
    """Values beyond the limit grow only logarithmically, and keep their order."""
    excess = np.maximum(abs(values) / limit, 1.0)
    return values * (1 + np.log(excess)) / excess


def _polish(qp: QP, rows: np.ndarray, z: np.ndarray, y: np.ndarray) -> Point | None:
    """Solve exactly on the rows that look active, and correct that guess until it holds."""
    for _ in range(CORRECTIONS):
        kkt = KKT(qp, rows)
        exact_z, exact_y, _ = kkt.solve(-qp.q, qp.h, z, y)
        if point := _accepted(qp, kkt, exact_z, exact_y):
            return point
        corrected = qp.is_equality | np.where(rows, exact_y >= 0, qp.slack(exact_z) < -POLISHED)
        if (corrected == rows).all():
            corrected, y = _drop_inconsistent_rows(qp, rows, exact_z, exact_y)
        if (corrected == rows).all():
            break
        rows = corrected
    return None


def _drop_inconsistent_rows(
    qp: QP, rows: np.ndarray, z: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nearly dependent active rows cannot all be tight, so the KKT solve leaves a residual.

    Their multipliers are free along that residual. In each connected group of such rows, move
    them along it until one is zero, and drop that row.
    """
    slack, rows, y = qp.h - qp.C @ z, rows.copy(), y.copy()
    (missing,) = np.nonzero(rows & (abs(qp.slack(z, 1.0)) > ROUNDING))
    pattern = sp.csr_array(qp.C[missing] != 0, dtype=int)
    count, groups = connected_components(pattern @ pattern.T)
    for members in (missing[groups == group] for group in range(count)):
        loose = members[(slack[members] > 0) & ~qp.is_equality[members]]
        if loose.size:
            first = loose[np.argmin(y[loose] / slack[loose])]
            y[members] -= y[first] / slack[first] * slack[members]
            rows[first] = False
    return rows, y


def _primal_active_set(qp: QP, rows: np.ndarray, z: np.ndarray, y: np.ndarray) -> Point | None:
    """The primal active-set method: slower, but it finds costs too small for a solver to see."""
    rows = qp.is_equality | (rows & (qp.slack(z, 1.0) < SOLVED))
    for _ in range(min(STEPS, STEP_ROWS // sum(qp.C.shape))):
        kkt = KKT(qp, rows)
        goal, exact_y, _ = kkt.solve(-qp.q, qp.h, z, y * rows)
        if point := _accepted(qp, kkt, goal, exact_y):
            return point
        (crossed,) = np.nonzero(~rows & (qp.slack(goal) < -POLISHED))
        rows = rows.copy()
        if crossed.size:
            before, after = (qp.h - qp.C @ z)[crossed].clip(0), (qp.h - qp.C @ goal)[crossed]
            shares = before / (before - after)
            z = z + shares.min() * (goal - z)
            rows[crossed[shares.argmin()]] = True
        elif (relative_multipliers := qp.relative_multipliers(goal, exact_y) * ~qp.is_equality).min(
            initial=0
        ) < 0:
            z = goal
            rows[relative_multipliers.argmin()] = False
        else:
            break
    return None


def _accepted(qp: QP, kkt: KKT, z: np.ndarray, y: np.ndarray) -> Point | None:
    z, y = np.where(abs(z) > ROUNDING, z, 0.0), np.where(qp.is_equality | (y > 0), y, 0.0)
    if not (error := qp.error(z, y)) <= POLISHED:
        return None
    firm = qp.is_equality | (qp.relative_multipliers(z, y) > ZERO)
    return Point(z, y, error, kkt if (firm == kkt.rows).all() else KKT(qp, firm))
