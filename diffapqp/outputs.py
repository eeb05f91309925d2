"""What the layers return: named tuples that can also look up a constraint's multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch


@dataclass(frozen=True)
class Info:
    """What happened to one sample."""

    status: str
    iterations: int
    residual: float
    warm_started: bool
    reused_workspace: bool
    route: str


class Primal(dict[str, torch.Tensor]):
    """A variable's name to its values. The variable itself serves as a key too."""

    def __missing__(self, key: Any) -> torch.Tensor:
        if (name := _name(key)) is key:
            raise KeyError(f"no variable is named {key!r}. The problem has {list(self)}")
        return self[name]

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_name(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(_name(key), default)


def _name(key: Any) -> Any:
    return key.name() if callable(getattr(key, "name", None)) else key


# So that torch.func walks through it, as through any dict.
torch.utils._pytree.register_pytree_node(
    Primal,
    lambda primal: (list(primal.values()), list(primal)),
    lambda values, names: Primal(zip(names, values, strict=True)),
)


class Picker:
    """Takes arrays of indices from a tensor's last axis, each in its array's shape; -1 gives 0."""

    def __init__(self, positions: list[np.ndarray], width: int) -> None:
        self._shapes = [index.shape for index in positions]
        self._sizes = [index.size for index in positions]
        flat = np.concatenate([index.ravel() for index in positions])
        self._padded, self._flat = bool((flat < 0).any()), flat % (width + 1)

    def __call__(self, values: torch.Tensor) -> list[torch.Tensor]:
        if self._padded:
            values = torch.nn.functional.pad(values, (0, 1))
        # One gather for all, so that the backward pass scatters once and not once for each.
        picked = values.index_select(-1, torch.from_numpy(self._flat).to(values.device))
        batch = values.shape[:-1]
        if len(self._sizes) == 1:
            return [picked.reshape((*batch, *self._shapes[0]))]
        parts = zip(picked.split(self._sizes, dim=-1), self._shapes, strict=True)
        return [part.reshape((*batch, *shape)).clone() for part, shape in parts]


class _Duals:
    rows: dict[int, np.ndarray]

    def dual(self: Any, constraint: Any) -> torch.Tensor:
        """One CVXPY constraint's multipliers, in its shape and with CVXPY's sign."""
        index = self.rows.get(getattr(constraint, "id", None))
        if index is None or index.shape != constraint.shape:
            raise ValueError(f"{constraint} is not a constraint of this layer's problem")
        multipliers = torch.cat([self.dual_eq, self.dual_ineq], dim=-1)
        return Picker([index], multipliers.shape[-1])(multipliers)[0]


class _SolutionFields(NamedTuple):
    primal: Primal
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: list[Info]
    timing: dict[str, float]


class _ValueFields(NamedTuple):
    value: torch.Tensor
    primal: Primal
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: list[Info]
    timing: dict[str, float]


class SolutionOutput(_SolutionFields, _Duals):
    """What SolMapLayer returns."""


class ValueOutput(_ValueFields, _Duals):
    """What ValueFuncLayer returns."""
