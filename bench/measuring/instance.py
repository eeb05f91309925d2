"""A method that has been set up on a problem, held to the interface."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from bench.methods import Settings, find
from bench.model import regularized
from diffapqp import SolverUnavailableError
from reports.cell import Cell


class InterfaceError(RuntimeError):
    """A method's answer is not what the interface asks for."""


@dataclass(frozen=True)
class BatchOutput:
    """A solved batch. `value` is the value layer's, and `iterations` the mean a sample."""

    primal: dict[str, Tensor]
    value: Tensor | None = None
    iterations: float | None = None


class MethodInstance:
    """The cell's method on `problem`, with the cell's regulariser, options and cores.

    Besides `__call__`, the method's own instance may have any of these:

    reset()        forget warm starts and workspaces
    close()        stop its threads and processes
    keeps_state    False if no call depends on an earlier one, which spares it the base batch
    iterations     the last call's mean a sample
    counters       running totals of whatever it counts
    optimal_value  the last call's differentiable optimal values, for the pass named `value`
    """

    def __init__(self, cell: Cell, problem: cp.Problem) -> None:
        method = find(cell.method)
        self._label, self._has_value = method.label, cell.backward == "value"
        self._shapes = {variable.name(): variable.shape for variable in problem.variables()}
        # A fresh problem in any case, so that no method finds another's compilation cached.
        problem = regularized(problem, 0.0 if method.regularizes else cell.regularization_eps)
        try:
            self._instance = method.factory(problem, Settings.of(cell))
        except NotImplementedError as error:
            raise SolverUnavailableError(str(error) or "it does not take this problem") from error
        self.keeps_state = bool(getattr(self._instance, "keeps_state", True))

    @property
    def counters(self) -> Counter[str]:
        return Counter(getattr(self._instance, "counters", ()))

    def forward(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> BatchOutput:
        primal = self._checked(self._instance(dict(params), ids), len(ids))
        value = self._instance.optimal_value if self._has_value else None
        outputs = primal.values() if value is None else [value]
        wanted = torch.is_grad_enabled() and any(t.requires_grad for t in params.values())
        if wanted and not any(output.requires_grad for output in outputs):
            raise self.no_gradient()
        iterations: Any = getattr(self._instance, "iterations", None)
        is_known = iterations is not None and iterations >= 0
        return BatchOutput(primal, value, float(iterations) if is_known else None)

    def no_gradient(self) -> InterfaceError:
        return InterfaceError(
            f"{self._label} has no gradient: none of its tensors is connected to the parameters. "
            "Wrap a NumPy solver in a torch.autograd.Function, or measure it with --backward none"
        )

    def reset(self) -> None:
        if hasattr(self._instance, "reset"):
            self._instance.reset()

    def close(self) -> None:
        if hasattr(self._instance, "close"):
            self._instance.close()

    def _checked(self, answer: object, batch: int) -> dict[str, Tensor]:
        if not isinstance(answer, Mapping):
            raise InterfaceError(
                f"{self._label} returned a {type(answer).__name__}, and not a dict from each "
                "variable's name to its tensor"
            )
        for name, shape in self._shapes.items():
            if name not in answer:
                raise InterfaceError(
                    f"{self._label} returned {list(answer)}, but the variables are "
                    f"{list(self._shapes)}"
                )
            if not isinstance(tensor := answer[name], Tensor):
                raise InterfaceError(
                    f"{self._label} returned a {type(tensor).__name__} for {name!r}, and not a "
                    "torch.Tensor, so it has no gradient"
                )
            if tensor.shape != (batch, *shape):
                raise InterfaceError(
                    f"{self._label} returned the shape {tuple(tensor.shape)} for {name!r}, and "
                    f"not {(batch, *shape)} (batch axis first)"
                )
        return {name: answer[name] for name in self._shapes}
