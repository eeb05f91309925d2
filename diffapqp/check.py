"""Judges answers and certificates on the original problem, a whole batch at a time.

Each condition is a sum that should vanish, and is divided by the sizes of its own terms. That share
is the same in any units, and a large cost or bound elsewhere in the model cannot hide it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .apqp import APQP
from .matrices import TINY, largest
from .operators import Operator
from .scaling import Scaling

# Terms count for at most this many times the sample's largest datum, in the layer's units. An
# answer that runs away therefore does not enlarge its own tolerance.
HEADROOM = 100.0
ROUNDING = 1e-14
CANCELLED = 1e-11  # what may be left of a certificate's sums


class Verdict(NamedTuple):
    residual: np.ndarray
    value: np.ndarray  # without the constant c
    active: np.ndarray  # the rows that the answer holds


class Check:
    """Every array may have a leading axis of samples."""

    def __init__(self, apqp: APQP, scaling: Scaling) -> None:
        self.P, self.M, self.p = Operator(apqp.P), Operator(apqp.M), apqp.p
        self.scaling = scaling
        self.equality = np.arange(self.M.shape[0]) < apqp.p
        self._least = np.where(self.equality, -np.inf, 0.0)
        self._reach = scaling.curved / scaling.q

    def exact(self, q: np.ndarray, r: np.ndarray, x: np.ndarray, y: np.ndarray) -> Verdict:
        """For an answer whose inactive rows have multipliers of exactly zero.

        The residual is the relative change of the coefficients that would make the answer exact.
        """
        units, y = self.scaling, np.maximum(y, self._least)
        Px, imbalance, pulls = self._stationarity(q, x, y)
        slack, terms = self.slack(r, x)
        tight = (y != 0) | self.equality
        length = np.maximum(largest(np.where(tight, r, 0) / units.r), largest(q * self._reach))
        force = largest(np.maximum(np.abs(q), np.abs(Px)) / units.q)
        length, force = (HEADROOM * np.maximum(size, 1)[..., None] for size in (length, force))
        missed = np.where(tight, slack, np.minimum(slack, 0))
        residual = np.maximum(
            largest(missed / (np.minimum(terms, length * units.r) + TINY)),
            largest(imbalance / (np.minimum(pulls, force * units.q) + TINY)),
        )
        return Verdict(residual, np.vecdot(x, 0.5 * Px + q), tight)

    def rough(self, q: np.ndarray, r: np.ndarray, x: np.ndarray, y: np.ndarray) -> Verdict:
        """For an iterative solver's answer, in which nothing is exactly zero.

        A sum whose terms all belong at zero is judged against the sample's typical size instead.
        """
        units, y = self.scaling, np.maximum(y, self._least)
        Px, imbalance, pulls = self._stationarity(q, x, y)
        slack, terms = self.slack(r, x)
        length, force = self._sizes(q, r, x, Px)
        missed = np.where(self.equality, slack, np.minimum(slack, 0))
        gap = np.abs(np.vecdot(y, np.where(y != 0, slack, 0)) + np.vecdot(x, imbalance))
        work = np.vecdot(np.abs(x), np.abs(q) + np.abs(Px))
        work += np.vecdot(length * units.x, force * units.q) / x.shape[-1]
        residual = np.maximum.reduce(
            [
                largest(missed / (terms + length * units.r)),
                largest(imbalance / (pulls + force * units.q)),
                gap / work,
            ]
        )
        binding = y / (force * units.y) > np.abs(slack) / (length * units.r)
        return Verdict(residual, np.vecdot(x, 0.5 * Px + q), self.equality | binding)

    def _sizes(
        self, q: np.ndarray, r: np.ndarray, x: np.ndarray, Px: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A typical variable and a typical marginal cost, in the layer's units."""
        units = self.scaling
        forcing = np.where(self.equality | (r < 0), r, 0) / units.r
        length = np.maximum(_middle(forcing), np.minimum(largest(x / units.x), 1)[..., None])
        force = np.maximum(_middle(q / units.q), np.minimum(largest(Px / units.q), 1)[..., None])
        return np.maximum(length, 1e-2), np.maximum(force, 1e-2)

    def without_rounding(self, r: np.ndarray) -> np.ndarray:
        """One sample's r, less the entries that are only rounding beside the typical one of their
        part of the problem. It is r itself if there are none."""
        sizes = np.abs(r / self.scaling.r)
        rounding = (sizes < ROUNDING * min(largest(sizes[sizes < np.inf]), 1)) & (r != 0)
        return np.where(rounding, 0, r) if rounding.any() else r

    def slack(self, r: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return r - self.M(x), np.abs(r) + self.M.sizes(np.abs(x))

    def _stationarity(self, q: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        Px = self.P(x)
        pulls = np.abs(q) + self.P.sizes(np.abs(x)) + self.M.sizes.back(np.abs(y))
        return Px, Px + q + self.M.back(y), pulls

    def infeasibility(self, r: np.ndarray, y: np.ndarray) -> float:
        """If the rows, weighted by y, add up to 0 ≤ a negative number: its share of their terms."""
        y = np.maximum(y, self._least)
        left = largest(self.M.back(y) / (self.M.sizes.back(np.abs(y)) + TINY))
        return _margin(left, r[y != 0] * y[y != 0])

    def descent(self, q: np.ndarray, r: np.ndarray, x: np.ndarray) -> float:
        """If nothing stops the cost falling along x: the fall's share of its terms."""
        rise = self.M(x)
        rise = np.where(self.equality, rise, np.maximum(rise, 0) * (r < np.inf))
        left = max(
            largest(rise / (self.M.sizes(np.abs(x)) + TINY)),
            largest(self.P(x) / (self.P.sizes(np.abs(x)) + TINY)),
        )
        return _margin(left, q * x)


def _margin(left: float, terms: np.ndarray) -> float:
    share = float(-terms.sum() / (np.abs(terms).sum() + TINY))
    return share if left <= CANCELLED and share > 100 * max(left, 1e-15) else 0.0


def _middle(values: np.ndarray) -> np.ndarray:
    """The geometric mean of the magnitudes that are not zero; 0 where there is none."""
    used = values != 0
    count = used.sum(axis=-1, keepdims=True)
    logs = np.log(np.where(used, np.abs(values), 1)).sum(axis=-1, keepdims=True)
    return np.exp(logs / np.maximum(count, 1)) * (count > 0)
