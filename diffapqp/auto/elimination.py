"""Solves equalities for some of the variables, once: x = Tz + Sb."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..matrices import Matrix, diagonal, narrow, row_norms

LARGEST_BLOCK = 1500  # equalities; a block's inverse is dense


class Elimination(NamedTuple):
    T: Matrix
    S: Matrix
    kept: np.ndarray  # the equalities that z must still meet


def null_space(A: sp.csr_array) -> Elimination:
    """Eliminate every equality. Dependent rows drop out with their singular values."""
    U, values, Vt = la.svd(A.toarray())
    rank = int((values > 1e-12 * values.max(initial=0)).sum())
    return Elimination(Vt[rank:].T, Vt[:rank].T / values[:rank] @ U[:, :rank].T, np.zeros(0, int))


def substitution(A: sp.csr_array, costless: np.ndarray, unbounded: np.ndarray) -> Elimination:
    """Eliminate the cost-free variables that equalities merely define, such as flows and angles.

    Their limits become rows on the other variables, which can be left out while they are slack.
    """
    p, n = A.shape
    rows, columns, pivots = _singletons(A, costless)
    other_rows = np.setdiff1d(np.arange(p), rows)
    others = np.setdiff1d(np.flatnonzero(costless), columns)
    block_rows, block_columns, inverse = _blocks(A[other_rows][:, others], unbounded[others])
    block_rows, block_columns = other_rows[block_rows], others[block_columns]
    # A singleton's row may hold block variables, but no block's row holds a singleton.
    first = diagonal(1 / pivots)
    inverse = sp.block_array(
        [[first, -first @ A[rows][:, block_columns] @ inverse], [None, inverse]]
    )
    rows, columns = np.r_[rows, block_rows], np.r_[columns, block_columns]
    inverse = inverse.tocoo()
    S = sp.csr_array((inverse.data, (columns[inverse.row], rows[inverse.col])), shape=(n, p))
    free = sp.eye_array(n, format="csr")[:, np.setdiff1d(np.arange(n), columns)]
    return Elimination(narrow(free - S @ (A @ free)), narrow(S), np.setdiff1d(np.arange(p), rows))


def _singletons(A: sp.csr_array, costless: np.ndarray) -> tuple[np.ndarray, ...]:
    """Variables that appear in one equality, and not faintly: at most one for each row."""
    by_column = A.tocsc()
    columns = np.flatnonzero(costless & (np.diff(by_column.indptr) == 1))
    rows, pivots = (part[by_column.indptr[columns]] for part in (by_column.indices, by_column.data))
    strong = np.flatnonzero(np.abs(pivots) >= 1e-3 * row_norms(A)[rows])
    chosen = strong[np.unique(rows[strong], return_index=True)[1]]
    return rows[chosen], columns[chosen], pivots[chosen]


def _blocks(A: sp.csr_array, unbounded: np.ndarray) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """Connected groups of variables that their rows determine, and those rows' inverse.

    A group in which every variable has bounds, such as a state of charge, is cheaper left sparse.
    """
    p = A.shape[0]
    labels = connected_components(sp.block_array([[None, A], [A.T, None]]), directed=False)[1]
    rows, columns, inverses = [np.zeros(0, int)], [np.zeros(0, int)], [sp.csr_array((0, 0))]
    for label in np.intersect1d(labels[p:][unbounded], labels[:p]):
        i, j = np.flatnonzero(labels[:p] == label), np.flatnonzero(labels[p:] == label)
        if len(j) <= len(i) <= LARGEST_BLOCK:
            block = A[i][:, j].toarray()
            R, order = la.qr(block.T, mode="r", pivoting=True)
            if abs(R[-1, len(j) - 1]) > 1e-6 * abs(R[0, 0]):
                inverse = np.linalg.inv(block[order[: len(j)]])
                rows.append(i[order[: len(j)]])
                columns.append(j)
                inverses.append(sp.csr_array(inverse))
    return np.concatenate(rows), np.concatenate(columns), sp.block_diag(inverses, format="csr")
