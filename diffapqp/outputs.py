"""What the layers return: named tuples that can also look up a constraint's multipliers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from .worker import Info


def pick(values: torch.Tensor, positions: dict[Any, np.ndarray]) -> dict[Any, torch.Tensor]:
    """Each array of indices into the last axis, in the array's shape. Index -1 gives 0."""
    padded = torch.nn.functional.pad(values, (0, 1))
    flat = np.concatenate([index.ravel() for index in positions.values()]) % padded.shape[-1]
    # One gather for all, so that the backward pass scatters once and not once for each.
    parts = padded.index_select(-1, torch.from_numpy(flat).to(values.device))
    parts = parts.split([index.size for index in positions.values()], dim=-1)
    return {
        key: part.reshape((*values.shape[:-1], *index.shape)).clone()
        for (key, index), part in zip(positions.items(), parts, strict=True)
    }


class _Duals:
    rows: dict[int, np.ndarray]

    def dual(self: Any, constraint: Any) -> torch.Tensor:
        """One CVXPY constraint's multipliers, in its shape and with CVXPY's sign."""
        index = self.rows.get(getattr(constraint, "id", None))
        if index is None or index.shape != constraint.shape:
            raise ValueError(f"{constraint} is not a constraint of this layer's problem")
        return pick(torch.cat([self.dual_eq, self.dual_ineq], dim=-1), {0: index})[0]


class _SolutionFields(NamedTuple):
    primal: dict[str, torch.Tensor]
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: list[Info]
    timing: dict[str, float]


class _ValueFields(NamedTuple):
    value: torch.Tensor
    primal: dict[str, torch.Tensor]
    dual_eq: torch.Tensor
    dual_ineq: torch.Tensor
    info: list[Info]
    timing: dict[str, float]


class SolutionOutput(_SolutionFields, _Duals):
    """What SolMapLayer returns."""


class ValueOutput(_ValueFields, _Duals):
    """What ValueFuncLayer returns."""
