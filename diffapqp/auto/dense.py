"""The dense route, for problems that are small or full: the kernel's set-up and calls."""

from __future__ import annotations

import threading
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .. import kernel
from ..problem.matrices import diagonal, largest, narrow
from ..problem.scaled import ScaledProblem
from ..runtime.pool import Pool
from ..runtime.solver import Batch, Solutions
from .form import RangeForm

FLAT = 1e-8  # a direction with under this share of the largest curvature has none
PROXIMAL = 1e-4  # the curvature that such a direction is given, in the layer's units
GRAM_ENTRIES = 2e7  # the most that a stored Gram matrix may hold


class IllConditioned(Exception):
    """The equalities are so nearly dependent that eliminating them would cost too many digits."""


class DenseRoute:
    def __init__(self, problem: ScaledProblem, form: RangeForm) -> None:
        self.problem, self.qp = problem, _reduce(problem, form)
        self.step = problem.push(problem.step)
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def solve(self, pool: Pool, batch: Batch, into: Solutions, seconds: float) -> kernel.Factors:
        """Start from the rows that `into` holds, and write the answers there, without a status."""
        count, most = len(batch.theta), min(self.problem.apqp.n, len(self.qp.gram.weight))
        factors = kernel.Factors(
            np.empty(count, np.int64),
            np.empty((count, most), np.int64),
            np.empty((count, most * (most + 1) // 2)),
        )
        answers = kernel.Answers(into.point, into.held, into.value, into.residual, into.iterations)
        arguments = (*batch, self.step, answers, factors)
        pool.in_chunks(partial(self._run, kernel.solve_batch, *arguments), count, seconds)
        return factors

    def solve_kkt(
        self,
        pool: Pool,
        held: np.ndarray,
        factors: kernel.Factors,
        samples: np.ndarray,
        rhs: np.ndarray,
        seconds: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A solution for each right-hand side, and whether the kernel could give it."""
        solutions = np.empty((len(rhs), len(self.problem.scaling.part)))
        solved = np.empty(len(rhs), bool)
        arguments = (held, factors, samples, rhs, solutions, solved)
        pool.in_chunks(partial(self._run, kernel.solve_kkt_batch, *arguments), len(rhs), seconds)
        return solutions, solved

    def _run(self, function: Any, *arguments: Any) -> None:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = kernel.Workspace.of(self.problem.arrays, self.qp)
        function(self.problem.arrays, self.qp, self._local.workspace, *arguments)


def _reduce(problem: ScaledProblem, form: RangeForm) -> kernel.DenseQP:
    """Invert the equalities' KKT matrix by the null-space method, and form the Gram matrix."""
    n, p, units = form.n, problem.apqp.p, problem.scaling
    A = narrow(diagonal(1 / units.r[:p]) @ problem.apqp.A @ diagonal(units.x))
    Q, R, order = la.qr(A.toarray().T, pivoting=True)
    pivots = np.abs(R.diagonal())
    rank = int((pivots > 1e-12 * largest(pivots)).sum())
    if (pivots[:rank] < 1e-6).any():
        raise IllConditioned
    H, null = form.H.toarray(), Q[:, rank:]
    curvature, axes = la.eigh(null.T @ H @ null)
    flat = curvature <= FLAT * largest(form.H.data)
    root = null @ (axes / np.sqrt(np.where(flat, PROXIMAL, curvature)))
    E = root @ root.T
    particular = la.solve_triangular(R[:rank, :rank], Q[:, :rank].T).T
    pulled = H @ particular
    response = particular - E @ pulled
    inverse = np.block([[E, response], [response.T, -pulled.T @ response]])

    # Parallel inequalities share a row of C, and the empty ones share an empty row.
    group = np.where(form.per_y[p:] != 0, form.group[p:], form.m)
    groups, row = np.unique(group, return_inverse=True)
    C = narrow(sp.vstack([form.C, sp.csr_array((1, n))], format="csr")[groups])
    whitened = (C.toarray() if 10 * C.nnz > n * len(groups) else C) @ root
    stored = len(groups) ** 2 <= min(GRAM_ENTRIES, 100 * (C.nnz + n * n))
    gram = kernel.Gram(
        kernel.CSR.of(C),
        np.ascontiguousarray(inverse),
        np.ascontiguousarray(whitened @ whitened.T) if stored else np.zeros((0, 0)),
        1 / np.linalg.norm(whitened, axis=1).clip(1e-3),
    )

    equality = np.full(p, -1)
    equality[order[:rank]] = np.arange(rank)
    sums = np.zeros((p - rank, len(problem.apqp.offset)))
    sums[:, n + order[:rank]] = la.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
    sums[:, n + order[rank:]] = -np.eye(p - rank)
    sums[np.abs(sums) < 1e-12] = 0
    return kernel.DenseQP(
        H=kernel.CSR.of(form.H),
        A=kernel.CSR.of(A[order[:rank]]),
        gram=gram,
        flat=bool(flat.any()),
        row=np.concatenate([equality, row]).astype(np.int64),
        sign=np.concatenate([np.ones(p), form.sign[p:]]),
        dependencies=kernel.CSR.of(narrow(sums * np.append(problem.arrays.per_unit, 0))),
    )
