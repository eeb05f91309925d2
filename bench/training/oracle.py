"""Exact answers for training, from the harness's reference and never from the method under test."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench.measuring.model import Arrays, sample_of
from bench.measuring.reference import Reference
from bench.training.data import Data, Profiles
from generators.power import economic_dispatch, redispatch

__all__ = ["Oracle", "as_arrays"]

# Per-unit power that counts as none.
NEGLIGIBLE = 1e-6


def as_arrays(tensors: Profiles) -> dict[str, np.ndarray]:
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}


class Oracle:
    """Costs are in the objective's unit."""

    def __init__(self, data: Data) -> None:
        self._data, self._grid = data, data.system.grid

    @cached_property
    def ed(self) -> Reference:
        # Bus angles give the same optimum as flows from a far sparser problem.
        return Reference(economic_dispatch(self._grid, self._data.hours, "angles"))

    @cached_property
    def rd(self) -> Reference:
        return Reference(redispatch(self._grid, self._data.hours))

    def true_dispatch(self, days: Sequence[int]) -> dict[str, Any]:
        """With perfect forecasts: each day's cost, and how many days congest or shed load."""
        network, actual = self._grid.network, self._actual(days)
        costs, congested, shed = {}, 0, 0
        for index, day in enumerate(days):
            exact = self.ed.solve(sample_of(actual, index))
            primal, costs[day] = exact.primal, exact.objective
            flow = (primal["angle"] @ network.incidence.T - network.shift) * network.susceptance
            congested += bool((abs(flow) > self._grid.limit - NEGLIGIBLE).any())
            shed += bool((primal["load_shed"] > NEGLIGIBLE).any())
        return {"costs": costs, "congested": congested, "shed": shed}

    def loss_gradient(
        self, setting: str | None, day: int, forecast: Arrays
    ) -> tuple[Arrays, Arrays]:
        """A day's loss differentiated by its forecast, and where that derivative is unique."""
        actual, planned = sample_of(self._actual([day]), 0), self.ed.solve(forecast)
        if setting == "closed-loop":
            # RD's slope by the plan is often one of many, but they differ only in directions
            # along which ED's plan cannot move.
            realised = self.rd.solve({**actual, "plan": planned.primal["generation"]})
            gradient = planned.gradient({"generation": realised.value_gradient()["plan"]})
        else:
            excess = planned.objective - self.ed.solve(actual).objective
            gradient = {k: 2 * excess * slope for k, slope in planned.value_gradient().items()}
        return gradient, {k: planned.unique_gradient[k] & (forecast[k] > 0) for k in forecast}

    def _actual(self, days: Sequence[int]) -> Arrays:
        return as_arrays(self._data.profiles(self._data.starts(days)))
