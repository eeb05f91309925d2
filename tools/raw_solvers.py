"""The solvers called directly, as a baseline for the layer's time. No layer code runs here.

Each function sets a solver up on one sample, and returns what solves any sample in that
workspace. The options beyond `args` are CVXPY's defaults, which the layer takes too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import osqp
import piqp
import qpalm
import scipy.sparse as sp
import scs
import torch
from torch import Tensor

from bench.methods import MatrixForm, Settings
from bench.methods.diffapqp import DiffAPQP


class QP(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Cx ≤ upper. The first `n_eq` rows are equalities."""

    P: sp.csc_matrix
    C: sp.csc_matrix
    n_eq: int
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


# A solver's own arrays, the solution first.
Point = tuple[np.ndarray, ...]
Solve = Callable[[QP, Point | None], Point]


def _osqp(first: QP, args: dict[str, Any]) -> Solve:
    solver = osqp.OSQP()
    options = {"adaptive_rho_interval": 50, "polishing": True, "verbose": False, **args}
    solver.setup(first.P, first.q, first.C, first.lower, first.upper, **options)

    def solve(qp: QP, start: Point | None) -> Point:
        if qp is not first:
            solver.update(q=qp.q, l=qp.lower, u=qp.upper)
            solver.update_settings(polishing=False, warm_starting=start is not None)
        if start:
            solver.warm_start(*start)
        result = solver.solve(raise_error=False)
        return result.x.copy(), result.y.copy()

    return solve


def _scs(first: QP, args: dict[str, Any]) -> Solve:
    data = {"P": first.P, "A": first.C, "b": first.upper, "c": first.q}
    cones = {"z": first.n_eq, "l": len(first.upper) - first.n_eq}
    solver = scs.SCS(data, cones, verbose=False, **args)

    def solve(qp: QP, start: Point | None) -> Point:
        if qp is not first:
            solver.update(b=qp.upper, c=qp.q)
        result = solver.solve(start is not None, *(start or ()))
        return tuple(result[name].copy() for name in "xys")

    return solve


def _qpalm(first: QP, args: dict[str, Any]) -> Solve:
    data = qpalm.Data(len(first.q), len(first.upper))
    data.Q, data.A, data.q = first.P, first.C, first.q
    data.bmin, data.bmax = first.lower, first.upper
    options = {"eps_prim_inf": 1e-8, "eps_dual_inf": 1e-8, "verbose": False, **args}
    solver = qpalm.Solver(data, _with(qpalm.Settings(), options))

    def solve(qp: QP, start: Point | None) -> Point:
        if qp is not first:
            solver.update_q(qp.q)
            solver.update_bounds(bmin=qp.lower, bmax=qp.upper)
        if start:
            solver.warm_start(*start)
        solver.solve()
        return np.array(solver.solution.x), np.array(solver.solution.y)

    return solve


def _clarabel(first: QP, args: dict[str, Any]) -> Solve:
    settings = _with(clarabel.DefaultSettings(), {"verbose": False, "max_threads": 1, **args})
    n_ineq = len(first.upper) - first.n_eq
    cones = [clarabel.ZeroConeT(first.n_eq), clarabel.NonnegativeConeT(n_ineq)]
    solver = clarabel.DefaultSolver(first.P, first.q, first.C, first.upper, cones, settings)

    def solve(qp: QP, start: Point | None) -> Point:
        if qp is not first:
            solver.update(q=qp.q, b=qp.upper)
        return (np.array(solver.solve().x),)

    return solve


_SET_UP = {"osqp": _osqp, "scs": _scs, "qpalm": _qpalm, "clarabel": _clarabel}


class RawSolver:
    """In mode cs, a workspace for each sample. In mode wu, one for all, and warm starts."""

    solvers = tuple(_SET_UP)
    modes = ("cs", "wu")
    defaults = staticmethod(DiffAPQP.defaults)

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        self._form = form = MatrixForm(problem)
        self._matrices = _csc(sp.triu(form.P)), _csc(sp.vstack([form.A, form.G])), form.A.shape[0]
        self._settings, self.keeps_state = settings, settings.warm
        self.reset()

    def reset(self) -> None:
        self._solve: Solve | None = None
        self._starts: dict[int, Point] = {}

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        q, b, h = (each.numpy() for each in self._form.vectors(params))
        lower, upper = np.hstack([b, np.full_like(h, -np.inf)]), np.hstack([b, h])
        for key, *vectors in zip(ids, q, lower, upper, strict=True):
            qp = QP(*self._matrices, *vectors)
            if self._solve is None or not self.keeps_state:
                self._solve = _SET_UP[self._settings.solver](qp, self._settings.options)
            self._starts[key] = self._solve(qp, self._starts.get(key) if self.keeps_state else None)
        return self._form.variables(torch.from_numpy(np.array([self._starts[i][0] for i in ids])))


class RawPIQP:
    """From cold and at its defaults, with simple bounds passed as such, which it is faster on."""

    keeps_state = False

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        self._form = form = MatrixForm(problem)
        self._rows = form.two_sided(bounds=True)
        self._matrices = _csc(sp.triu(form.P)), _csc(form.A), _csc(self._rows.C)

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        costs, rights, h = self._form.vectors(params)
        vectors = (costs, rights, *self._rows.limits(h), *self._rows.bounds(h))
        (P, A, G), answers = self._matrices, []
        for q, b, *limits in zip(*(each.numpy() for each in vectors), strict=True):
            solver = piqp.SparseSolver()
            solver.setup(P, q, A, b, G, *limits)
            solver.solve()
            answers.append(np.array(solver.result.x))
        return self._form.variables(torch.from_numpy(np.array(answers)))


def _with(settings: Any, options: dict[str, Any]) -> Any:
    for name, value in options.items():
        setattr(settings, name, value)
    return settings


def _csc(matrix: sp.sparray) -> sp.csc_matrix:
    """In the one format that all these solvers take without converting it."""
    matrix = sp.csc_matrix(matrix)
    matrix.sort_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
