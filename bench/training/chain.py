"""From forecasts to each day's loss, through one method's optimisation layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from bench.measuring.instance import BatchOutput, MethodInstance
from bench.training.data import Data, Profiles
from bench.training.dispatch import Stage
from reports.cell import Cell

# By problem ("ed", then "rd" in the closed loop): its parameters, and the method's answer.
Stages = dict[str, tuple[Profiles, BatchOutput]]


def typical_loss(setting: str | None, true_costs: Mapping[int, float]) -> float:
    """What losses are divided by, to keep gradients clear of Adam's epsilon on any grid."""
    cost = sum(map(abs, true_costs.values())) / len(true_costs) or 1.0
    return cost if setting == "closed-loop" else cost**2


@dataclass
class DispatchLoss:
    """Losses are in the objective's unit: the realised cost, or ED's cost error squared."""

    cell: Cell
    data: Data
    dispatch: Mapping[str, Stage]
    true_costs: Mapping[int, float]

    def __post_init__(self) -> None:
        self.methods = {k: MethodInstance(self.cell, s.problem) for k, s in self.dispatch.items()}
        self.typical_loss = typical_loss(self.cell.setting, self.true_costs)

    def __call__(self, forecast: Profiles, days: Sequence[int]) -> tuple[Tensor, Stages]:
        # The days are the samples' ids, so each starts from its own solution of the last epoch.
        planned = self.methods["ed"].forward(forecast, days)
        stages = {"ed": (forecast, planned)}
        if "rd" in self.methods:
            actual = self.data.profiles(self.data.starts(days))
            params = {**actual, "plan": planned.primal["generation"]}
            stages["rd"] = params, self.methods["rd"].forward(params, days)
            return self.dispatch["rd"].cost(params | stages["rd"][1].primal), stages
        cost = planned.value
        if cost is None:
            cost = self.dispatch["ed"].cost(forecast | planned.primal)
            # A value layer's value has the regulariser in it, so every method's must.
            if eps := self.cell.regularization_eps:
                squares = (x.reshape(len(x), -1).square().sum(1) for x in planned.primal.values())
                cost = cost + eps / 2 * sum(squares)
        return (cost - cost.new_tensor([self.true_costs[day] for day in days])) ** 2, stages

    @property
    def reported_unit(self) -> float:
        """From a loss to dollars, or to millions of dollars squared."""
        dollars = float(self.data.system.grid.dollars)
        return dollars if "rd" in self.methods else (dollars / 1e6) ** 2

    def close(self) -> None:
        for method in self.methods.values():
            method.close()
