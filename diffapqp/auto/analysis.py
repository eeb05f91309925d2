"""What is worked out once from the matrices, and the choice of route by estimated cost."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from ..problem.graphs import column_groups
from ..problem.matrices import csc, diagonal, row_norms
from ..problem.matrix_map import MatrixMap
from ..problem.operators import LONG_ROW
from ..problem.scaled import Sample, ScaledProblem
from .elimination import ReducedSpace, eliminate, singletons
from .form import RangeData, RangeForm
from .kkt import KKTSolution, KKTSystem, Ray

DENSE_ENTRIES = 1.5e8  # the most that the dense route's matrices may hold
# Rough costs in seconds. Only their proportions decide anything.
SPARSE_OVERHEAD = 2e-3  # the Python of one sample
ANALYSIS_SECONDS = 1e-2  # of the units and the range form, for one sample's own matrices
SPARSE_ENTRY = 4e-7  # a row or non-zero, over all iterations
SPARSE_FLOP = 1e-8  # one in a factorisation, over all iterations
DENSE_FLOP = 2e-10
SET_UP_FLOP = 2e-10  # of the dense reduction, for each variable and entry of its inverse
SET_UP_SECONDS, REPAID = 0.4, 5  # what that may cost anyway, and in samples of the sparse route
SELDOM = 0.05  # the share of that fill which a working set meets
WORTH_COUNTING = 3.0  # above this dense cost, counting the sparse factor's entries is too slow


class Analysis:
    """Each part is built when it is first needed. None depends on a sample."""

    def __init__(self, problem: ScaledProblem, matrices: MatrixMap | None = None) -> None:
        self.matrices = matrices
        self.problem, self.apqp, self.scaling = problem, problem.apqp, problem.scaling
        self._along: tuple[np.ndarray, np.ndarray, tuple[RangeData, np.ndarray]] | None = None

    @cached_property
    def form(self) -> RangeForm:
        return RangeForm(self.apqp, self.scaling)

    def along(self, step: np.ndarray, members: np.ndarray) -> tuple[RangeData, np.ndarray]:
        """What a step does to the cost and to the limits that these members set, and their owners.

        The usual step on the usual members is worked out once.
        """
        last = self._along
        if last and last[0] is step and np.array_equal(last[1], members):
            return last[2]
        dq, dr = self.problem.split(self.problem.push(step))
        moving, owners = self.form.limits(dq, np.where(members, dr, np.inf))
        change = self.space.restrict(moving)
        if system := self._redundant:  # they confine θ, and the step is projected onto what is left
            zeros = np.zeros(self.form.n), np.zeros(self.form.m)
            found = system.solve(zeros[0], change.upper, *zeros, lenient=True)
            assert isinstance(found, KKTSolution)
            values = self.space.values(found.z)
            change = RangeData(
                change.g, *(np.where(system.held, values, part) for part in change[1:])
            )
        if step is self.problem.step:
            self._along = (step, members, (change, owners))
        return change, owners

    @cached_property
    def _redundant(self) -> KKTSystem | None:
        """The equalities alone, if the step makes them contradict each other."""
        form, space, side = self.form, self.space, self.form.equal.astype(np.int8)
        side[space.rows] = 0
        system, zeros = KKTSystem(space, side), (np.zeros(form.n), np.zeros(form.m))
        dr = self.problem.split(self.problem.push(self.problem.step))[1]
        limits = space.restrict(form.sample(zeros[0], dr)[0]).upper
        return system if isinstance(system.solve(zeros[0], limits, *zeros), Ray) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_redundant"}

    @cached_property
    def plain(self) -> ReducedSpace:
        return ReducedSpace(self.form)

    @cached_property
    def space(self) -> ReducedSpace:
        # Elimination repays its cost only over many samples of a large problem.
        if self.matrices or self.suits_kernel() or not (self._costless.any() and self.apqp.p):
            return self.plain
        return eliminate(self.form, self._costless)

    @cached_property
    def _costless(self) -> np.ndarray:
        apqp, n = self.apqp, self.apqp.n
        return (row_norms(apqp.P) == 0) & (row_norms(apqp.slope[:n]) == 0) & (apqp.offset[:n] == 0)

    @cached_property
    def dense_seconds(self) -> float:
        """About what one sample costs the kernel, from cold."""
        form = self.form
        rows, width = int(form.limited.sum()), form.n + len(form.equalities)
        # There are about as many steps as held rows, and each visits the factor of those rows.
        held = min(rows, max(form.n - len(form.equalities), 1))
        return DENSE_FLOP * (held**3 + 10 * (held * rows + width**2 + form.C.nnz) + 5000)

    @property
    def sparse_seconds(self) -> float:
        """About what one sample costs the sparse routes, from cold."""
        return self._sparse_costs[0] + SELDOM * self._sparse_costs[1]

    @cached_property
    def _sparse_costs(self) -> tuple[float, float]:
        """Those of the entries themselves, and those of factorising all rows."""
        form = self.form
        entries = int(np.diff(form.C.indptr).clip(max=LONG_ROW).sum())  # most long rows stay out
        sparse = SPARSE_OVERHEAD + SPARSE_ENTRY * (form.m + entries + form.H.nnz)
        if not self._dense_fits:
            return sparse, 0.0
        # The sparse route eliminates these rows, and never factorises them all.
        defining = singletons(form, self._costless)[0]
        kept = form.C[np.setdiff1d(np.arange(form.n, form.m), defining)]
        filled = SPARSE_FLOP * _block_flops(kept, form.H)
        in_doubt = sparse + filled < self.dense_seconds or 10 * kept.nnz < np.prod(kept.shape)
        if in_doubt and self.dense_seconds < WORTH_COUNTING:
            filled = SPARSE_FLOP * _factor_flops(kept, form.H)
        return sparse, filled

    @property
    def _set_up_seconds(self) -> float:
        return SET_UP_FLOP * self.form.n * (self.form.n + self.apqp.p) ** 2

    @property
    def _dense_fits(self) -> bool:
        form = self.form
        return (form.n + self.apqp.p) ** 2 + form.n * int(form.limited.sum()) <= DENSE_ENTRIES

    def suits_kernel(self, set_up_each_sample: bool = False) -> bool:
        """Whether the dense route is the cheaper one."""
        if not self._dense_fits:
            return False
        set_up = self._set_up_seconds
        dense = self.dense_seconds + set_up * set_up_each_sample
        if dense < SPARSE_OVERHEAD and set_up < SET_UP_SECONDS:
            return True
        # Even a single sample pays for the reduction, so that must be quick or soon repaid.
        sparse = sum(self._sparse_costs) + ANALYSIS_SECONDS * set_up_each_sample
        return dense < sparse and set_up < SET_UP_SECONDS + REPAID * sparse

    def linearised(self, sample: Sample, point: np.ndarray) -> Analysis:
        """For a kink: with φ as further parameters in the vectors, as it acts at this optimum."""
        if self.matrices is None:
            return self
        slope = diagonal(1 / sample.data_size) @ self.matrices.as_vectors(point)
        twin = copy(self)  # `__getstate__` drops `_redundant`, which depends on the step
        twin.problem, twin._along = self.problem.with_parameters(slope, self.matrices.signs), None
        return twin


def _block_flops(rows: sp.csr_array, H: sp.csr_array) -> float:
    """Of the blocks that long rows form, where they are full enough to fill in altogether."""
    rows = sp.vstack([rows, H], format="csr")
    rows = rows[np.diff(rows.indptr) >= LONG_ROW]
    block = column_groups(rows)
    row_block, count = block[rows.indices[rows.indptr[:-1]]], block.max() + 1
    height, width = (np.bincount(labels, minlength=count) * 1.0 for labels in (row_block, block))
    full = np.bincount(row_block, np.diff(rows.indptr), count) > 0.01 * height * width
    return float(full @ (height * width * np.minimum(height, width)))


def _factor_flops(rows: sp.csr_array, H: sp.csr_array) -> float:
    """Of the whole KKT matrix, with its pattern alone."""
    size = sum(rows.shape)
    lower = sp.block_array([[H, None], [rows, sp.csr_array((rows.shape[0],) * 2)]])
    pattern = sp.triu(lower.T != 0, 1).astype(float) + size * sp.eye_array(size)
    counts = np.diff(qdldl.Solver(csc(pattern), upper=True).factors()[0].indptr)
    return float(counts.astype(float) @ counts)
