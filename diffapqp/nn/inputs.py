"""From the caller's tensors to one float64 row of θ for each sample."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from functools import lru_cache, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch

from ..compile.canonical import Layout, key_of
from ..compile.parameters import ParameterSpec


class Inputs(NamedTuple):
    theta: torch.Tensor
    phi: torch.Tensor | None  # the parameters in the matrices, in one row if the batch shares them
    precisions: tuple[tuple[torch.dtype, int], ...]  # each parameter's dtype as given, and size
    batched: bool
    dtype: torch.dtype
    device: torch.device

    def like(self, output: torch.Tensor) -> torch.Tensor:
        """An output with the inputs' batch axis, dtype and device."""
        output = output if self.batched else output[0]
        same = self.dtype is torch.float64 and self.device.type == "cpu"
        return output if same else output.to(self.device, self.dtype)


@lru_cache(maxsize=32)
def rounding(precisions: tuple[tuple[torch.dtype, int], ...]) -> np.ndarray:
    """Each entry's relative error: its dtype's, and that of a few operations like a softmax."""
    eps = np.array(
        [torch.finfo(dtype).eps if dtype.is_floating_point else 0.0 for dtype, _ in precisions]
    )
    sizes = np.array([size for _, size in precisions], int)
    return np.repeat(eps + 3 * np.minimum(eps, np.finfo(np.float32).eps), sizes)


def gather(layout: Layout, params: Mapping[Any, Any]) -> Inputs:
    """Autograd carries the gradient back through the casts and the sharing."""
    specs = layout.parameters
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
    values = {
        name: value if value.is_cpu and value.dtype is torch.float64 else value.cpu().double()
        for name, value in given.items()
    }
    shared = not any(name in sizes for name in layout.in_matrices)
    tensors = [value for value in params.values() if isinstance(value, torch.Tensor)]
    dtypes = [value.dtype for value in tensors if value.is_floating_point()]
    return Inputs(
        _rows(values, layout.in_vectors, sizes, size),
        _rows(values, layout.in_matrices, sizes, 1 if shared else size)
        if layout.in_matrices
        else None,
        tuple((given[name].dtype, prod(spec.shape)) for name, spec in layout.in_vectors.items()),
        bool(sizes),
        reduce(torch.promote_types, dtypes) if dtypes else torch.float64,
        tensors[0].device if tensors else torch.device("cpu"),
    )


def _rows(
    values: dict[str, torch.Tensor], names: Iterable[str], batched: Container[str], size: int
) -> torch.Tensor:
    columns = []
    for name in names:
        value = values[name] if name in batched else values[name].reshape(1, -1).expand(size, -1)
        columns.append(value if value.dim() == 2 else value.reshape(size, -1))
    if len(columns) == 1:
        return columns[0]
    return torch.cat(columns or [torch.zeros(size, 0, dtype=torch.float64, device="cpu")], dim=1)


def _by_name(specs: dict[str, ParameterSpec], params: Mapping[Any, Any]) -> dict[str, torch.Tensor]:
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of tensors with the keys {list(specs)}")
    given = {}
    for key, value in params.items():
        name = key_of(key, specs)
        if name not in specs:
            raise ValueError(f"unknown parameter {name!r}. The problem has {list(specs)}")
        if name in given:
            raise ValueError(f"parameter {name!r} is given twice")
        try:
            given[name] = value if torch.is_tensor(value) else torch.from_numpy(np.array(value))
        except (TypeError, ValueError) as error:
            raise ValueError(f"parameter {name!r} is not an array of numbers") from error
        if given[name].is_complex():
            raise ValueError(f"parameter {name!r} is complex")
    if missing := [name for name in specs if name not in given]:
        raise ValueError(f"missing parameter {', '.join(map(repr, missing))}")
    return given
