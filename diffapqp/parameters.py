"""From the caller's tensors to one checked float64 row of θ for each sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch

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


class Batch(NamedTuple):
    theta: torch.Tensor
    batched: bool
    dtype: torch.dtype
    device: torch.device


def gather(specs: dict[str, ParameterSpec], params: Mapping[Any, Any]) -> Batch:
    """Autograd carries the gradient back through the casts and the sharing."""
    given = _by_name(specs, params)
    sizes = {}
    for name, spec in specs.items():
        shape = tuple(given[name].shape)
        if shape != spec.shape:
            if shape[1:] != spec.shape or not shape or not shape[0]:
                raise ValueError(
                    f"parameter {name!r} has shape {shape}. "
                    f"Expected {spec.shape}, with or without a leading axis of one or more samples"
                )
            sizes[name] = shape[0]
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name!r} has {size}" for name, size in sizes.items())
        raise ValueError(f"the parameters' batch sizes differ: {listed}")
    size = max(sizes.values(), default=1)
    columns = []
    for name in specs:
        value = given[name].to("cpu").to(torch.float64)
        columns.append(
            value.reshape(size, -1) if name in sizes else value.reshape(1, -1).expand(size, -1)
        )
    columns = columns or [torch.zeros(size, 0, dtype=torch.float64)]
    tensors = [value for value in params.values() if isinstance(value, torch.Tensor)]
    dtypes = [value.dtype for value in tensors if value.is_floating_point()]
    return Batch(
        torch.cat(columns, dim=1) if len(columns) > 1 else columns[0],
        bool(sizes),
        reduce(torch.promote_types, dtypes) if dtypes else torch.float64,
        tensors[0].device if tensors else torch.device("cpu"),
    )


def _by_name(specs: dict[str, ParameterSpec], params: Mapping[Any, Any]) -> dict[str, torch.Tensor]:
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of tensors with the keys {list(specs)}")
    given = {}
    for key, value in params.items():
        name = key.name() if hasattr(key, "name") else key
        if name not in specs:
            raise ValueError(f"unknown parameter {name!r}. The problem has {list(specs)}")
        if name in given:
            raise ValueError(f"parameter {name!r} is given twice")
        try:
            given[name] = value if torch.is_tensor(value) else torch.tensor(np.array(value))
        except (TypeError, ValueError) as error:
            raise ValueError(f"parameter {name!r} is not an array of numbers") from error
        if given[name].is_complex():
            raise ValueError(f"parameter {name!r} is complex")
    if missing := [name for name in specs if name not in given]:
        raise ValueError(f"missing parameter {', '.join(map(repr, missing))}")
    return given
