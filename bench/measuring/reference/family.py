"""The samples of one QP. Each is solved in natural units, or shown to have no optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from bench.measuring.reference.kkt import DIVERGED, QP, Matrix
from bench.measuring.reference.optimum import ROUNDING, ZERO, Point, best_point
from bench.measuring.reference.units import Units, fit_units, typical, units_of

# Units are fitted again if they are off by more than this factor, but only so many times.
MAX_DRIFT, FITS = 64, 3
# A point with a larger error than this says nothing of the solution's size.
UNINFORMATIVE = 1e3
# Dense algebra is the faster up to this many variables and rows, or above this share of non-zeros.
DENSE_SIZE, DENSE_SHARE = 200, 0.1
# A certificate's strict inequality must hold by the first share of its terms, and its other rows
# may be missed by the second. Its entries below the third share of the largest are rounding error.
MARGIN, CERTIFIED, NEGLIGIBLE = 1e-6, 1e-9, 1e-12


class NoReferenceError(RuntimeError):
    """An exact answer or gradient could not be established. The message says why."""


class NoOptimumError(NoReferenceError):
    """The problem is proved to be infeasible or unbounded."""


@dataclass(frozen=True)
class ScaledSolution:
    """`qp` and `point` are in `units`. z and y are in the problem's own."""

    units: Units
    qp: QP
    point: Point

    @property
    def z(self) -> np.ndarray:
        return self.point.z * self.units.variable

    @property
    def y(self) -> np.ndarray:
        return self.point.y * self.units.cost / self.units.row


@dataclass(frozen=True)
class _ScaledMatrices:
    units: Units
    P: Matrix
    C: Matrix


