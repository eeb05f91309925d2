"""A battery that trades a day ahead on forecast prices.

diffapqp-bench run --problem examples/battery.py:battery --method diffapqp cvxpylayers --loss linear
"""

import cvxpy as cp
import numpy as np

HOURS = 24
POWER_MW, CAPACITY_MWH = 1.0, 4.0
EFFICIENCY = 0.95  # each way
WEAR = 4.0  # $/MW²h. Without it the schedule would have no useful gradient by the prices.

Batch = dict[str, np.ndarray]


def battery(rng: np.random.Generator, batch: int) -> tuple[cp.Problem, Batch, Batch]:
    price = cp.Parameter(HOURS, name="price")
    start = cp.Parameter(name="start", nonneg=True)
    charge = cp.Variable(HOURS, name="charge", bounds=[0, POWER_MW])
    discharge = cp.Variable(HOURS, name="discharge", bounds=[0, POWER_MW])

    energy = start + cp.cumsum(EFFICIENCY * charge - discharge / EFFICIENCY)
    wear = WEAR * (cp.sum_squares(charge) + cp.sum_squares(discharge))
    problem = cp.Problem(
        cp.Maximize(price @ (discharge - charge) - wear),
        [energy >= 0, energy <= CAPACITY_MWH, energy[-1] >= CAPACITY_MWH / 2],
    )

    two_peaks = 50 - 20 * np.cos(4 * np.pi * (np.arange(HOURS) - 2) / HOURS)
    base = {
        "price": two_peaks + 8 * rng.standard_normal((batch, HOURS)),
        "start": CAPACITY_MWH * rng.uniform(0.2, 0.8, batch),
    }
    updated = base["price"] * (1 + 0.05 * rng.standard_normal((batch, HOURS)))
    return problem, base, base | {"price": updated}
