"""Clarabel: an interior-point method. It reuses its workspace but takes no starting point."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..apqp import Vectors
from ..matrices import csc, diagonal
from .base import Backend, Restart, Solution

_DEFAULTS = {"max_threads": 1, "verbose": False}
_STATUS = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxIterations": "iteration_limit",
    "MaxTime": "iteration_limit",
}


class Adapter(Backend):
    _solver: clarabel.DefaultSolver | None = None

    def solve(self, data: Vectors, start: Restart | None) -> Solution:
        rhs = np.concatenate([data.b, data.h])
        if self._solver is not None and self.reusable:
            self._solver.update(q=data.q, b=rhs)
        else:
            settings = self.configure(clarabel.DefaultSettings(), _DEFAULTS)
            try:
                self._solver = _set_up(self.apqp.P, data.q, self.apqp.M, rhs, len(data.b), settings)
            except Exception as error:  # Clarabel has no narrower class for a bad setting
                raise self.bad_option(error) from error
            self.reusable = self._solver.is_data_update_allowed()
        result = self._solver.solve()
        status = _STATUS.get(str(result.status), "failed")
        return replace(self.answer(status, result.iterations, result.x, result.z), restart=None)


def _set_up(
    P: sp.csr_array, q: np.ndarray, M: sp.csr_array, r: np.ndarray, equalities: int, settings: Any
) -> clarabel.DefaultSolver:
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(r) - equalities)]
    return clarabel.DefaultSolver(csc(sp.triu(P)), q, csc(M), r, cones, settings)


def iterate(
    H: sp.csr_array, C: sp.csr_array, g: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Where Clarabel ends on l ≤ Cz ≤ u, whatever its status: z, y and the iterations."""
    equal = lower == upper
    parts = [equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf)]
    rows = np.concatenate([part.nonzero()[0] for part in parts])
    signs = np.repeat([1.0, 1.0, -1.0], [part.sum() for part in parts])
    settings = clarabel.DefaultSettings()
    settings.max_threads, settings.verbose = 1, False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-12, 1e-10, 1e-10
    r = np.where(signs > 0, upper[rows], -lower[rows])
    result = _set_up(H, g, diagonal(signs) @ C[rows], r, int(equal.sum()), settings).solve()
    z, y = (np.nan_to_num(part, posinf=0, neginf=0) for part in (result.x, result.z))
    return z, np.bincount(rows, signs * y, len(lower)).astype(float), result.iterations
