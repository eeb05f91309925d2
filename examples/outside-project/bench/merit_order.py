"""A method for this one model: bisect for the price at which supply meets demand."""

from collections.abc import Sequence

import cvxpy as cp
import torch
from torch import Tensor

from diffapqp_bench import Settings
from generators import fleet

STEPS = 50


class MeritOrder:
    keeps_state = False
    iterations = STEPS

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        columns = (torch.tensor(v)[:, None] for v in (fleet.PRICE, fleet.SLOPE, fleet.CAPACITY))
        self.price, self.slope, self.capacity = columns

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        demand = params["demand"][:, None, :]
        low = torch.zeros_like(demand)
        high = low + (self.price + self.slope * self.capacity).max()
        for _ in range(STEPS):
            middle = (low + high) / 2
            output = ((middle - self.price) / self.slope).clamp(min=0).minimum(self.capacity)
            short = output.sum(1, keepdim=True) < demand
            low, high = middle.where(short, low), high.where(short, middle)
        # The units between their limits share any further demand, which gives the gradient.
        share = ((output > 0) & (output < self.capacity)) / self.slope
        missing = demand - output.sum(1, keepdim=True)
        return {"output": output + missing * share / share.sum(1, keepdim=True)}
