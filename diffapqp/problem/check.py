"""The checks of an iterative solver's answer, and of certificates, on the original problem.

Exact answers are checked in `kernel/check.py`. Data and answers here are one sample's, normalised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .apqp import APQP
from .matrices import TINY, largest
from .operators import Operator
from .scaling import Scaling

DOUBT = 1e-2
CANCELLED = 1e-11  # what may be left of a certificate's sums


class Approximate(NamedTuple):
    residual: float
    active: np.ndarray  # the rows that the answer seems to hold
    doubtful: bool  # whether it may be far from the optimum, however small its residual
    costs: np.ndarray  # ½Px + q, so that the objective is their product with x


class Check:
    def __init__(self, apqp: APQP, scaling: Scaling) -> None:
        self.P, self.M, self.p = Operator(apqp.P), Operator(apqp.M), apqp.p
        self.scaling = scaling
        self.equality = np.arange(self.M.shape[0]) < apqp.p
        self._least = np.where(self.equality, -np.inf, 0.0)
        self._curvature = apqp.P.diagonal()

    def approximate(
        self, q: np.ndarray, r: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> Approximate:
        """The relative residual of an answer in which nothing is exactly zero.

        A sum whose terms all belong at zero is judged against the sample's typical size instead.
        """
        units, y = self.scaling, np.maximum(y, self._least)
        Px = self.P(x)
        imbalance = Px + q + self.M.back(y)
        pulls = np.abs(q) + self.P.sizes(np.abs(x)) + self.M.sizes.back(np.abs(y))
        slack, terms = r - self.M(x), np.abs(r) + self.M.sizes(np.abs(x))
        forcing = np.where(self.equality | (r < 0), r, 0) / units.r
        length = max(_geometric_mean(forcing), min(largest(x / units.x), 1), 1e-2)
        force = max(_geometric_mean(q / units.q), min(largest(Px / units.q), 1), 1e-2)
        missed = np.where(self.equality, slack, np.minimum(slack, 0))
        gap = abs(y @ np.where(y != 0, slack, 0) + x @ imbalance)
        work = np.abs(x) @ (np.abs(q) + np.abs(Px)) + length * force * np.mean(units.x * units.q)
        residuals = [
            largest(missed / (terms + length * units.r)),
            largest(imbalance / (pulls + force * units.q)),
            gap / work,
        ]
        binding = y / (force * units.y) > np.abs(slack) / (length * units.r)
        # A solver's tolerances follow the largest data. So beside a penalty it can leave ordinary
        # costs out of balance, and far from the origin it can miss a row by the rows' whole range.
        costs = np.sort(np.abs(q[q != 0] / units.q[q != 0]))
        ordinary = max(
            costs[len(costs) // 4] if len(costs) else 0, min(largest(Px / units.q), 1), 1e-2
        )
        newton_step = imbalance[self._curvature > 0] / self._curvature[self._curvature > 0]
        doubtful = (
            largest(imbalance / (pulls + ordinary * units.q)) > DOUBT / 3
            or largest(newton_step / units.x[self._curvature > 0]) > DOUBT * largest(x / units.x)
            or largest(missed / units.r) > DOUBT * self._range(slack)
        )
        return Approximate(
            float(np.max(residuals)), self.equality | binding, bool(doubtful), Px / 2 + q
        )

    def distance(self, q: np.ndarray, r: np.ndarray, x: np.ndarray, optimum: np.ndarray) -> float:
        """How far x is from an optimum, as a share of the solution's size or the rows' range."""
        units, slack = self.scaling, r - self.M(x)
        size = min(max(largest(optimum / units.x), 1e-2), self._range(r - self.M(optimum)))
        missed = largest(np.where(self.equality, slack, np.minimum(slack, 0)) / units.r)
        step, gradient = x - optimum, q + self.P(optimum)
        loss = step @ (gradient + self.P(step) / 2)
        as_good = abs(loss) <= 1e-4 * (np.abs(step) @ np.abs(gradient))  # the optimum is not unique
        return float((missed if as_good else largest(step / units.x)) / size)

    def _range(self, slack: np.ndarray) -> float:
        """The largest slack, in the layer's units; infinite if no inequality has one."""
        slack = (slack / self.scaling.r)[self.p :]
        return float(largest(slack[(np.abs(slack) > 1e-9) & (slack < np.inf)])) or np.inf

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


def _geometric_mean(values: np.ndarray) -> float:
    """Of the magnitudes that are not zero; 0 where there is none."""
    sizes = np.abs(values[values != 0])
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 0.0
