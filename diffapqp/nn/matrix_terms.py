"""The two products with dK, the change of the KKT matrix, in plain PyTorch.

They visit only the entries that a parameter reaches, and PyTorch differentiates them to any order.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem.matrix_map import MatrixMap


def times(matrices: MatrixMap, change: Tensor, vectors: Tensor) -> Tensor:
    """dK · w for each row w, where `change` is that of φ, in one row or in one for each."""
    row, column, source, value = map(torch.from_numpy, matrices.triplets)
    terms = _columns(change, source) * value * _columns(vectors, column)
    return _added(terms, row, vectors.shape[1])


def gradient(matrices: MatrixMap, left: Tensor, right: Tensor, shared: bool) -> Tensor:
    """The gradient for φ of aᵀKw, for each pair of rows a and w, or their sum if φ is shared."""
    row, column, source, value = map(torch.from_numpy, matrices.triplets)
    if shared and left.shape[1] ** 2 <= 10 * len(row):  # the terms fill much of K
        terms = _columns((left.T @ right).reshape(1, -1), row * left.shape[1] + column)
    else:
        terms = _columns(left, row) * _columns(right, column)
        terms = terms.sum(0, keepdim=True) if shared else terms
    return _added(terms * value, source, len(matrices.signs))


def _added(terms: Tensor, index: Tensor, width: int) -> Tensor:
    return terms.new_zeros(len(terms), width).scatter_add(1, index.expand(len(terms), -1), terms)


def _columns(rows: Tensor, index: Tensor) -> Tensor:
    return rows.gather(1, index.expand(len(rows), -1))
