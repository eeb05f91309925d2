"""Clarabel: an interior-point method. It reuses its workspace but takes no starting point."""

from __future__ import annotations

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from ...problem.apqp import Vectors
from ...problem.matrices import csc
from .base import Restart, SolverAdapter, SolverOutput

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


class Adapter(SolverAdapter):
    _solver: clarabel.DefaultSolver | None = None

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        rhs = np.concatenate([data.b, data.h])
        if self._solver is not None and self.reusable:
            self._solver.update(q=data.q, b=rhs)
        else:
            settings = self.configure(clarabel.DefaultSettings(), _DEFAULTS)
            P, M = csc(sp.triu(self.apqp.P)), csc(self.apqp.M)
            cones = [clarabel.ZeroConeT(len(data.b)), clarabel.NonnegativeConeT(len(data.h))]
            try:
                self._solver = clarabel.DefaultSolver(P, data.q, M, rhs, cones, settings)
            except Exception as error:  # Clarabel has no narrower class for a bad setting
                raise self.bad_option(error) from error
            self.reusable = self._solver.is_data_update_allowed()
        result = self._solver.solve()
        status = _STATUS.get(str(result.status), "failed")
        return replace(self.answer(status, result.iterations, result.x, result.z), restart=None)
