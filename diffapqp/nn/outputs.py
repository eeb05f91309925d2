"""What the layers return: named tuples that can also look up a constraint's multipliers."""

from __future__ import annotations

from collections import UserList
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ..compile.canonical import Layout, key_of
from ..runtime.solver import Solutions, Status


@dataclass(frozen=True)
class Info:
    """What happened to one sample.

    Attributes:
        status: "optimal", "inaccurate", "infeasible", "unbounded", "iteration_limit" or "failed".
        iterations: The solver's, over all the routes that it tried.
        residual: The largest relative error in the optimality conditions.
        warm_started: Whether it started from the last answer for its id.
        reused_workspace: Whether the solver was already set up.
        route: The named solver, or the route of `auto` that gave the answer.
    """

    status: str
    iterations: int
    residual: float
    warm_started: bool
    reused_workspace: bool
    route: str


class Infos(UserList[Info]):
    """A list of each sample's Info, which is built when it is first read."""

    @classmethod
    def of(cls, solutions: Solutions) -> Infos:
        infos = cls.__new__(cls)
        infos._columns = solutions[:6]
        return infos

    _columns: tuple[np.ndarray, ...]

    @cached_property
    def data(self) -> list[Info]:  # type: ignore[override]
        statuses, *columns = (column.tolist() for column in self._columns)
        return list(map(Info, (Status(code).name.lower() for code in statuses), *columns))

    def __copy__(self) -> Infos:
        return Infos(self.data)


class Primal(dict[str, torch.Tensor]):
    """A variable's name to its values. The variable itself serves as a key too."""

    # Hooks and DistributedDataParallel rebuild an output from its fields, so a field holds this.
    layout: Layout

    @classmethod
    def of(cls, layout: Layout, values: Any, names: Any) -> Primal:
        primal = cls(zip(names, values, strict=True))
        primal.layout = layout
        return primal

    def __missing__(self, key: Any) -> torch.Tensor:
        if (name := key_of(key, self.keys())) is key:
            raise KeyError(f"no variable is named {key!r}. The problem has {list(self)}")
        return self[name]

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key_of(key, self.keys()))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(key_of(key, self.keys()), default)


# So that torch.func walks through it, as through any dict.
torch.utils._pytree.register_pytree_node(
    Primal,
    lambda primal: (list(primal.values()), (primal.layout, list(primal))),
    lambda values, context: Primal.of(context[0], values, context[1]),
)


class Picker:
    """Takes arrays of indices from a tensor's last axis, each in its array's shape; -1 gives 0."""

    def __init__(self, positions: list[np.ndarray], width: int) -> None:
        self._shapes = [index.shape for index in positions]
        self._sizes = [index.size for index in positions]
        flat = np.concatenate([index.ravel() for index in positions])
        self._padded, self._flat = bool((flat < 0).any()), flat % (width + 1)
        self._in_order = np.array_equal(flat, np.arange(width))

    def __call__(self, values: torch.Tensor) -> list[torch.Tensor]:
        if self._padded:
            values = torch.nn.functional.pad(values, (0, 1))
        if not self._in_order:
            # One gather for all, so that the backward pass scatters once and not once for each.
            index = torch.from_numpy(self._flat).to(values.device)
            values = values.gather(-1, index.expand(*values.shape[:-1], -1))
        parts = values.split(self._sizes, dim=-1) if len(self._sizes) > 1 else [values]
        # The copies let the caller change an output in place.
        return [
            (part if len(shape) == 1 else part.reshape((*values.shape[:-1], *shape))).clone(
                memory_format=torch.contiguous_format
            )
            for part, shape in zip(parts, self._shapes, strict=True)
        ]


def _dual(output: SolutionOutput | ValueOutput, constraint: Any) -> torch.Tensor:
    index = output.primal.layout.constraints.get(getattr(constraint, "id", None))
    if index is None or index.shape != constraint.shape:
        raise ValueError(f"{constraint} is not a constraint of this layer's problem")
    multipliers = torch.cat([output.dual_eq, output.dual_ineq], dim=-1)
    return Picker([index], multipliers.shape[-1])(multipliers)[0]


class SolutionOutput(NamedTuple):
    """What SolMapLayer returns. Its tensors have the inputs' batch axis, dtype and device.

    Attributes:
        primal: Each variable's values, by the variable or its name.
        dual_eq, dual_ineq: The multipliers of A and of G. `dual(constraint)` picks a constraint's.
        info: An `Info` for each sample.
        timing: The seconds taken to "prepare", "solve" and "retrieve".
    """

    primal: Primal
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: Infos
    timing: dict[str, float]

    def dual(self, constraint: Any) -> torch.Tensor:
        """One constraint's multipliers, in its shape and with CVXPY's sign.

        Raises:
            ValueError: The constraint is not one of the problem's.
        """
        return _dual(self, constraint)


class ValueOutput(NamedTuple):
    """What ValueFuncLayer returns: the optimal `value`, and then the fields of a SolutionOutput."""

    value: torch.Tensor
    primal: Primal
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: Infos
    timing: dict[str, float]

    def dual(self, constraint: Any) -> torch.Tensor:
        """One constraint's multipliers, in its shape and with CVXPY's sign.

        Raises:
            ValueError: The constraint is not one of the problem's.
        """
        return _dual(self, constraint)
