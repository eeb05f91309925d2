"""The canonical form: minimise ½xᵀPx + qᵀx + c subject to Ax = b (nu) and Gx ≤ h (lam)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .matrices import Operator, largest, row_norms

Restart = tuple[np.ndarray, ...]  # what a solver needs to start from an earlier answer


class Vectors(NamedTuple):
    """One sample's data, or a gradient with respect to it."""

    q: np.ndarray
    b: np.ndarray
    h: np.ndarray

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of A's rows and then G's."""
        lower = np.concatenate([self.b, np.full(len(self.h), -np.inf)])
        return lower, np.concatenate([self.b, self.h])


@dataclass(frozen=True)
class Solution:
    """A solver's answer. The arrays mean something only if it is `solved`."""

    status: str
    x: np.ndarray
    nu: np.ndarray
    lam: np.ndarray
    iterations: int = 0
    restart: Restart | None = None
    route: str = ""
    active: np.ndarray | None = None  # rows of G, where the solver knows them exactly
    check: Check | None = None

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "inaccurate")


class Check(NamedTuple):
    """What the KKT conditions say of an answer."""

    residual: float
    value: float  # without the constant c
    slack: np.ndarray
    binding: np.ndarray  # true where a row's scaled multiplier exceeds its scaled slack


@dataclass(frozen=True)
class APQP:
    """Constant matrices, and the affine map from the parameter vector θ to (q, b, h, c)."""

    P: sp.csr_array
    A: sp.csr_array
    G: sp.csr_array
    slope: sp.csr_array
    offset: np.ndarray

    def vectors(self, theta: np.ndarray) -> tuple[Vectors, float]:
        """The sample's vectors, and its constant cost c."""
        stacked = self._slope @ theta + self.offset
        return self.split(stacked[:-1]), float(stacked[-1])

    def split(self, stacked: np.ndarray) -> Vectors:
        n, p = self.A.shape[::-1]
        return Vectors(stacked[:n], stacked[n : n + p], stacked[n + p :])

    def pull_back(self, gradient: Vectors, c: float) -> np.ndarray:
        """The chain rule from (q, b, h, c) to θ."""
        return self._slope.back(np.concatenate([*gradient, [c]]))

    def failure(self, status: str, iterations: int = 0) -> Solution:
        size = self.P.shape[0] + self.A.shape[0] + self.G.shape[0]
        return Solution(status, *self.split(np.full(size, np.nan)), iterations)

    @cached_property
    def operators(self) -> tuple[Operator, Operator, Operator]:
        return Operator(self.P), Operator(self.A), Operator(self.G)

    @cached_property
    def _slope(self) -> Operator:
        return Operator(self.slope)

    @cached_property
    def _norms(self) -> tuple[float, np.ndarray]:
        rows = np.concatenate([row_norms(self.A), row_norms(self.G)])
        return largest(self.P.data), np.where(rows > 0, rows, 1.0)

    def check(self, data: Vectors, answer: Solution) -> Check:
        """The largest of the scaled KKT residuals, which docs/fast-path.md defines."""
        (P, A, G), (curvature, norms) = self.operators, self._norms
        x, nu, lam, p = answer.x, answer.nu, answer.lam, len(data.b)
        Px, rhs = P @ x, np.concatenate([data.b, data.h])
        room = rhs - np.concatenate([A @ x, G @ x])
        slack = room[p:]
        # The floors keep a solution or a gradient that is exactly zero from dividing by it.
        length = min(1.0, max(largest(x), largest(rhs / norms), 1e-6))
        force = max(largest(data.q), largest(Px), 1e-6 * curvature * length) or 1.0
        violation = np.concatenate([np.abs(room[:p]), np.maximum(-slack, 0)])
        work = max(abs(x @ Px), abs(data.q @ x), force * length)
        residuals = [
            largest(violation / np.maximum(abs(rhs), norms * max(length, 1e-6 * largest(x)))),
            largest(Px + data.q + A.back(nu) + G.back(lam)) / force,
            largest(np.minimum(lam, 0) * norms[p:]) / force,
            (np.abs(lam) @ np.abs(slack) + abs(nu @ room[:p])) / work,
        ]
        binding = lam * norms[p:] / force > np.abs(slack) / norms[p:] / max(largest(x), length)
        return Check(largest(np.array(residuals)), float(x @ (0.5 * Px + data.q)), slack, binding)
