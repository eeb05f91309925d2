"""Removes the cost-free variables that equalities merely define, such as line flows and angles.

Their limits become long rows on the other variables. Those are applied through one sparse
factorisation, and written out only once they are needed.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ..problem.graphs import column_groups, linked
from ..problem.matrices import Entries, diagonal, largest, narrow
from .form import RangeData, RangeForm

NOTHING = np.zeros(0, int)


class ReducedSpace:
    """A RangeForm in which the equalities `rows` define the variables `columns`, if any.

    Indices stay the same. The defined variables are kept at zero, and their rows have no limits.
    """

    def __init__(self, form: RangeForm, rows: np.ndarray = NOTHING, columns: np.ndarray = NOTHING):
        self.H, self.n, self.m = form.H, form.n, form.m
        self.rows, self.columns = rows, columns
        self.kept, others = np.ones(self.n, bool), np.ones(self.m)
        self.kept[columns], others[rows] = False, 0
        C, defining = narrow(diagonal(others) @ form.C), form.C[rows]
        self._C = form.operator(np.arange(self.m), others, np.ones(self.n))
        self._square = sp.csc_array(defining[:, columns])
        self._rest = narrow(defining @ diagonal(self.kept))
        self._apply = form.operator(rows, np.ones(len(rows)), self.kept)
        self._on_defined, self._on_kept = C[:, columns], narrow(C @ diagonal(self.kept))
        touches = np.diff(self._on_defined.indptr)
        pending = touches > 0
        written = narrow(diagonal(~pending) @ C)
        written.sort_indices()
        self._rows = (written, pending)  # replaced as a whole, since threads may share it
        # A bound holds a variable in place, where any other row needs a multiplier of its own.
        self.bounds = np.pad(self.kept, (0, self.m - self.n))

        ties = sp.vstack([self._square, self._on_defined], format="csr")
        block, filled = column_groups(ties), np.diff(ties.indptr) > 0
        labels = np.zeros(len(filled), int)
        labels[filled] = block[ties.indices[ties.indptr[:-1][filled]]]
        self._equation_block, self.block = np.split(labels, [len(rows)])
        reach = np.bincount(self._equation_block, np.diff(self._rest.indptr), len(block) + 1)
        self.lengths = np.diff(self._on_kept.indptr) + pending * reach[self.block]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _factor(self) -> Any:
        return _factorise(self._square)

    @cached_property
    def triangle(self) -> sp.csr_array:
        return narrow(sp.tril(self.H, -1, format="csr"))

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.H.diagonal()

    def complete(self, z: np.ndarray, b: np.ndarray | float = 0.0) -> np.ndarray:
        """z with its defined variables filled in."""
        if not len(self.rows):
            return z
        z = z.copy()
        z[self.columns] = self._factor.solve(b - self._apply(z))
        return z

    def values(self, z: np.ndarray) -> np.ndarray:
        return self._C(self.complete(z))

    def unreduced(self, z: np.ndarray) -> np.ndarray:
        """The rows' values where z is the RangeForm's, and so complete already."""
        return self._C(z)

    def restrict(self, sample: RangeData) -> RangeData:
        if not len(self.rows):
            return sample
        g, origin = sample.g, np.zeros(self.n)
        origin[self.columns] = self._factor.solve(sample.upper[self.rows])
        shift = self._C(origin)
        lower, upper = (limit - shift for limit in sample[1:])
        for limit in (lower, upper):
            limit[np.abs(limit) < 1e-14 * np.abs(shift)] = 0
        lower[self.rows], upper[self.rows] = -np.inf, np.inf
        if g[self.columns].any():
            g = g * self.kept - self._apply.back(self._factor.solve(g[self.columns], "T"))
        return RangeData(g, lower, upper)

    def expand(
        self, sample: RangeData, z: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The RangeForm's z and y, where `sample` is the RangeForm's too."""
        if len(self.rows):
            y = y.copy()
            y[self.rows] = -self._factor.solve((sample.g + self._C.back(y))[self.columns], "T")
        return self.complete(z, sample.upper[self.rows]), y

    def take(self, rows: np.ndarray) -> Entries:
        """These rows of C, on the kept variables."""
        written, pending = self._rows
        if len(new := rows[pending[rows]]):
            written, pending = narrow(written + self._write(new)), pending.copy()
            pending[new] = False
            self._rows = (written, pending)
        return Entries.of(written, rows)

    def _write(self, rows: np.ndarray) -> sp.csr_array:
        # Rows in different blocks, such as different hours, share a right-hand side.
        rows = rows[np.argsort(self.block[rows], kind="stable")]
        blocks = self.block[rows]
        turn = np.arange(len(rows)) - np.searchsorted(blocks, blocks)
        parts = []
        for k in range(turn.max() + 1):
            now = rows[turn == k]
            weights = self._factor.solve(self._on_defined[now].sum(axis=0), "T")
            row_of = np.full(len(self.rows) + 1, -1)
            row_of[self.block[now]] = now
            used = np.flatnonzero((row_of[self._equation_block] >= 0) & (weights != 0))
            place = (row_of[self._equation_block[used]], used)
            parts.append(sp.csr_array((weights[used], place), shape=(self.m, len(self.rows))))
        weights = sum(parts[1:], parts[0])
        own = diagonal(np.isin(np.arange(self.m), rows)) @ self._on_kept
        written = narrow(own - weights @ self._rest)
        # What rounding leaves of a cancellation would tie a row to variables that it does not hold.
        noise = 1e-14 * abs(weights).max(axis=1).toarray().ravel()
        written.data[np.abs(written.data) < np.repeat(noise, np.diff(written.indptr))] = 0
        written.eliminate_zeros()
        written.sort_indices()
        return written


