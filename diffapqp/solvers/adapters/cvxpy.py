"""Any other solver that CVXPY has installed, at the price of a CVXPY call for each sample."""

from __future__ import annotations

import os
import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ...errors import SolverUnavailableError
from ...problem.apqp import Vectors
from .base import Restart, SolverAdapter, SolverOutput

_COMPILING = threading.Lock()  # CVXPY compiles with global state
if hasattr(os, "register_at_fork"):  # or a child would inherit a lock that nobody releases
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )
_STATUS = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "inaccurate",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.UNBOUNDED_INACCURATE: "unbounded",
    cp.USER_LIMIT: "iteration_limit",
}


class Adapter(SolverAdapter):
    reusable = False
    _problem: cp.Problem | None = None

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        with _COMPILING:
            self._problem = problem = self._problem or self._build()
            problem.param_dict["data"].value = np.concatenate(data)
            try:
                compiled, chain, inverse = problem.get_problem_data(
                    self.name.upper(), canon_backend="COO", solver_opts=dict(self.options)
                )
            except cp.SolverError as error:
                raise SolverUnavailableError(str(error)) from error
        try:
            raw = chain.solve_via_data(problem, compiled, solver_opts=dict(self.options))
        except cp.SolverError:
            return SolverOutput("failed")
        except (AttributeError, OverflowError, TypeError, ValueError) as error:
            raise self.bad_option(error) from error
        result = chain.invert(raw, inverse)
        status = _STATUS.get(result.status, "failed")
        iterations = result.attr.get("num_iters") or 0
        if status not in ("optimal", "inaccurate"):
            return SolverOutput(status, iterations)
        x = result.primal_vars[problem.var_dict["x"].id]
        y = np.concatenate([[], *(np.ravel(result.dual_vars[c.id]) for c in problem.constraints)])
        return replace(self.answer(status, iterations, x, y), restart=None)

    def _build(self) -> cp.Problem:
        P, A, G = self.apqp.P, self.apqp.A, self.apqp.G
        n, p, m = P.shape[0], A.shape[0], G.shape[0]
        x, data = cp.Variable(n, name="x"), cp.Parameter(n + p + m, name="data")
        cost = data[:n] @ x + (cp.quad_form(x, P / 2, assume_PSD=True) if P.nnz else 0)
        constraints = [A @ x == data[n : n + p]] if p else []
        constraints += [G @ x <= data[n + p :]] if m else []
        return cp.Problem(cp.Minimize(cost), constraints)
