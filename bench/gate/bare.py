"""The solvers called directly, as the yardstick for the layer's time. No layer code runs here.

Each function sets a solver up on one sample, and returns what solves any sample in that
workspace. The options beyond `args` are CVXPY's defaults, which the layer takes too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import clarabel
import numpy as np
import osqp
import piqp
import qpalm
import scipy.sparse as sp
import scs

from bench.measuring.reference.optimum import QP
from bench.model import Arrays, regularized, sample_of, standard_form
from generators.instance import Instance
from reports.cell import Cell

__all__ = ["Bare"]

# A solver's own arrays, the solution first, or None if it did not solve the sample.
Point = tuple[np.ndarray, ...] | None
Solve = Callable[[QP, Point], Point]


def _lower(qp: QP) -> np.ndarray:
    return np.where(qp.is_equality, qp.h, -np.inf)


def _osqp(first: QP, args: dict[str, Any]) -> Solve:
    solver = osqp.OSQP()
    options = {"adaptive_rho_interval": 50, "polishing": True, "verbose": False, **args}
    solver.setup(first.P, first.q, first.C, _lower(first), first.h, **options)

    def solve(qp: QP, start: Point) -> Point:
        if qp is not first:
            solver.update(q=qp.q, l=_lower(qp), u=qp.h)
            solver.update_settings(polishing=False, warm_starting=start is not None)
        if start:
            solver.warm_start(*start)
        result = solver.solve(raise_error=False)
        return (result.x.copy(), result.y.copy()) if result.info.status == "solved" else None

    return solve


def _scs(first: QP, args: dict[str, Any]) -> Solve:
    data = {"P": first.P, "A": first.C, "b": first.h, "c": first.q}
    solver = scs.SCS(data, {"z": first.n_eq, "l": len(first.h) - first.n_eq}, verbose=False, **args)

    def solve(qp: QP, start: Point) -> Point:
        if qp is not first:
            solver.update(b=qp.h, c=qp.q)
        result = solver.solve(start is not None, *(start or ()))
        solved = result["info"]["status"] == "solved"
        return tuple(result[name].copy() for name in "xys") if solved else None

    return solve


def _qpalm(first: QP, args: dict[str, Any]) -> Solve:
    data = qpalm.Data(len(first.q), len(first.h))
    data.Q, data.A, data.q, data.bmin, data.bmax = first.P, first.C, first.q, _lower(first), first.h
    options = {"eps_prim_inf": 1e-8, "eps_dual_inf": 1e-8, "verbose": False, **args}
    solver = qpalm.Solver(data, _with(qpalm.Settings(), options))

    def solve(qp: QP, start: Point) -> Point:
        if qp is not first:
            solver.update_q(qp.q)
            solver.update_bounds(bmin=_lower(qp), bmax=qp.h)
        if start:
            solver.warm_start(*start)
        solver.solve()
        solved = solver.info.status_val == qpalm.Info.SOLVED
        return (np.array(solver.solution.x), np.array(solver.solution.y)) if solved else None

    return solve


def _clarabel(first: QP, args: dict[str, Any]) -> Solve:
    settings = _with(clarabel.DefaultSettings(), {"verbose": False, "max_threads": 1, **args})
    cones = [clarabel.ZeroConeT(first.n_eq), clarabel.NonnegativeConeT(len(first.h) - first.n_eq)]
    solver = clarabel.DefaultSolver(first.P, first.q, first.C, first.h, cones, settings)

    def solve(qp: QP, start: Point) -> Point:
        if qp is not first:
            solver.update(q=qp.q, b=qp.h)
        result = solver.solve()
        return (np.array(result.x),) if str(result.status) == "Solved" else None

    return solve


def _piqp(first: QP) -> Callable[[], Point]:
    """At its defaults, and with rows of one entry passed as the bounds that PIQP is faster on."""
    rows = sp.csr_array(first.C)
    is_bound = ~first.is_equality & (np.diff(rows.indptr) == 1)
    bounds = rows[is_bound]
    limit = first.h[is_bound] / bounds.data
    lower, upper = np.full(len(first.q), -np.inf), np.full(len(first.q), np.inf)
    np.maximum.at(lower, bounds.indices[bounds.data < 0], limit[bounds.data < 0])
    np.minimum.at(upper, bounds.indices[bounds.data > 0], limit[bounds.data > 0])
    general = ~first.is_equality & ~is_bound
    A, G = sp.csc_matrix(rows[first.is_equality]), sp.csc_matrix(rows[general])
    b, h = first.h[first.is_equality], first.h[general]

    def solve() -> Point:
        solver = piqp.SparseSolver()
        solver.setup(first.P, first.q, A, b, G, h_u=h, x_l=lower, x_u=upper)
        return (np.array(solver.result.x),) if solver.solve() == piqp.PIQP_SOLVED else None

    return solve


def _with(settings: Any, options: dict[str, Any]) -> Any:
    for name, value in options.items():
        setattr(settings, name, value)
    return settings


_SET_UP = {"osqp": _osqp, "scs": _scs, "qpalm": _qpalm, "clarabel": _clarabel}


class Bare:
    """A cell's batches, ready for its solver, in mode cs or wu. For "auto", PIQP from cold."""

    def __init__(self, cell: Cell, instance: Instance) -> None:
        form = standard_form(regularized(instance.problem, cell.regularization_eps))
        shared = QP(_csc(sp.triu(form.P)), np.zeros(0), _csc(form.C), np.zeros(0), form.n_eq)

        def samples(batch: Arrays) -> list[QP]:
            thetas = (form.theta(sample_of(batch, i)) for i in range(cell.batch))
            return [replace(shared, q=form.Q @ theta, h=form.H @ theta) for theta in thetas]

        self._cell, self._base = cell, samples(instance.base)
        self._timed = samples(instance.perturbed)
        self._jobs: list[Callable[[], Point]] = []

    def prime(self) -> None:
        """Do what the layer does untimed."""
        cell = self._cell
        if cell.solver == "auto":
            self._jobs = [_piqp(qp) for qp in self._timed]
        elif cell.mode == "cs":
            self._jobs = [partial(self._cold, qp) for qp in self._timed]
        else:
            solve = _SET_UP[cell.solver](self._base[0], cell.solver_args)
            starts = [solve(qp, None) for qp in self._base]
            self._jobs = [partial(solve, *job) for job in zip(self._timed, starts, strict=True)]

    def solve(self) -> bool:
        """Solve the perturbed batch on this thread, and say whether every sample was solved."""
        return None not in [job() for job in self._jobs]

    def _cold(self, qp: QP) -> Point:
        return _SET_UP[self._cell.solver](qp, self._cell.solver_args)(qp, None)


def _csc(matrix: sp.sparray) -> sp.csc_matrix:
    """In the one format that all these solvers take without converting it."""
    matrix = sp.csc_matrix(matrix)
    matrix.sort_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