def eliminate(form: RangeForm, costless: np.ndarray) -> ReducedSpace:
    """`costless` marks the variables that never have a cost."""
    rows, columns = singletons(form, costless)
    other_rows = np.concatenate(
        [
            np.setdiff1d(form.equalities[form.equalities >= form.n], rows),
            np.flatnonzero(form.equal[: form.n]),
        ]
    )
    others = np.setdiff1d(np.flatnonzero(costless), columns)
    block_rows, block_columns = _blocks(form.C[other_rows][:, others], ~form.limited[others])
    return ReducedSpace(
        form,
        np.concatenate([rows, other_rows[block_rows]]),
        np.concatenate([columns, others[block_columns]]),
    )


def singletons(form: RangeForm, costless: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and for each a cost-free variable that is in no other equality, and not faint in it."""
    rows, columns = form.equalities[form.equalities >= form.n], np.flatnonzero(costless)
    columns = columns[~form.equal[columns]]
    A = form.C[rows][:, columns].tocsc()
    single = np.flatnonzero(np.diff(A.indptr) == 1)
    places, pivots = (part[A.indptr[single]] for part in (A.indices, A.data))
    strong = np.flatnonzero(np.abs(pivots) >= 1e-3)
    chosen = strong[np.unique(places[strong], return_index=True)[1]]
    return rows[places[chosen]], columns[single[chosen]]


def _blocks(A: sp.csr_array, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Connected groups of variables that their rows determine, and rows that do so.

    A group in which every variable has bounds, such as a state of charge, is cheaper left sparse.
    """
    p, entries = A.shape[0], A.tocoo()
    labels = linked(entries.row, p + entries.col, sum(A.shape))
    rows, columns = [NOTHING], [NOTHING]
    for label in np.intersect1d(labels[p:][unbounded], labels[:p]):
        i, j = np.flatnonzero(labels[:p] == label), np.flatnonzero(labels[p:] == label)
        if len(j) > len(i):
            continue
        block = A[i][:, j]
        # A row that one variable dominates is the safest to define it: above all a reference angle.
        cost = narrow(diagonal(1 / abs(block).sum(axis=1)) @ abs(block))
        cost.data = np.round(1 - 16 * np.log2(cost.data))
        try:
            chosen = min_weight_full_bipartite_matching(cost)[0]
            factor = _factorise(sp.csc_array(block[chosen]))
        except (ValueError, RuntimeError):  # the rows are singular, in pattern or in value
            continue
        if largest(factor.solve(np.random.default_rng(0).standard_normal(len(j)))) < 1e9:
            rows.append(i[chosen])
            columns.append(j)
    return np.concatenate(rows), np.concatenate(columns)


def _factorise(square: sp.csc_array) -> Any:
    return sla.splu(square, relax=1, panel_size=1)  # its dense panels only cost time on a grid