class QPFamily:
    """The units that fitted one sample are kept for as long as they suit the next."""

    def __init__(self, P: sp.sparray, C: sp.sparray, n_eq: int) -> None:
        self._P, self._C, self._n_eq = sp.csc_array(P), sp.csr_array(C), n_eq
        self._kept: _ScaledMatrices | None = None
        # Of each variable, going by a sample's data alone.
        self._expected_size = np.ones(self._P.shape[0])
        self._fitted_norms = np.zeros(0)

    def set_matrices(self, P: sp.sparray, C: sp.sparray) -> None:
        """For the samples that follow. The units are kept if no row or column changes much."""
        self._P, self._C = sp.csc_array(P), sp.csr_array(C)
        if self._kept:
            old, new = self._fitted_norms, self._norms()
            suits = (np.maximum(old, new) <= MAX_DRIFT * np.minimum(old, new)).all()
            self._kept = self._scaled(self._kept.units) if suits else None

    def _norms(self) -> np.ndarray:
        C = abs(self._C)
        return np.concatenate([self._P.diagonal(), C.sum(axis=0), C.sum(axis=1)])

    def solve(self, q: np.ndarray, h: np.ndarray) -> ScaledSolution:
        """Raises NoOptimumError if there is no optimum, and NoReferenceError if none was found."""
        solution = self._verified(q, h)
        # A huge point meets any row to within rounding error, so look for a certificate too.
        doubted = solution is None or (abs(solution.z) > DIVERGED * self._expected_size).any()
        if doubted and (proved := self._why_no_optimum(q, h)):
            self._kept = None if solution else self._kept
            raise NoOptimumError(f"the problem is {proved}")
        if solution is None:
            raise NoReferenceError("no tight solve met the optimality conditions")
        return solution

    # Solvers return overflowed points for a problem with no optimum. Those fail the verification.
    @np.errstate(all="ignore")
    def _verified(self, q: np.ndarray, h: np.ndarray) -> ScaledSolution | None:
        if self._kept:
            found = self._attempt(self._kept, q, h)
            if kkt := found.point.kkt:
                size = typical(found.point.z, default=typical(found.qp.h[kkt.rows]))
                if 1 / MAX_DRIFT < size < MAX_DRIFT:
                    return found
        # Before there is a solution, the rows that exclude z = 0 are the best guide to its size.
        binding, curvature = (np.arange(len(h)) < self._n_eq) | (h < 0), self._P.diagonal()
        units = fit_units(curvature, q, self._C, h, binding)
        best, self._expected_size = self._refit_units(units, q, h), units.variable
        if not (best and best.point.kkt):
            # Rounding noise in the data can mislead that fit, so try the model's own units.
            as_written = units_of(np.ones(len(q)), np.ones(len(h)), curvature, q, self._C)
            best = self._refit_units(as_written, q, h) or best
        if best:
            self._kept, self._fitted_norms = self._scaled(best.units), self._norms()
        return best

    def _refit_units(self, units: Units, q: np.ndarray, h: np.ndarray) -> ScaledSolution | None:
        """Solve, fit the units to the solution, and verify again: poor units can hide errors."""
        found, best = self._attempt(self._scaled(units), q, h), None
        for _ in range(FITS):
            qp, point = found.qp, found.point
            if not point.error < UNINFORMATIVE:
                break
            binding = qp.is_equality | (qp.slack(point.z) < MARGIN)
            z = found.z * (abs(point.z) > (ZERO if point.kkt else MARGIN))
            # A bound that is rounding noise beside the solution says nothing of its row's size.
            meant = h * (abs(qp.h) > ROUNDING * abs(point.z).max())
            units = fit_units(self._P.diagonal(), q, self._C, meant, binding, z)
            last, found = found, self._attempt(self._scaled(units), q, h, found)
            if point.verified and found.point.verified:
                best = found
                if np.allclose(last.z / units.variable, found.point.z, rtol=0.1, atol=0.1):
                    break
        return best

    def _scaled(self, units: Units) -> _ScaledMatrices:
        rows, columns = sp.diags_array(1 / units.row), sp.diags_array(units.variable)
        P = sp.csc_array(columns @ self._P @ columns / units.cost)
        C = sp.csr_array(rows @ self._C @ columns)
        size = sum(C.shape)
        if size <= DENSE_SIZE or P.nnz + C.nnz > DENSE_SHARE * size * C.shape[1]:
            return _ScaledMatrices(units, P.toarray(), C.toarray())
        return _ScaledMatrices(units, P, C)

    def _attempt(
        self,
        scaled: _ScaledMatrices,
        q: np.ndarray,
        h: np.ndarray,
        last: ScaledSolution | None = None,
    ) -> ScaledSolution:
        units, start = scaled.units, None
        qp = QP(scaled.P, q * units.variable / units.cost, scaled.C, h / units.row, self._n_eq)
        if last:
            start = replace(
                last.point, z=last.z / units.variable, y=last.y * units.row / units.cost
            )
        return ScaledSolution(units, qp, best_point(qp, start))

    def _why_no_optimum(self, q: np.ndarray, h: np.ndarray) -> str | None:
        """What a verified certificate proves, if one is found."""
        C, n_eq = self._C, self._n_eq
        # Farkas' lemma: some sum of the rows reads 0 ≤ a negative number.
        if _has_ray(h, C.T, -sp.eye_array(len(h), format="csr")[n_eq:]):
            return "infeasible"
        # A direction in which the cost falls without end, and which no row blocks.
        if _has_ray(q, sp.vstack([self._P, C[:n_eq]]), C[n_eq:]):
            feasible = QPFamily(0 * self._P, C, n_eq)._verified(0 * q, h)
            return "unbounded" if feasible else "unbounded or infeasible"
        return None


def _has_ray(slope: np.ndarray, equalities: sp.sparray, inequalities: sp.sparray) -> bool:
    """Whether some d is found with slopeᵀd < 0, equalities @ d = 0 and inequalities @ d ≤ 0."""
    if not slope.any():
        return False
    C = sp.vstack([sp.csr_array(slope[None]), equalities, inequalities])
    n, h = len(slope), np.r_[-1.0, np.zeros(C.shape[0] - 1)]
    found = QPFamily(sp.csc_array((n, n)), C, 1 + equalities.shape[0])._verified(np.zeros(n), h)
    if found is None:
        return False
    size = abs(found.point.z)
    return is_ray(found.z * (size > NEGLIGIBLE * size.max()), slope, equalities, inequalities)


def is_ray(
    d: np.ndarray, slope: np.ndarray, equalities: sp.sparray, inequalities: sp.sparray
) -> bool:
    """Verify a certificate on the problem's own data, each row against its own terms alone.

    No fitted unit and no absolute tolerance enters, so neither can excuse a false one.
    """
    return bool(
        slope @ d < -MARGIN * (abs(slope) @ abs(d))
        and (abs(equalities @ d) <= CERTIFIED * (abs(equalities) @ abs(d))).all()
        and (inequalities @ d <= CERTIFIED * (abs(inequalities) @ abs(d))).all()
    )
