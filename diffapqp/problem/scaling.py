"""The layer's own units, which are the same whatever units the model was written in.

Equilibrating by norms would not give that: its result depends on where it starts. So the start is
the scaling of Curtis and Reid, which brings the coefficients' logarithms nearest to zero.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from .apqp import APQP
from .graphs import column_groups
from .matrices import diagonal, narrow, row_norms

STEPS = 40  # of conjugate gradients: enough to settle each neighbourhood of a long chain


class Scaling(NamedTuple):
    """The size of one of the layer's units, in the model's."""

    x: np.ndarray
    q: np.ndarray
    r: np.ndarray
    y: np.ndarray
    part: np.ndarray  # a label for each variable and then each row, shared by those that connect
    curved: np.ndarray  # for each part, whether P has an entry in it


def scale(apqp: APQP) -> Scaling:
    """The units, from the matrices and the map from θ alone. No sample has a say in them."""
    P, M, n = apqp.P, apqp.M, apqp.n
    unit = 2 ** np.round(_equilibrated(P, M, apqp.offset[n:-1]))
    row_unit = row_norms(narrow(M @ diagonal(unit)))
    filled = row_unit > 0
    row_unit[~filled] = 1

    part = column_groups(sp.vstack([M, P], format="csr"))
    row_part = part.max() + np.cumsum(~filled)  # an empty row is a part of its own
    row_part[filled] = part[M.indices[M.indptr[:-1][filled]]]
    count = max(part.max(), row_part.max(initial=0)) + 1
    curved = np.bincount(part, row_norms(P), count) > 0

    # The matrices leave each part one free factor, or two without curvature: that of its right-hand
    # sides and that of its costs. They are chosen so that one change of θ moves all parts alike.
    factor = np.concatenate([part + count * ~curved[part], row_part])
    weights = np.concatenate([unit, 1 / row_unit])
    totals = sp.csr_array((weights, (factor, np.arange(len(factor)))), (2 * count, len(factor)))
    sizes = _balanced_row_sizes(narrow(totals @ abs(apqp.slope[:-1])))
    length, force = sizes[:count], np.where(curved, sizes[:count], sizes[count:])
    return Scaling(
        x=unit * length[part],
        q=force[part] / unit,
        r=row_unit * length[row_part],
        y=force[row_part] / row_unit,
        part=np.concatenate([part, row_part]).astype(np.int64),
        curved=curved,
    )


def _balanced_row_sizes(matrix: sp.csr_array) -> np.ndarray:
    """Each row's size, as a power of two, once the columns' units suit all rows; 1 if empty."""
    if matrix.nnz:
        rows, free = matrix[np.diff(matrix.indptr) > 0], np.full(matrix.shape[1], np.nan)
        matrix = narrow(matrix @ diagonal(2 ** _curtis_reid(rows, free, column_groups(rows))))
    sizes = row_norms(matrix)
    return 2 ** np.round(np.log2(np.where(sizes > 0, sizes, 1)))


def _equilibrated(P: sp.csr_array, M: sp.csr_array, r: np.ndarray) -> np.ndarray:
    """The logarithm of each variable's unit."""
    n, counts = P.shape[0], np.diff(M.indptr)
    rows, group = M[counts > 1], column_groups(M[counts > 1])
    # Coefficients alone cannot tell x[t + 1] = 0.1 x[t] from a change of units, so the fit is tied
    # to the curvature. A group of variables that has none is tied to its bounds.
    curvature = np.where(P.diagonal() > 0, P.diagonal(), np.nan)
    bounds = (counts == 1) & (r != 0) & np.isfinite(r)
    column, coefficient = (part[M.indptr[:-1][bounds]] for part in (M.indices, M.data))
    count = np.bincount(column, minlength=n)
    total = np.bincount(column, np.log2(np.abs(r[bounds] / coefficient)), n)
    reach = total / np.where(count, count, np.nan)
    curved = np.bincount(group, np.isfinite(curvature), n)[group] > 0
    logs = _curtis_reid(rows, np.where(curved, -0.5 * np.log2(curvature), reach), group)
    # Ruiz's iteration then gives each row and column of the KKT matrix a largest entry near 1.
    units = diagonal(2**logs)
    rows = narrow(rows @ units)
    rows = diagonal(1 / row_norms(rows)) @ rows
    kkt = sp.block_array([[units @ P @ units, rows.T], [rows, None]], format="csr")
    for _ in range(10):
        norms = row_norms(kkt)
        step = np.where(norms > 0, norms, 1) ** -0.5
        if np.abs(np.log2(step)).max() < 0.25:
            break
        kkt.data *= np.repeat(step, np.diff(kkt.indptr)) * step[kkt.indices]
        logs += np.log2(step[:n])
    return logs


def _curtis_reid(rows: sp.csr_array, anchors: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Least squares, reweighted so that a far anchor or a tiny entry has little say."""
    m, n = rows.shape
    row, column = np.repeat(np.arange(m), np.diff(rows.indptr)), rows.indices
    sizes, logs, weights = np.log2(np.abs(rows.data)), np.zeros(m + n), np.ones(rows.nnz)
    tied, anchors, ties = np.isfinite(anchors), np.nan_to_num(anchors), np.zeros(n)
    row_group = group[column[rows.indptr[:-1]]]
    for _ in range(4):
        W = sp.csr_array((weights, column, rows.indptr), shape=(m, n))
        degree = np.concatenate([np.bincount(row, weights, m), np.bincount(column, weights, n)])
        total = degree + np.pad(ties, (m, 0)) + 1e-12

        def normal(v: np.ndarray, W: Any = W, WT: Any = W.T, total: Any = total) -> np.ndarray:
            return total * v + np.concatenate([W @ v[m:], WT @ v[:m]])

        pulls = -weights * sizes
        rhs = np.concatenate(
            [np.bincount(row, pulls, m), np.bincount(column, pulls, n) + ties * anchors]
        )
        system = sla.LinearOperator((m + n, m + n), normal, dtype=float)
        logs = sla.cg(system, rhs, logs, rtol=0, atol=1e-2, maxiter=STEPS, M=diagonal(1 / total))[0]
        # The rows leave a connected group one free factor, which its anchors settle.
        off = (anchors - logs[m:]) * tied
        shift = np.bincount(group, off, n) / np.bincount(group, tied, n).clip(1)
        logs += np.concatenate([-shift[row_group], shift[group]])
        ties = tied * degree[m:] * 3 / np.abs(off - shift[group]).clip(3)
        tiny = np.minimum(sizes + logs[row] + logs[m + column], 0) ** 2 / 36
        weights = 1 / (1 + tiny * tiny)
    return logs[m:]
