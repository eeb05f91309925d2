"""From forecasts to each day's loss, through one method's optimisation layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cvxpy as cp
from torch import Tensor

from bench.measuring.methods import Forward, build_method
from bench.training.data import Data, Profiles
from generators.power import dispatch_cost, economic_dispatch, redispatch, redispatch_cost
from reports.cell import Cell

__all__ = ["Chain", "Stages", "problems_of"]

# By problem ("ed", then "rd" in the closed loop): its parameters, and the method's answer.
Stages = dict[str, tuple[Profiles, Forward]]


def problems_of(cell: Cell, data: Data) -> dict[str, cp.Problem]:
    problems = {"ed": economic_dispatch(data.system.grid, data.hours)}
    if cell.setting == "closed-loop":
        problems["rd"] = redispatch(data.system.grid, data.hours)
    return problems


@dataclass
class Chain:
    """Losses are in the objective's unit: the realised cost, or ED's cost error squared."""

    cell: Cell
    data: Data
    problems: Mapping[str, cp.Problem]
    true_costs: Mapping[int, float]

    def __post_init__(self) -> None:
        self.methods = {name: build_method(self.cell, p) for name, p in self.problems.items()}

    def __call__(self, forecast: Profiles, days: Sequence[int]) -> tuple[Tensor, Stages]:
        grid = self.data.system.grid
        # The days are the samples' ids, so each starts from its own solution of the last epoch.
        planned = self.methods["ed"].forward(forecast, days)
        stages = {"ed": (forecast, planned)}
        if "rd" in self.methods:
            actual = self.data.profiles(self.data.starts(days))
            params = {**actual, "plan": planned.primal["generation"]}
            stages["rd"] = params, self.methods["rd"].forward(params, days)
            return redispatch_cost(grid, stages["rd"][1].primal), stages
        cost = dispatch_cost(grid, planned.primal) if planned.value is None else planned.value
        return (cost - cost.new_tensor([self.true_costs[day] for day in days])) ** 2, stages

    @property
    def typical_loss(self) -> float:
        """What losses are divided by, to keep gradients clear of Adam's epsilon on any grid."""
        cost = max(1e-6, sum(map(abs, self.true_costs.values())) / len(self.true_costs))
        return cost if "rd" in self.methods else cost**2

    @property
    def reported_unit(self) -> float:
        """From a loss to dollars, or to millions of dollars squared."""
        dollars = float(self.data.system.grid.dollars)
        return dollars if "rd" in self.methods else (dollars / 1e6) ** 2

    def close(self) -> None:
        for method in self.methods.values():
            method.close()
