"""SCS: operator splitting on Ax + s = b with s in a cone."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import scs

from ...problem.apqp import Vectors
from ...problem.matrices import csc
from .base import Restart, SolverAdapter, SolverOutput

_DEFAULTS = {"eps_abs": 1e-5, "eps_rel": 1e-5, "verbose": False}  # CVXPY's
# SCS calls whatever it holds at its iteration limit "inaccurate", however wrong that is.
_STATUS = {
    scs.SOLVED: "optimal",
    scs.INFEASIBLE: "infeasible",
    scs.UNBOUNDED: "unbounded",
    scs.SOLVED_INACCURATE: "iteration_limit",
    scs.INFEASIBLE_INACCURATE: "iteration_limit",
    scs.UNBOUNDED_INACCURATE: "iteration_limit",
}


class Adapter(SolverAdapter):
    row_vectors = 2  # y, and the slacks s
    _solver: scs.SCS | None = None

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        # SCS refuses a problem without constraints, which therefore gets the row 0 ≤ 1.
        padding = int(len(data.b) + len(data.h) == 0)
        rhs = np.concatenate([data.b, data.h, np.ones(padding)])
        if self._solver is None:
            rows = sp.vstack([self.apqp.A, self.apqp.G, sp.csr_array((padding, len(data.q)))])
            problem = {"P": csc(sp.triu(self.apqp.P)), "A": csc(rows), "b": rhs, "c": data.q}
            cone = {"z": len(data.b), "l": len(data.h) + padding}
            options = _DEFAULTS | self.options
            if "eps" in options:  # the spelling that CVXPY and CvxpyLayers accept
                options |= dict.fromkeys(("eps_abs", "eps_rel"), options.pop("eps"))
            try:
                self._solver = scs.SCS(problem, cone, **options)
            except (OverflowError, TypeError, ValueError) as error:
                raise self.bad_option(error) from error
        else:
            self._solver.update(b=rhs, c=data.q)
        if start is not None and padding:
            start = (start[0], np.zeros(1), np.ones(1))
        result = self._solver.solve(start is not None, *(start or ()))
        code = result["info"]["status_val"]
        if code == scs.SIGINT:
            raise KeyboardInterrupt
        status = _STATUS.get(code, "failed")
        return self.answer(status, result["info"]["iter"], result["x"], result["y"], result["s"])
