"""How far a batch of gradients is from the right ones, in a way that units do not affect."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench.model import Arrays
from reports.result import ACCURATE, LEAST_COVERAGE

# A gradient can be exactly zero. Below this share of the loss's size, its error is absolute.
GRADIENT_FLOOR = 1e-3
# A part of a gradient that is this small beside the whole is rounding error and has no direction.
NO_DIRECTION = 1e-9


def joined(arrays: Arrays) -> np.ndarray:
    """A row for each sample, with all the arrays' entries."""
    return np.hstack([values.reshape(len(values), -1) for values in arrays.values()])


@dataclass(frozen=True)
class GradientTarget:
    """The gradients to match, by parameter and with a batch axis. NaN where one is unknown."""

    gradient: Arrays
    # Only these entries are compared.
    unique: Arrays
    # Each entry is multiplied by its parameter's size, which puts it in the unit of the loss.
    sizes: Arrays
    loss_size: np.ndarray
    # The share of the solution that has weight in the loss.
    weighted: np.ndarray | float = 1.0
    # The part of the gradient that the harness adds itself, since it bypasses the solution.
    direct: Arrays | None = None

    @cached_property
    def coverage(self) -> np.ndarray:
        """For each sample, the share of the gradient that is really compared."""
        known = np.isfinite(joined(self.gradient)).all(axis=1)
        return known * np.minimum(joined(self.unique).mean(axis=1), self.weighted)

    @cached_property
    def vacuous(self) -> np.ndarray:
        """For each sample, whether a backward pass that returned zero would count as right.

        One of any other sign or scale might too, so agreement there shows nothing.
        """
        return self._distance(self.direct or dict.fromkeys(self.gradient, 0.0)) <= ACCURATE

    @property
    def checked(self) -> np.ndarray:
        return (self.coverage >= LEAST_COVERAGE) & ~self.vacuous

    def errors(self, gradient: Arrays) -> np.ndarray:
        """For each sample, one relative norm over all parameters, or NaN if it is not checked.

        A vacuous comparison can still fail, and then its error is given.
        """
        distance = self._distance(gradient)
        failed = (self.coverage >= LEAST_COVERAGE) & (distance > ACCURATE)
        return np.where(self.checked | failed, distance, np.nan)

    def compared(self, gradient: Arrays) -> dict[str, np.ndarray]:
        """By parameter, the entries that enter a cosine, with a row for each sample.

        They are in the problem's own units, as the paper has them. A row is 0 where the sample is
        not checked, or where either gradient is only rounding error and so has no direction.
        """
        directed = [self._directed(each) for each in (gradient, self.gradient)]
        return {
            name: np.where(
                (self.checked & directed[0][name] & directed[1][name])[:, None],
                joined({name: gradient[name] * unique}),
                0.0,
            )
            for name, unique in self.unique.items()
        }

    def _distance(self, gradient: Mapping[str, np.ndarray | float]) -> np.ndarray:
        difference = {name: gradient[name] - exact for name, exact in self.gradient.items()}
        norm = np.linalg.norm(list(self._norms(difference).values()), axis=0)
        return norm / self._whole(self.gradient)

    def _norms(self, gradient: Arrays) -> dict[str, np.ndarray]:
        return {
            name: np.linalg.norm(joined({name: gradient[name] * self.sizes[name] * unique}), axis=1)
            for name, unique in self.unique.items()
        }

    def _whole(self, gradient: Arrays) -> np.ndarray:
        norm = np.linalg.norm(list(self._norms(gradient).values()), axis=0)
        return np.maximum(norm, GRADIENT_FLOOR * self.loss_size)

    def _directed(self, gradient: Arrays) -> dict[str, np.ndarray]:
        least = NO_DIRECTION * self._whole(gradient)
        return {name: norm > least for name, norm in self._norms(gradient).items()}
