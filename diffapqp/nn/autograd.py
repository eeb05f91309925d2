"""Puts the solver into PyTorch's graph, to any order and under `torch.func`.

At the optimum Kw = (−q, r), where w is (x, y) and K is the KKT matrix of the active rows. So
dw = K⁻¹(d(−q, r) − dK w). With constant matrices that is one linear map of dθ, and one Function
that is its own derivative serves every order. Where parameters φ change K, the products with dK are
plain PyTorch, and that Function also knows the derivative of K⁻¹.

NumPy runs only inside two custom operators, which tracers record and do not look into.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from . import matrix_terms
from .call import LayerCall

Function = TypeVar("Function", bound=Callable[..., Any])

_calls: WeakValueDictionary[int, LayerCall] = WeakValueDictionary()
_library = torch.library.Library("diffapqp", "FRAGMENT")
_library.define(
    "solve(Tensor theta, Tensor? phi, Tensor handle) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)
_library.define("linear(Tensor rows, Tensor samples, Tensor handle, str name) -> Tensor")


def never_compiled(function: Function) -> Function:
    """Keep `torch.compile` from starting on this function, or on any that it calls.

    `torch.compiler.disable` would import the compiler, which takes seconds.
    """
    frames = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def _solve(theta: Tensor, phi: Tensor | None, handle: Tensor) -> tuple[Tensor, ...]:
    arrays = theta.numpy(force=True), None if phi is None else phi.numpy(force=True)
    outputs = _calls[int(handle)].solve(*arrays)
    return tuple(map(torch.from_numpy, (*outputs, np.arange(len(theta)))))


def _linear(rows: Tensor, samples: Tensor, handle: Tensor, name: str) -> Tensor:
    arrays = (np.ascontiguousarray(tensor.numpy(force=True)) for tensor in (samples, rows))
    return torch.from_numpy(getattr(_calls[int(handle)], name)(*arrays))


_library.impl("solve", _solve, "CPU")
_library.impl("linear", _linear, "CPU")


def solve(theta: Tensor, phi: Tensor | None, call: LayerCall) -> tuple[Tensor, ...]:
    """The value, x, and the multipliers of A and of G, each with a row for each row of θ."""
    key = np.array(id(call)).view(_Key)
    _calls[id(call)] = key.call = call
    return _Solve.apply(theta, phi, _Map(torch.from_numpy(key), call.engine.family.matrices))[:-1]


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
    matrices: Any  # a MatrixMap, or None if the matrices are constant
    forward: str = ""
    backward: str = ""

    def named(self, forward: str, backward: str) -> _Map:
        return _Map(self.handle, self.matrices, forward, backward)


class _Solve(torch.autograd.Function):
    """The last output is each sample's number. The numbers pass through `vmap` like any tensor, and
    so tell a derivative which sample each of its rows belongs to."""

    @staticmethod
    def forward(theta: Tensor, phi: Tensor | None, call: _Map) -> tuple[Tensor, ...]:
        return torch.ops.diffapqp.solve.default(theta, phi, call.handle)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        # An output that the loss ignores then has no seed, and costs no linear solve.
        ctx.set_materialize_grads(False)
        # θ and φ are kept only for their place in the graph, so they may be changed in place.
        ctx.theta, ctx.phi, ctx.call = inputs
        ctx.save_for_backward(*output[1:])
        ctx.save_for_forward(*output[1:])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *seeds: Any) -> tuple[Any, Any, None]:
        *parts, samples = ctx.saved_tensors
        linear, for_theta = partial(_linear_map, ctx, samples), []
        # φ's gradient is that of leftᵀK·point, with both of those held fixed.
        varying, left = ctx.phi is not None, []
        point = _point(parts) if varying or weights is not None else parts[0]
        if seeds[1] is None and seeds[2] is None and not varying:
            if seeds[0] is not None:
                for_theta.append(linear(seeds[0], "vjp", "jvp_of_x"))
        elif any(seed is not None for seed in seeds[:3]):
            pairs = zip(parts, seeds, strict=False)
            seed = torch.cat([torch.zeros_like(p) if s is None else s for p, s in pairs], dim=1)
            if varying:
                adjoint = linear(seed, "adjoint", "inverse", ctx.phi)
                for_theta.append(linear(adjoint, "rhs_transposed", "rhs"))
                left.append(-adjoint)
            else:
                for_theta.append(linear(seed, "vjp", "jvp"))
        if weights is not None:
            weighted = pad(point, (0, 1), value=1.0) * weights[:, None]
            for_theta.append(linear(weighted, "envelope", "envelope_transposed"))
            left += [weighted[:, :-1].nan_to_num() / 2] if varying else []
        for_phi = None
        if left and ctx.needs_input_grad[1]:
            for_phi = matrix_terms.gradient(
                ctx.call.matrices, reduce(add, left), point, len(ctx.phi) == 1
            )
        return reduce(add, for_theta) if for_theta else None, for_phi, None

    @staticmethod
    def jvp(ctx: Any, of_theta: Tensor | None, of_phi: Tensor | None, _: None) -> tuple:
        *parts, samples = ctx.saved_tensors
        linear = partial(_linear_map, ctx, samples)
        of_theta = torch.zeros_like(ctx.theta) if of_theta is None else of_theta
        pull = linear(of_theta, "envelope_transposed", "envelope")
        rhs = linear(of_theta, "rhs", "rhs_transposed")
        with _forward_mode():
            point = _point(parts)
            value = (pull[:, :-1] * point).sum(-1) + pull[:, -1]
            if of_phi is not None:
                product = matrix_terms.times(ctx.call.matrices, of_phi, point)
                value, rhs = value + (product * point).sum(-1) / 2, rhs - product
        moved = linear(rhs, "inverse", "inverse", ctx.phi)
        with _forward_mode():
            return value, *(p.clone() for p in moved.split([p.shape[1] for p in parts], 1)), None

    @staticmethod
    def vmap(info: Any, axes: tuple, theta: Tensor, phi: Tensor | None, call: _Map) -> tuple:
        theta = _folded(theta, axes[0], info.batch_size)
        outputs = _Solve.apply(theta, _folded(phi, axes[1], info.batch_size, len(theta)), call)
        return tuple(part.unflatten(0, (info.batch_size, -1)) for part in outputs), 0


def _linear_map(
    ctx: Any, samples: Tensor, rows: Tensor, forward: str, backward: str, phi: Tensor | None = None
) -> Tensor:
    return _Linear.apply(rows, samples, ctx.theta, phi, ctx.call.named(forward, backward))


class _Linear(torch.autograd.Function):
    """A linear map of each row. It is K⁻¹ if it is given φ, and is otherwise constant nearby.

    It takes θ all the same, so that its derivative there is an honest zero and not a missing link
    in the graph.
    """

    @staticmethod
    def forward(
        rows: Tensor, samples: Tensor, theta: Tensor, phi: Tensor | None, call: _Map
    ) -> Tensor:
        return torch.ops.diffapqp.linear.default(rows, samples, call.handle, call.forward)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, samples, ctx.theta, ctx.phi, ctx.call = inputs
        saved = (samples,) if ctx.phi is None else (samples, output)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, seeds: Tensor) -> tuple:
        (samples, *output), call, for_rows, for_phi = ctx.saved_tensors, ctx.call, None, None
        if ctx.needs_input_grad[0] or output:
            for_rows = _linear_map(ctx, samples, seeds, call.backward, call.forward, ctx.phi)
            if output:
                for_phi = matrix_terms.gradient(
                    call.matrices, -for_rows, output[0], len(ctx.phi) == 1
                )
        return for_rows, None, torch.zeros_like(ctx.theta), for_phi, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: Any, __: Any, of_phi: Tensor, ___: None) -> Tensor:
        (samples, *output), call = ctx.saved_tensors, ctx.call
        if not output:
            return _linear_map(ctx, samples, change, call.forward, call.backward)
        with _forward_mode():
            change = change - matrix_terms.times(call.matrices, of_phi, output[0])
        return _linear_map(ctx, samples, change, "inverse", "inverse", ctx.phi)

    @staticmethod
    def vmap(info: Any, axes: tuple, *inputs: Any) -> tuple[Tensor, int]:
        *tensors, phi, call = inputs
        folded = [_folded(*pair, info.batch_size) for pair in zip(tensors, axes, strict=False)]
        phi = _folded(phi, axes[3], info.batch_size, len(folded[0]))
        return _Linear.apply(*folded, phi, call).unflatten(0, (info.batch_size, -1)), 0


for _class in (_Solve, _Linear):
    # `apply` binds its arguments to the signature at every call, which takes as long as a small
    # solve unless the signature is ready and trivial.
    vars(_class.forward)["__signature__"] = inspect.signature(lambda *arguments: None)
    for _name in ("forward", "backward", "jvp", "vmap"):
        never_compiled(getattr(_class, _name))


def _forward_mode() -> AbstractContextManager:
    """PyTorch switches it off inside `jvp`, which would make jacfwd of jacfwd silently 0.

    It is for plain operations only: a Function would call its own `jvp` without end.
    """
    return torch.autograd.forward_ad._set_fwd_grad_enabled(True)


def _point(parts: list[Tensor]) -> Tensor:
    """x and y side by side. A failed sample's NaN becomes 0."""
    return torch.cat(parts, dim=1).nan_to_num()


def _folded(tensor: Any, axis: int | None, size: int, rows: int = 0) -> Any:
    """With `vmap`'s axis merged into the batch's. φ gets that many `rows`, unless all share it."""
    if tensor is None or (rows and axis is None and len(tensor) == 1):
        return tensor
    stacked = tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
    return (stacked.expand(size, rows // size, -1) if rows else stacked).flatten(0, 1)
