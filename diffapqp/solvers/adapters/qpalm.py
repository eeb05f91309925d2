"""QPALM: a proximal augmented Lagrangian method on l ≤ Ax ≤ u."""

from __future__ import annotations

import qpalm
import scipy.sparse as sp

from ...problem.apqp import Vectors
from ...problem.matrices import csc
from .base import Restart, SolverAdapter, SolverOutput

# CVXPY's. With its own infeasibility tolerances, QPALM calls feasible LPs infeasible.
_DEFAULTS = {
    "eps_abs": 1e-8,
    "eps_rel": 1e-9,
    "eps_prim_inf": 1e-8,
    "eps_dual_inf": 1e-8,
    "verbose": False,
}
_STATUS = {
    qpalm.Info.SOLVED: "optimal",
    qpalm.Info.PRIMAL_INFEASIBLE: "infeasible",
    qpalm.Info.DUAL_INFEASIBLE: "unbounded",
    qpalm.Info.MAX_ITER_REACHED: "iteration_limit",
    qpalm.Info.TIME_LIMIT_REACHED: "iteration_limit",
}


class Adapter(SolverAdapter):
    _solver: qpalm.Solver | None = None

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        lower, upper = data.bounds()
        if self._solver is None:
            problem = qpalm.Data(len(data.q), len(upper))
            problem.Q = csc(sp.triu(self.apqp.P))
            problem.A = csc(sp.vstack([self.apqp.A, self.apqp.G]))
            problem.q, problem.bmin, problem.bmax = data.q, lower, upper
            settings = self.configure(qpalm.Settings(), _DEFAULTS)
            try:
                self._solver = qpalm.Solver(problem, settings)
            except ValueError as error:
                raise self.bad_option(error) from error
        else:
            self._solver.update_q(data.q)
            self._solver.update_bounds(bmin=lower, bmax=upper)
        if start is not None:
            self._solver.warm_start(*start)
        self._solver.solve()
        info, solution = self._solver.info, self._solver.solution
        status = _STATUS.get(info.status_val, "failed")
        return self.answer(status, info.iter, solution.x, solution.y)
