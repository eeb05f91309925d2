"""Puts the solver into PyTorch's graph, to any order and under `torch.func`.

The solution is piecewise affine in θ. So every derivative is a linear map or its transpose, applied
to one row for each sample, and one Function that is its own derivative serves them all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

RowMap = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the rows' samples, and the rows


class Map(NamedTuple):
    forward: RowMap
    backward: RowMap

    @property
    def transposed(self) -> Map:
        return Map(self.backward, self.forward)


class Job(Protocol):
    """One call of a layer."""

    def solve(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the points: x and y side by side."""

    @property
    def jacobian(self) -> Map:
        """From θ to the point."""

    @property
    def envelope(self) -> Map:
        """From the point, with a 1 appended, to the value's gradient for θ."""


class Solve(torch.autograd.Function):
    """θ to the value, the point, and each sample's number. The numbers pass through `vmap` like any
    tensor, and so tell a derivative which sample each of its rows belongs to."""

    @staticmethod
    def forward(theta: Tensor, job: Job) -> tuple[Tensor, Tensor, Tensor]:
        value, point = job.solve(theta.numpy(force=True))
        return torch.from_numpy(value), torch.from_numpy(point), torch.arange(len(value))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Job], output: tuple[Tensor, ...]) -> None:
        # An output that the loss ignores then has no seed, and costs no linear solve.
        ctx.set_materialize_grads(False)
        ctx.job = inputs[1]
        # θ is kept for its place in the graph alone, so the caller may go on to change it in place.
        ctx.theta = inputs[0]
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(
        ctx: Any, weights: Tensor | None, seeds: Tensor | None, _: None
    ) -> tuple[Any, None]:
        point, samples = ctx.saved_tensors
        gradient = None
        if seeds is not None:
            gradient = _Linear.apply(seeds, samples, ctx.theta, ctx.job.jacobian.transposed)
        if weights is not None:
            # A failed sample's point is NaN, and its weight may be.
            weighted = (
                torch.nn.functional.pad(point.nan_to_num(), (0, 1), value=1.0) * weights[:, None]
            )
            envelope = _Linear.apply(weighted, samples, ctx.theta, ctx.job.envelope)
            gradient = envelope if gradient is None else gradient + envelope
        return gradient, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> tuple[Tensor, Tensor, None]:
        point, samples = ctx.saved_tensors
        pull = _Linear.apply(change, samples, ctx.theta, ctx.job.envelope.transposed)
        # PyTorch switches forward mode off in here, which would make jacfwd of jacfwd silently 0.
        with torch.autograd.forward_ad._set_fwd_grad_enabled(True):
            value = (pull[:, :-1] * point.nan_to_num()).sum(-1) + pull[:, -1]
        return value, _Linear.apply(change, samples, ctx.theta, ctx.job.jacobian), None

    @staticmethod
    def vmap(info: Any, axes: tuple, theta: Tensor, job: Job) -> tuple[tuple, tuple]:
        outputs = Solve.apply(_folded(theta, axes[0], info.batch_size), job)
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in outputs), (0, 0, 0)


class _Linear(torch.autograd.Function):
    """A map that is constant near θ. It takes θ all the same, so that its derivative there is an
    honest zero and not a missing link in the graph."""

    @staticmethod
    def forward(rows: Tensor, samples: Tensor, theta: Tensor, linear: Map) -> Tensor:
        # Forward mode's zero tangents have no storage until they are copied.
        rows = torch.empty(rows.shape, dtype=rows.dtype).copy_(rows)
        result = linear.forward(samples.numpy(), rows.numpy())
        return torch.from_numpy(np.ascontiguousarray(result))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, samples, ctx.theta, ctx.linear = inputs
        ctx.save_for_backward(samples)
        ctx.save_for_forward(samples)

    @staticmethod
    def backward(ctx: Any, seeds: Tensor) -> tuple[Tensor | None, None, Tensor, None]:
        gradient = None
        if ctx.needs_input_grad[0]:
            gradient = _Linear.apply(seeds, *ctx.saved_tensors, ctx.theta, ctx.linear.transposed)
        return gradient, None, torch.zeros_like(ctx.theta), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        return _Linear.apply(change, *ctx.saved_tensors, ctx.theta, ctx.linear)

    @staticmethod
    def vmap(info: Any, axes: tuple, *inputs: Any) -> tuple[Tensor, int]:
        *tensors, linear = inputs
        folded = [_folded(*pair, info.batch_size) for pair in zip(tensors, axes, strict=False)]
        return _Linear.apply(*folded, linear).unflatten(0, (info.batch_size, -1)), 0


def _folded(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    """With `vmap`'s axis merged into the batch's."""
    stacked = tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
    return stacked.flatten(0, 1)
