"""Puts the solver into PyTorch's graph, to any order and under `torch.func`.

The solution is piecewise affine in θ. So every derivative is a linear map or its transpose, applied
to one row for each sample, and one Function that is its own derivative serves them all.

NumPy runs only inside two custom operators, which tracers record and do not look into.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .call import LayerCall

Function = TypeVar("Function", bound=Callable[..., Any])

_calls: WeakValueDictionary[int, LayerCall] = WeakValueDictionary()
_library = torch.library.Library("diffapqp", "FRAGMENT")
_library.define("solve(Tensor theta, Tensor handle) -> (Tensor, Tensor, Tensor, Tensor, Tensor)")
_library.define("linear(Tensor rows, Tensor samples, Tensor handle, str name) -> Tensor")


def never_compiled(function: Function) -> Function:
    """Keep `torch.compile` from starting on this function, or on any that it calls.

    `torch.compiler.disable` would import the compiler, which takes seconds.
    """
    frames = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def _solve(theta: Tensor, handle: Tensor) -> tuple[Tensor, ...]:
    outputs = _calls[int(handle)].solve(theta.numpy(force=True))
    return tuple(map(torch.from_numpy, (*outputs, np.arange(len(theta)))))


def _linear(rows: Tensor, samples: Tensor, handle: Tensor, name: str) -> Tensor:
    arrays = (np.ascontiguousarray(tensor.numpy(force=True)) for tensor in (samples, rows))
    return torch.from_numpy(getattr(_calls[int(handle)], name)(*arrays))


def _refuse(*_: object) -> None:
    raise NotImplementedError("the layer needs real numbers, so it cannot be exported as a graph.")


for _name, _function in (("solve", _solve), ("linear", _linear)):
    _library.impl(_name, _function, "CPU")
    _library.impl(_name, _refuse, "Meta")


def solve(theta: Tensor, call: LayerCall) -> tuple[Tensor, ...]:
    """The value, x, and the multipliers of A and of G, each with a row for each row of θ."""
    key = np.array(id(call)).view(_Key)
    _calls[id(call)] = key.call = call
    return _Solve.apply(theta, _Map(torch.from_numpy(key)))[:-1]


class _Key(np.ndarray):
    """An operator takes no Python object, so it gets a tensor with a call's key. That tensor's
    memory keeps the call alive, for as long as a graph or a trace may need it."""

    call: LayerCall


@dataclass(slots=True)
class _Map:
    """A linear map and its transpose, as the names of two methods of a call.

    It is no tuple, so that `torch.func` leaves the handle in it alone.
    """

    handle: Tensor
    forward: str = ""
    backward: str = ""

    @property
    def transposed(self) -> _Map:
        return _Map(self.handle, self.backward, self.forward)


class _Solve(torch.autograd.Function):
    """The last output is each sample's number. The numbers pass through `vmap` like any tensor, and
    so tell a derivative which sample each of its rows belongs to."""

    @staticmethod
    def forward(theta: Tensor, call: _Map) -> tuple[Tensor, ...]:
        return torch.ops.diffapqp.solve.default(theta, call.handle)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        # An output that the loss ignores then has no seed, and costs no linear solve.
        ctx.set_materialize_grads(False)
        # θ is kept for its place in the graph alone, so the caller may go on to change it in place.
        ctx.theta, ctx.handle = inputs[0], inputs[1].handle
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *seeds: Any) -> tuple[Any, None]:
        *point, samples = ctx.saved_tensors
        gradient = None
        if seeds[1] is not None or seeds[2] is not None:
            parts = [
                torch.zeros_like(p) if s is None else s for p, s in zip(point, seeds, strict=False)
            ]
            linear = _Map(ctx.handle, "vjp", "jvp")
            gradient = _Linear.apply(torch.cat(parts, dim=1), samples, ctx.theta, linear)
        elif seeds[0] is not None:
            gradient = _Linear.apply(
                seeds[0], samples, ctx.theta, _Map(ctx.handle, "vjp", "jvp_of_x")
            )
        if weights is not None:
            linear = _Map(ctx.handle, "envelope", "envelope_transposed")
            envelope = _Linear.apply(
                _with_one(point) * weights[:, None], samples, ctx.theta, linear
            )
            gradient = envelope if gradient is None else gradient + envelope
        return gradient, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> tuple[Tensor | None, ...]:
        *point, samples = ctx.saved_tensors
        linear = _Map(ctx.handle, "envelope_transposed", "envelope")
        pull = _Linear.apply(change, samples, ctx.theta, linear)
        moved = _Linear.apply(change, samples, ctx.theta, _Map(ctx.handle, "jvp", "vjp"))
        # PyTorch switches forward mode off in here, which would make jacfwd of jacfwd silently 0.
        with torch.autograd.forward_ad._set_fwd_grad_enabled(True):
            parts = moved.split([part.shape[1] for part in point], dim=1)
            return (pull * _with_one(point)).sum(-1), *(part.clone() for part in parts), None

    @staticmethod
    def vmap(info: Any, axes: tuple, theta: Tensor, call: _Map) -> tuple[tuple, int]:
        outputs = _Solve.apply(_folded(theta, axes[0], info.batch_size), call)
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in outputs), 0


class _Linear(torch.autograd.Function):
    """A map that is constant near θ. It takes θ all the same, so that its derivative there is an
    honest zero and not a missing link in the graph."""

    @staticmethod
    def forward(rows: Tensor, samples: Tensor, theta: Tensor, linear: _Map) -> Tensor:
        return torch.ops.diffapqp.linear.default(rows, samples, linear.handle, linear.forward)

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


for _class in (_Solve, _Linear):
    # `apply` looks the signature up at every call, which otherwise takes longer than a small solve.
    vars(_class.forward)["__signature__"] = inspect.signature(_class.forward)
    for _name in ("forward", "backward", "jvp", "vmap"):
        never_compiled(getattr(_class, _name))


def _with_one(point: list[Tensor]) -> Tensor:
    """x, y and a 1 side by side. A failed sample's NaN becomes 0."""
    return torch.nn.functional.pad(torch.cat(point, dim=1).nan_to_num(), (0, 1), value=1.0)


def _folded(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    """With `vmap`'s axis merged into the batch's."""
    stacked = tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
    return stacked.flatten(0, 1)
