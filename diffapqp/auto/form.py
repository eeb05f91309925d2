"""The reduced problem: minimise ½zᵀHz + gᵀz subject to l ≤ Cz ≤ u."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..apqp import Matrix


@dataclass(frozen=True)
class Form:
    """Either both matrices are dense, or both are sparse and C starts with the identity."""

    H: Matrix
    C: Matrix
    whitened: bool = False  # H is the identity

    @property
    def dense(self) -> bool:
        return isinstance(self.C, np.ndarray)


class Sample(NamedTuple):
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Point(NamedTuple):
    """Hz + g + Cᵀy = 0, so y is positive at an upper limit and negative at a lower one."""

    z: np.ndarray
    y: np.ndarray
    side: np.ndarray  # for each row: 1 if held at u, -1 if held at l, 0 if free
