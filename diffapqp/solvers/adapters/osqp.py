"""OSQP: ADMM on l ≤ Ax ≤ u."""

from __future__ import annotations

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import osqp
import osqp.ext_builtin
import scipy.sparse as sp

from ...problem.apqp import Vectors
from ...problem.matrices import csc
from .base import Restart, SolverAdapter, SolverOutput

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

# OSQP takes Ctrl-C over while it solves, and notes it in a flag that the next solve clears.
_LIBRARY = ctypes.PyDLL(osqp.ext_builtin.__file__)
_HAS_FLAG = hasattr(_LIBRARY, "osqp_is_interrupted")


def _raise_if_interrupted() -> None:
    if _HAS_FLAG and _LIBRARY.osqp_is_interrupted():
        raise KeyboardInterrupt


class Adapter(SolverAdapter):
    _solver: osqp.OSQP | None = None

    @staticmethod
    @contextmanager
    def interruptible() -> Iterator[None]:
        if _HAS_FLAG:  # clear an earlier interrupt
            _LIBRARY.osqp_start_interrupt_listener()
            _LIBRARY.osqp_end_interrupt_listener()
        try:
            yield
        finally:
            # Overlapping solves restore each other's handler, and not Python's.
            handler = signal.getsignal(signal.SIGINT)
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
        _raise_if_interrupted()

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        lower, upper = data.bounds()
        fresh = self._solver is None
        if self._solver is None:
            self._solver = osqp.OSQP()
            P, rows = csc(sp.triu(self.apqp.P)), csc(sp.vstack([self.apqp.A, self.apqp.G]))
            try:
                self._solver.setup(P, data.q, rows, lower, upper, **_DEFAULTS | self.options)
            except (OverflowError, TypeError, ValueError, osqp.OSQPException) as error:
                raise self.bad_option(error) from error
        else:
            self._solver.update(q=data.q.copy(), l=lower, u=upper)
        # Polishing factorises again, so like CVXPY this polishes only a fresh workspace's answer.
        polishing = self.options.get("polishing", self.options.get("polish", fresh))
        # A reused workspace would otherwise start from whichever sample came before.
        self._solver.update_settings(polishing=polishing, warm_starting=start is not None)
        if start is not None:
            self._solver.warm_start(*start)
        _raise_if_interrupted()
        result = self._solver.solve(raise_error=False)
        if result.info.status_val == _CODE.OSQP_SIGINT:
            raise KeyboardInterrupt
        status = _STATUS.get(result.info.status_val, "failed")
        return self.answer(status, result.info.iter, result.x, result.y)
