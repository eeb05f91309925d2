"""Clarabel: an interior-point method. It reuses its workspace but takes no starting point."""

from __future__ import annotations

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from ..apqp import Restart, Solution, Vectors
from ..matrices import csc
from .base import Backend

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
            self._solver = clarabel.DefaultSolver(
                csc(sp.triu(self.apqp.P)),
                data.q,
                csc(sp.vstack([self.apqp.A, self.apqp.G])),
                rhs,
                [clarabel.ZeroConeT(len(data.b)), clarabel.NonnegativeConeT(len(data.h))],
                self.configure(clarabel.DefaultSettings(), _DEFAULTS),
            )
            self.reusable = self._solver.is_data_update_allowed()
        result = self._solver.solve()
        status = _STATUS.get(str(result.status), "failed")
        return replace(self.answer(status, result.iterations, result.x, result.z), restart=None)
