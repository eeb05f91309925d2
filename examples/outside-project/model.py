"""Units share each hour's demand at the least cost."""

import cvxpy as cp
import numpy as np
from generators.fleet import CAPACITY, HOURS, PRICE, SLOPE, UNITS

Batch = dict[str, np.ndarray]


def dispatch(rng: np.random.Generator, batch: int) -> tuple[cp.Problem, Batch, Batch]:
    demand = cp.Parameter(HOURS, name="demand")
    output = cp.Variable((UNITS, HOURS), name="output")
    cost = cp.sum(PRICE @ output + SLOPE @ cp.square(output) / 2)
    limits = [output >= 0, output <= CAPACITY[:, None]]
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(output, axis=0) == demand, *limits])

    forecast = CAPACITY.sum() * rng.uniform(0.3, 0.8, (batch, HOURS))
    update = forecast * rng.uniform(0.95, 1.05, forecast.shape)
    return problem, {"demand": forecast}, {"demand": update}
