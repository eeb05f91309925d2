"""What is worked out once from the matrices, and the choice of route by estimated cost."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from ..apqp import APQP
from ..check import Check
from ..matrices import column_groups, csc, diagonal, row_norms
from ..operators import LONG_ROW
from ..scaling import scale
from .dense import Dense, IllConditioned
from .elimination import Space, eliminate, singletons
from .form import Form, Sample
from .kkt import Ray, Solution, System

DENSE_ENTRIES = 1.5e8  # the most that the dense route's matrices may hold
# Rough costs in seconds. Only their proportions decide anything.
SPARSE_OVERHEAD = 2e-3  # the Python of one sample
SPARSE_ENTRY = 4e-7  # a row or non-zero, over all iterations
SPARSE_FLOP = 1e-8  # one in a factorisation, over all iterations
DENSE_FLOP = 4e-10
FLAT_COST = 10  # of the dense route where it needs an interior point, over its active-set cost
SELDOM = 0.05  # the share of that fill which a working set meets
WORTH_COUNTING = 3.0  # above this dense cost, counting the sparse factor's entries is too slow


class Analysis:
    """Each part is built when it is first needed. `theta` is a sample of ordinary size."""

    def __init__(self, apqp: APQP, theta: np.ndarray) -> None:
        self.apqp, self.scaling = apqp, scale(apqp, theta)
        self.check = Check(apqp, self.scaling)
        self._along: tuple[np.ndarray, np.ndarray, tuple[Sample, np.ndarray]] | None = None

    @cached_property
    def form(self) -> Form:
        return Form(self.apqp, self.scaling)

    @cached_property
    def step(self) -> np.ndarray:
        """The change of θ that chooses between the pieces at a kink.

        Each parameter moves by about one of the layer's units. One with a declared sign moves away
        from zero, and any other the way that loosens the most rows.
        """
        apqp, units = self.apqp, self.scaling
        slope = diagonal(np.concatenate([1 / units.q, 1 / units.r, [0]])) @ apqp.slope
        sizes = row_norms(sp.csr_array(slope.T))
        lengths = np.random.default_rng(0).uniform(0.5, 1, len(sizes)) / np.where(
            sizes > 0, sizes, 1
        )
        ways = np.where(apqp.signs, apqp.signs, slope[apqp.n + apqp.p :].sign().sum(axis=0))
        return np.where(ways < 0, -lengths, lengths)

    def along(self, step: np.ndarray, members: np.ndarray) -> tuple[Sample, np.ndarray]:
        """What a step does to the cost and to the limits that these members set, and their owners.

        The usual step on the usual members is worked out once.
        """
        last = self._along
        if last and last[0] is step and np.array_equal(last[1], members):
            return last[2]
        dq, dr, _ = self.apqp.push(step)
        moving, owners = self.form.limits(dq, np.where(members, dr, np.inf))
        change = self.space.restrict(moving)
        if system := self._redundant:  # they confine θ, and the step is projected onto what is left
            zeros = np.zeros(self.form.n), np.zeros(self.form.m)
            found = system.solve(zeros[0], change.upper, *zeros, lenient=True)
            assert isinstance(found, Solution)
            values = self.space.values(found.z)
            change = Sample(change.g, *(np.where(system.held, values, part) for part in change[1:]))
        if step is self.step:
            self._along = (step, members, (change, owners))
        return change, owners

    @cached_property
    def _redundant(self) -> System | None:
        """The equalities alone, if the step makes them contradict each other."""
        form, space, side = self.form, self.space, self.form.equal.astype(np.int8)
        side[space.rows] = 0
        system, zeros = System(space, side), (np.zeros(form.n), np.zeros(form.m))
        limits = space.restrict(form.sample(zeros[0], self.apqp.push(self.step)[1])[0]).upper
        return system if isinstance(system.solve(zeros[0], limits, *zeros), Ray) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_redundant"}

    @cached_property
    def plain(self) -> Space:
        return Space(self.form)

    @cached_property
    def space(self) -> Space:
        if self.dense or not (self._costless.any() and self.apqp.p):
            return self.plain
        return eliminate(self.form, self._costless)

    @cached_property
    def _costless(self) -> np.ndarray:
        apqp, n = self.apqp, self.apqp.n
        return (row_norms(apqp.P) == 0) & (row_norms(apqp.slope[:n]) == 0) & (apqp.offset[:n] == 0)

    @property
    def dense(self) -> Dense | None:
        return self._choice[0]

    @property
    def seconds(self) -> float:
        """About what one sample costs from cold."""
        return self._choice[1]

    @cached_property
    def _choice(self) -> tuple[Dense | None, float]:
        form = self.form
        rows, k = int(form.limited.sum()), max(form.n - len(form.equalities), 1)
        # An active-set step visits every row, and there are about as many steps as active rows.
        dense = 1e-5 + DENSE_FLOP * ((rows + k) * k * min(rows, k) + 10 * form.n * (form.n + rows))
        entries = int(np.diff(form.C.indptr).clip(max=LONG_ROW).sum())  # most long rows stay out
        sparse = SPARSE_OVERHEAD + SPARSE_ENTRY * (form.m + entries + form.H.nnz)
        if form.n * (2 * form.n + rows) > DENSE_ENTRIES:
            return None, sparse
        # The sparse route eliminates these rows, and never factorises them all.
        defining = singletons(form, self._costless)[0]
        kept = form.C[np.setdiff1d(np.arange(form.n, form.m), defining)]
        filled = SPARSE_FLOP * _block_flops(kept, form.H)
        if sparse + filled < dense < WORTH_COUNTING:
            filled = SPARSE_FLOP * _factor_flops(kept, form.H)
        if dense < sparse + filled:
            with suppress(IllConditioned):
                route = Dense(form)
                if route.route != "interior-point" or FLAT_COST * dense < sparse + filled:
                    return route, dense
        return None, sparse + SELDOM * filled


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
