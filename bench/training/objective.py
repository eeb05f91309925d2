"""A CVXPY objective as a differentiable function of batched tensors, for a user's own dispatch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from bench.model import dense


class Objective:
    """Call it with a tensor for each variable and parameter, by name, to get each sample's cost."""

    def __init__(self, problem: cp.Problem) -> None:
        self._root = _Node(problem.objective.expr)

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        # CVXPY flattens in Fortran order.
        flat = {
            name: tensor.permute(0, *range(tensor.ndim - 1, 0, -1)).reshape(len(tensor), -1)
            for name, tensor in values.items()
        }
        return self._root(flat)[:, 0]


class _Node:
    """One atom of the expression, with a stand-in variable for each argument that can change."""

    def __init__(self, expression: cp.Expression) -> None:
        self._name = expression.name() if not expression.args and _moves(expression) else None
        if isinstance(expression, cp.norm_inf):
            # CVXPY has no gradient for this atom.
            (inner,), axis = expression.args, expression.axis
            expression = cp.max(cp.abs(inner), axis, expression.keepdims)
        args = [cp.Variable(arg.shape) if _moves(arg) else arg for arg in expression.args]
        self._inputs = [arg for arg in args if _moves(arg)]
        self._children = [_Node(arg) for arg in expression.args if _moves(arg)]
        self._atom = expression.copy(args) if args else expression
        self._affine = None
        if self._name is None and self._atom.is_affine():
            self._affine = self._at([np.zeros(each.size) for each in self._inputs])

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        if self._name is not None:
            return values[self._name]
        if not self._children:
            size = len(next(iter(values.values())))
            return torch.from_numpy(self._at([])[0]).expand(size, -1)
        return _Atom.apply(self, *(child(values) for child in self._children))

    def linearised(self, inputs: list[np.ndarray]) -> tuple[np.ndarray, list[list[sp.csr_array]]]:
        """A batch's values, and each sample's transposed Jacobians by the inputs."""
        if self._affine:
            offset, slopes = self._affine
            value = offset + sum(x @ slope for x, slope in zip(inputs, slopes, strict=True))
            return value, [slopes] * len(value)
        values, jacobians = zip(*map(self._at, zip(*inputs, strict=True)), strict=True)
        return np.array(values), list(jacobians)

    def _at(self, point: Any) -> tuple[np.ndarray, list[sp.csr_array]]:
        for variable, flat in zip(self._inputs, point, strict=True):
            variable.save_value(flat.reshape(variable.shape, order="F"))
        slopes = self._atom.grad
        matrices = (
            slopes[x] if sp.issparse(slopes[x]) else np.atleast_2d(slopes[x]) for x in self._inputs
        )
        return dense(self._atom.value).ravel(order="F"), list(map(sp.csr_array, matrices))


class _Atom(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, node: _Node, *inputs: Tensor) -> Tensor:
        value, ctx.jacobians = node.linearised([each.detach().double().numpy() for each in inputs])
        return torch.from_numpy(value)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        by_sample = [
            [jacobian @ weight for jacobian in jacobians]
            for jacobians, weight in zip(ctx.jacobians, weights.numpy(), strict=True)
        ]
        return None, *(torch.from_numpy(np.array(each)) for each in zip(*by_sample, strict=True))


def _moves(expression: cp.Expression) -> bool:
    return bool(expression.variables() or expression.parameters())
