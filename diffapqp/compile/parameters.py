"""What a parameter's attributes allow, and the check of a sample's values against them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

TOLERANCE = 1e-10  # CVXPY's own, when it checks a value against a parameter's attributes
HUGE = 1e100  # stands in for an infinite bound, which would turn a product with zero into NaN


@dataclass(frozen=True)
class ParameterSpec:
    """What a CVXPY parameter's attributes allow."""

    shape: tuple[int, ...]
    lower: np.ndarray | float
    upper: np.ndarray | float
    symmetric: bool
    zeros: np.ndarray  # flat indices outside a diagonal or sparse pattern
    loosening: np.ndarray  # the sign with which an entry may be infinite, since it is only a bound

    @classmethod
    def of(cls, parameter: Any, positions: np.ndarray, loosening: np.ndarray) -> ParameterSpec:
        attributes = parameter.attributes
        lower, upper = (
            bound.toarray() if hasattr(bound, "toarray") else bound
            for bound in parameter.bounds or (-np.inf, np.inf)
        )
        patterned = attributes["diag"] or attributes["sparsity"]
        return cls(
            parameter.shape,
            np.maximum(lower, 0.0) if parameter.is_nonneg() else lower,
            np.minimum(upper, 0.0) if parameter.is_nonpos() else upper,
            any(attributes[name] for name in ("symmetric", "PSD", "NSD")),
            np.flatnonzero(positions < 0) if patterned else np.zeros(0, int),
            loosening,
        )

    def admit(self, name: str, values: np.ndarray) -> np.ndarray:
        """The values, which have a batch axis, with rounding past a bound taken back."""
        low, high = self.lower - TOLERANCE, self.upper + TOLERANCE
        faults = {
            "is NaN or infinite": ~np.isfinite(values) & (np.sign(values) != self.loosening),
            "is negative, or below its lower bound": values < low,
            "is positive, or above its upper bound": values > high,
        }
        if len(self.zeros):
            outside = values.reshape(len(values), -1)[:, self.zeros]
            faults["is not zero outside its pattern"] = outside != 0
        if self.symmetric:
            faults["is not symmetric"] = ~np.isclose(values, values.swapaxes(-1, -2), atol=1e-6)
        for fault, where in faults.items():
            if where.any():
                raise ValueError(f"parameter {name!r} {fault} in sample {np.argwhere(where)[0, 0]}")
        return values.clip(np.maximum(self.lower, -HUGE), np.minimum(self.upper, HUGE))

    @cached_property
    def plain(self) -> bool:
        """Whether any finite value will do."""
        free = np.all(self.lower == -np.inf) and np.all(self.upper == np.inf)
        return bool(free and not self.symmetric and not len(self.zeros))


def admit(specs: dict[str, ParameterSpec], theta: np.ndarray) -> np.ndarray:
    """A checked copy of the rows of θ."""
    theta, first, finite = theta.copy(), 0, np.isfinite(theta).all()
    for name, spec in specs.items():
        part = theta[:, first : first + prod(spec.shape)]
        if not (finite and spec.plain):
            part[:] = spec.admit(name, part.reshape(len(part), *spec.shape)).reshape(part.shape)
        first += part.shape[1]
    return theta
