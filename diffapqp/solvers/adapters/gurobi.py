"""Gurobi. As in the paper, each sample gets a new model, and reuse means a starting point.

Only its simplex methods take one. On a QP it runs its barrier method, which does not.
"""

from __future__ import annotations

from dataclasses import replace

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from ...errors import SolverUnavailableError
from ...problem.apqp import Vectors
from ...problem.matrices import csc
from .base import Restart, SolverAdapter, SolverOutput

_DEFAULTS = {"Threads": 1}
_LICENCE = {
    GRB.Error.SIZE_LIMIT_EXCEEDED: "the problem is too large for this Gurobi licence",
    GRB.Error.NO_LICENSE: "Gurobi has no valid licence here",
}
_STATUS = {
    GRB.OPTIMAL: "optimal",
    GRB.SUBOPTIMAL: "inaccurate",
    GRB.INFEASIBLE: "infeasible",
    GRB.UNBOUNDED: "unbounded",
    GRB.ITERATION_LIMIT: "iteration_limit",
    GRB.TIME_LIMIT: "iteration_limit",
}


class Adapter(SolverAdapter):
    reusable = False
    _env: gp.Env | None = None

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        try:
            # An environment serves one thread at a time.
            self._env = self._env or gp.Env(params={"OutputFlag": 0})
            with gp.Model(env=self._env) as model:
                return self._optimise(model, data, start)
        except gp.GurobiError as error:
            if error.errno in _LICENCE:
                raise SolverUnavailableError(_LICENCE[error.errno]) from error
            raise

    def _optimise(self, model: gp.Model, data: Vectors, start: Restart | None) -> SolverOutput:
        known = {name.lower() for name in dir(GRB.Param)}
        for name, value in (_DEFAULTS | self.options).items():
            if name.replace("_", "").lower() not in known:
                raise self.bad_option(f"it has no option {name!r}")
            try:
                model.setParam(name, value)
            except (gp.GurobiError, OverflowError, TypeError, ValueError) as error:
                raise self.bad_option(error) from error
        x = model.addMVar(len(data.q), lb=-np.inf)
        model.addMConstr(csc(self.apqp.A), x, "=", data.b)
        model.addMConstr(csc(self.apqp.G), x, "<", data.h)
        model.setMObjective(csc(self.apqp.P / 2), data.q, 0.0)
        model.update()
        rows = model.getConstrs()
        # Gurobi's multipliers have the opposite sign.
        if start is not None:
            x.setAttr("PStart", start[0])
            model.setAttr("DStart", rows, (-start[1]).tolist())
        model.optimize()
        if model.Status == GRB.INF_OR_UNBD:
            model.setParam("DualReductions", 0)
            model.optimize()
        if model.Status == GRB.INTERRUPTED:
            raise KeyboardInterrupt
        status = _STATUS.get(model.Status, "failed")
        iterations = int(model.IterCount + model.BarIterCount)
        if status not in ("optimal", "inaccurate"):
            return SolverOutput(status, iterations)
        answer = self.answer(status, iterations, x.X, -np.array(model.getAttr("Pi", rows)))
        return replace(answer, restart=None) if self.apqp.P.nnz else answer
