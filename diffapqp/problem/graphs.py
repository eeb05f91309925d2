"""Connected components of a matrix's pattern."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..kernel import components


def linked(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` nodes, shared by those that the edges join."""
    labels = np.empty(count, np.int64)
    components(np.ascontiguousarray(one, np.int64), np.ascontiguousarray(other, np.int64), labels)
    return labels


def column_groups(rows: sp.csr_array) -> np.ndarray:
    """A label for each column, shared by those that the rows connect."""
    filled = np.diff(rows.indptr) > 0
    leaders = np.repeat(rows.indices[rows.indptr[:-1][filled]], np.diff(rows.indptr)[filled])
    return linked(leaders, rows.indices, rows.shape[1])
