"""OSQP: ADMM on l ≤ Ax ≤ u."""

from __future__ import annotations

import numpy as np
import osqp
import scipy.sparse as sp

from ..apqp import Restart, Solution, Vectors, csc
from .base import Backend

# CVXPY's tolerances. Left to itself, OSQP adapts rho by the clock and no run repeats.
_DEFAULTS = {
    "eps_abs": 1e-5,
    "eps_rel": 1e-5,
    "max_iter": 10_000,
    "adaptive_rho_interval": 50,
    "verbose": False,
}
_CODE = osqp.SolverStatus
_STATUS = {
    _CODE.OSQP_SOLVED: "optimal",
    _CODE.OSQP_SOLVED_INACCURATE: "inaccurate",
    _CODE.OSQP_PRIMAL_INFEASIBLE: "infeasible",
    _CODE.OSQP_DUAL_INFEASIBLE: "unbounded",
    _CODE.OSQP_PRIMAL_INFEASIBLE_INACCURATE: "iteration_limit",
    _CODE.OSQP_DUAL_INFEASIBLE_INACCURATE: "iteration_limit",
    _CODE.OSQP_MAX_ITER_REACHED: "iteration_limit",
    _CODE.OSQP_TIME_LIMIT_REACHED: "iteration_limit",
}


class Adapter(Backend):
    _solver: osqp.OSQP | None = None

    def solve(self, data: Vectors, start: Restart | None) -> Solution:
        lower = np.concatenate([data.b, np.full(len(data.h), -np.inf)])
        upper = np.concatenate([data.b, data.h])
        fresh = self._solver is None
        if self._solver is None:
            self._solver = osqp.OSQP()
            P, rows = csc(sp.triu(self.apqp.P)), csc(sp.vstack([self.apqp.A, self.apqp.G]))
            try:
                self._solver.setup(P, data.q, rows, lower, upper, **_DEFAULTS | self.options)
            except (TypeError, ValueError, osqp.OSQPException) as error:
                raise self.bad_option(error) from error
        else:
            self._solver.update(q=data.q.copy(), l=lower, u=upper)
        # Polishing factorises again, so like CVXPY this polishes only a fresh workspace's answer.
        polishing = self.options.get("polishing", self.options.get("polish", fresh))
        # A reused workspace would otherwise start from whichever sample came before.
        self._solver.update_settings(polishing=polishing, warm_starting=start is not None)
        if start is not None:
            self._solver.warm_start(*start)
        result = self._solver.solve(raise_error=False)
        if result.info.status_val == _CODE.OSQP_SIGINT:
            raise KeyboardInterrupt
        status = _STATUS.get(result.info.status_val, "failed")
        return self.answer(status, result.info.iter, result.x, result.y)
