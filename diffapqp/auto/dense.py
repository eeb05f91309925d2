"""The dense route, for problems that are small or full: the kernel's set-up and calls."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .. import kernel
from ..kernel.dense import PROXIMAL
from ..problem.apqp import APQP
from ..problem.matrices import diagonal, largest, narrow
from ..problem.matrix_map import MatrixMap
from ..problem.scaled import ScaledProblem
from ..runtime.pool import Pool
from ..runtime.solver import Batch, Solutions
from .form import RangeForm

FLAT = 1e-8  # a direction with under this share of the largest curvature has none
GRAM_ENTRIES = 2e7  # the most that a stored Gram matrix may hold


class DenseRoute:
    """`arrays` gives a thread its problem. Each needs its own if the matrices vary."""

    def __init__(
        self, arrays: Callable[[], tuple[kernel.ProblemData, kernel.DenseQP, kernel.Varying]]
    ):
        self._arrays, self._local = arrays, threading.local()

    @classmethod
    def constant(cls, problem: ScaledProblem, form: RangeForm) -> DenseRoute | None:
        """None if the equalities are so nearly dependent that solving them costs many digits."""
        if (qp := _reduce(problem, form)) is None:
            return None
        ints, floats, empty = np.zeros(0, np.int64), np.zeros(0), qp.dependencies
        varying = kernel.Varying(ints, empty, floats, floats, floats, floats, empty, ints, floats)
        return cls(lambda: (problem.arrays, qp, varying))

    @classmethod
    def varying(cls, problem: ScaledProblem, apqp: APQP, matrices: MatrixMap) -> DenseRoute:
        """`problem` has generic values in the matrices, and `apqp` their constant parts."""
        return cls(
            partial(
                _blank, problem.arrays, matrices, *matrices.pattern(apqp), _steps(problem, matrices)
            )
        )

    def solve(self, pool: Pool, batch: Batch, into: Solutions, seconds: float) -> kernel.Factors:
        """Start from the rows that `into` holds, and write the answers there, without a status."""
        count, most = len(batch.theta), len(self._own()[2].held.row)
        factors = kernel.Factors(
            np.empty(count, np.int64),
            np.empty((count, most), np.int64),
            np.empty((count, most * (most + 1) // 2)),
        )
        answers = kernel.Answers(into.point, into.held, into.value, into.residual, into.iterations)
        arguments = (batch.phi, batch.theta, batch.rounding, answers, factors)
        pool.in_chunks(partial(self._run, kernel.solve_batch, *arguments), count, seconds)
        return factors

    def solve_kkt(
        self,
        pool: Pool,
        phi: np.ndarray,
        held: np.ndarray,
        factors: kernel.Factors,
        samples: np.ndarray,
        rhs: np.ndarray,
        seconds: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A solution for each right-hand side, and whether the kernel could give it."""
        solutions = np.empty((len(rhs), len(self._own()[0].part)))
        solved = np.empty(len(rhs), bool)
        arguments = (phi, held, factors, samples, rhs, solutions, solved)
        pool.in_chunks(partial(self._run, kernel.solve_kkt_batch, *arguments), len(rhs), seconds)
        return solutions, solved

    def _run(self, function: Any, *arguments: Any) -> None:
        function(*self._own(), *arguments)

    def _own(self) -> tuple:
        """This thread's first arguments for the kernel."""
        if not hasattr(self._local, "arguments"):
            problem, qp, varying = self._arrays()
            self._local.arguments = (problem, qp, kernel.Workspace.of(problem, qp), varying)
        return self._local.arguments


def _blank(
    problem: kernel.ProblemData,
    matrices: MatrixMap,
    pattern: APQP,
    entries: np.ndarray,
    steps: tuple,
) -> tuple[kernel.ProblemData, kernel.DenseQP, kernel.Varying]:
    """Room for the kernel to set up each sample's matrices. No Gram matrix would repay its cost."""
    P, M, n, p = kernel.CSR.of(pattern.P), kernel.CSR.of(pattern.M), pattern.n, pattern.p
    values, size, rows = np.append(P.values, M.values), len(problem.part), len(M.starts) - 1
    scaled, split = np.zeros_like(values), len(P.values)
    problem = problem._replace(
        P=P._replace(values=values[:split]),
        M=M._replace(values=values[split:]),
        per_unit=np.ones(size),
        unit=np.ones(size),
    )
    A, C = (
        kernel.CSR(starts, M.columns, scaled[split:])
        for starts in (M.starts[: p + 1], M.starts[p:])
    )
    qp = kernel.DenseQP(
        H=P._replace(values=scaled[:split]),
        A=A,
        gram=kernel.Gram(C, np.zeros((n + p, n + p)), np.zeros((0, 0)), np.ones(rows - p)),
        flat=np.zeros(1, bool),
        step=np.zeros(size + 1),
        row=np.append(np.arange(p), np.arange(rows - p)).astype(np.int64),
        sign=np.ones(rows),
        dependencies=kernel.CSR.of(sp.csr_array((0, size))),
    )
    slope, unset = kernel.CSR.of(matrices.slope), np.full(len(matrices.signs), np.nan)
    varying = kernel.Varying(entries, slope, values[entries], values, scaled, unset, *steps)
    return problem, qp, varying


def _steps(
    problem: ScaledProblem, matrices: MatrixMap
) -> tuple[kernel.CSR, np.ndarray, np.ndarray]:
    """The last three fields of `kernel.Varying`."""
    vectors, (row, column, source, value) = problem.apqp.slope[:-1].tocoo(), matrices.triplets
    twin = problem.with_parameters(matrices.as_vectors(np.ones(vectors.shape[0])), matrices.signs)
    entry = np.append(vectors.col, vectors.shape[1] + source)
    order = np.argsort(entry, kind="stable")
    effects = kernel.CSR(
        np.searchsorted(entry[order], np.arange(len(twin.direction) + 1)),
        np.append(vectors.row, row)[order].astype(np.int32),
        np.append(vectors.data, np.where(row < matrices.n, value, -value))[order],
    )
    return effects, np.append(np.full(vectors.nnz, -1), column)[order], twin.direction


def _reduce(problem: ScaledProblem, form: RangeForm) -> kernel.DenseQP | None:
    """Invert the equalities' KKT matrix by the null-space method, and form the Gram matrix."""
    n, p, units = form.n, problem.apqp.p, problem.scaling
    A = narrow(diagonal(1 / units.r[:p]) @ problem.apqp.A @ diagonal(units.x))
    Q, R, order = la.qr(A.toarray().T, pivoting=True)
    pivots = np.abs(R.diagonal())
    rank = int((pivots > 1e-12 * largest(pivots)).sum())
    if (pivots[:rank] < 1e-6).any():
        return None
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
        flat=flat.any(keepdims=True),
        step=problem.push(problem.step),
        row=np.concatenate([equality, row]).astype(np.int64),
        sign=np.concatenate([np.ones(p), form.sign[p:]]),
        dependencies=kernel.CSR.of(narrow(sums * np.append(problem.arrays.per_unit, 0))),
    )
