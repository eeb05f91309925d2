"""Constant matrices, kept in the form that multiplies fastest."""

from __future__ import annotations

from collections import defaultdict
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .graphs import column_groups
from .matrices import Entries, Matrix, diagonal, narrow

LARGE = 50_000  # non-zeros
LONG_ROW = 16


class Repeat(NamedTuple):
    """One dense block that occurs several times, such as a grid's PTDF in each hour."""

    block: np.ndarray
    rows: np.ndarray  # a row of indices for each occurrence
    columns: np.ndarray


class Operator:
    """diag(left) · matrix · diag(right). It multiplies a vector.

    The scalings are given apart because they would hide that blocks repeat.
    """

    def __init__(
        self, matrix: Matrix, left: np.ndarray | None = None, right: np.ndarray | None = None
    ) -> None:
        self.shape = matrix.shape
        self._repeats: list[Repeat] = []
        self._scales: tuple = (1.0, 1.0)
        if sp.issparse(matrix):
            if matrix.nnz > LARGE and 5 * matrix.nnz < np.prod(matrix.shape):
                matrix, self._repeats = _without_repeats(narrow(matrix))
            if left is not None and right is not None:
                matrix, self._scales = diagonal(left) @ matrix @ diagonal(right), (left, right)
            filled = 5 * matrix.nnz + 2000 >= np.prod(matrix.shape)
            matrix = matrix.toarray() if filled else narrow(matrix)
        self._matrix, self._large = matrix, matrix.size > 2 * LARGE

    @cached_property
    def _transpose(self) -> Matrix:
        return self._matrix.T

    @cached_property
    def sizes(self) -> Operator:
        """The absolute values."""
        sizes = copy(self)
        vars(sizes).pop("_transpose", None)
        sizes._matrix, sizes._scales = abs(self._matrix), tuple(map(abs, self._scales))
        sizes._repeats = [repeat._replace(block=np.abs(repeat.block)) for repeat in self._repeats]
        return sizes

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        product = self._matrix @ vector
        for block, rows, columns in self._repeats:
            _add(product, rows, vector, columns, block.T, *self._scales)
        return product

    def back(self, vector: np.ndarray) -> np.ndarray:
        """The transpose's product. Most multipliers are zero, and their rows need no visit."""
        matrix, used = self._matrix, vector.nonzero()[0]
        if self._large and 5 * len(used) < len(vector):
            product = matrix[used].T @ vector[used]
        else:
            product = self._transpose @ vector
        for block, rows, columns in self._repeats:
            _add(product, columns, vector, rows, block, *self._scales[::-1])
        return product


def _add(
    product: np.ndarray,
    targets: np.ndarray,
    vector: np.ndarray,
    sources: np.ndarray,
    block: np.ndarray,
    after: np.ndarray | float,
    before: np.ndarray | float,
) -> None:
    part = np.zeros_like(product)
    part[targets] = (vector * before)[sources] @ block
    product += part * after


def _without_repeats(matrix: sp.csr_array) -> tuple[sp.csr_array, list[Repeat]]:
    """Long rows that share columns form blocks. Those that are filled and alike are taken out."""
    matrix.sort_indices()
    long = np.flatnonzero(np.diff(matrix.indptr) >= LONG_ROW)
    labels = column_groups(matrix[long])[matrix.indices[matrix.indptr[long]]]
    order = np.argsort(labels, kind="stable")
    alike: dict[tuple, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for rows in np.split(long[order], np.flatnonzero(np.diff(labels[order])) + 1):
        row, column, value = Entries.of(matrix, rows)
        columns, place = np.unique(column, return_inverse=True)
        if len(value) > 500 and 10 * len(value) > len(rows) * len(columns):
            alike[value.tobytes(), (row * len(columns) + place).tobytes(), len(rows)].append(
                (rows, columns)
            )
    repeats, kept = [], np.ones(matrix.shape[0])
    for places in alike.values():
        if len(places) > 1:
            rows, columns = map(np.array, zip(*places, strict=True))
            repeats.append(Repeat(matrix[rows[0]][:, columns[0]].toarray(), rows, columns))
            kept[rows] = 0
    return (diagonal(kept) @ matrix if repeats else matrix), repeats
