"""The dispatchable units of a case, with strictly convex quadratic costs."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PMAX, PMIN, RAMP_AGC

from generators.instance import InputError
from generators.readers.matpower.case import Case

MAX_UNITS = 5_000
RAMP_SHARE = 0.25  # Of a unit's capacity per hour, where the case gives no rate.
CURVATURE = 0.02  # A linear unit's marginal cost rises by this share of the typical price.


@dataclass(frozen=True, eq=False)
class Units:
    """Per-unit data. An hour at output g costs quadratic g² + linear g + constant.

    Costs are counted in `dollars`, the typical cost of one per-unit hour, so prices are near 1.
    """

    bus: np.ndarray
    capacity: np.ndarray
    ramp: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    constant: np.ndarray
    dollars: float

    def marginal_cost(self, output: np.ndarray) -> np.ndarray:
        return self.linear + 2 * self.quadratic * output

    def merit_order(self, demand: np.ndarray) -> np.ndarray:
        """The cheapest outputs for each total demand, with no network and no ramps."""

        def outputs(price: np.ndarray) -> np.ndarray:
            wanted = (price[..., None] - self.linear) / (2 * self.quadratic)
            return np.clip(wanted, 0, self.capacity)

        kinks = np.unique([self.linear, self.marginal_cost(self.capacity)])
        return outputs(np.interp(demand, outputs(kinks).sum(axis=1), kinks))


def build_units(case: Case, rows: np.ndarray, notes: list[str]) -> Units:
    """The units in these rows of `case.gen`. Each kind of change adds one note."""
    if case.gencost is None:
        raise InputError(
            f"{case.name} has no costs: a dispatch needs them, and there is no mpc.gencost"
        )
    if not rows.size:
        raise InputError(f"{case.name} has no dispatchable unit in service")
    if rows.size > MAX_UNITS:
        raise InputError(f"{case.name} has {rows.size:,} units, above the limit of {MAX_UNITS:,}")
    gen, base = case.gen[rows], case.base_mva
    unbounded = np.isinf(gen[:, PMAX])
    capacity = np.where(unbounded, 10 * case.demand.sum(), gen[:, PMAX])
    costs = [
        _cost(case.gencost[row], top, f"{case.name}: the cost of unit {row + 1}")
        for row, top in zip(rows, capacity, strict=True)
    ]
    constant, linear, quadratic, fitted = np.array(costs).T
    price = float(np.average(np.abs(linear + quadratic * capacity), weights=capacity)) or 1.0
    flat = quadratic == 0
    quadratic[flat] = CURVATURE * price / (2 * capacity[flat])
    rate = gen[:, RAMP_AGC] if gen.shape[1] > RAMP_AGC else np.zeros(len(gen))
    ramp = np.where(rate > 0, np.minimum(60 * rate, capacity), RAMP_SHARE * capacity)

    changes = {
        "units that cannot produce active power left out": (
            (case.gen[:, GEN_STATUS] > 0) & (case.gen[:, PMAX] <= 0)
        ),
        "minimum outputs set to 0": gen[:, PMIN] != 0,
        "infinite capacities set to ten times the demand": unbounded,
        "piecewise-linear and other costs fitted with a convex quadratic": fitted,
        f"linear costs given a curvature of {CURVATURE:.0%}": flat,
    }
    notes += [f"{what}: {which.sum():.0f}" for what, which in changes.items() if which.any()]
    dollars = price * base
    return Units(
        bus=case.rows(gen[:, GEN_BUS]),
        capacity=capacity / base,
        ramp=ramp / base,
        quadratic=quadratic * base**2 / dollars,
        linear=linear * base / dollars,
        constant=constant / dollars,
        dollars=dollars,
    )


def _cost(row: np.ndarray, capacity: float, what: str) -> tuple[float, float, float, bool]:
    """Constant, linear and quadratic terms in dollars and MW, and whether they are a fit."""
    if row[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        raise InputError(f"{what} has model {row[MODEL]:g}, which is neither 1 nor 2")
    count = row[NCOST] * (2 if row[MODEL] == PW_LINEAR else 1)
    if not 1 <= count <= len(row) - COST:
        raise InputError(f"{what} declares {count:g} values, but has {len(row) - COST}")
    values = row[COST : COST + int(count)]
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or Inf")
    if row[MODEL] == POLYNOMIAL:
        terms = np.concatenate([values[::-1], [0, 0]])
        if terms[2] >= 0 and not terms[3:].any():
            return terms[0], terms[1], terms[2], False
        output = np.linspace(0, capacity, 50)
        cost = Polynomial(terms)(output)
    else:
        points, totals = values[0::2], values[1::2]
        if len(points) < 2 or np.ptp(points) == 0 or (np.diff(points) < 0).any():
            raise InputError(f"{what} needs two or more points in rising order")
        output = np.linspace(points[0], points[-1], 50)
        cost = np.interp(output, points, totals)
    if not np.isfinite(cost).all():
        raise InputError(f"{what} overflows")
    quadratic, linear, constant = np.polyfit(output, cost, 2)
    # A straight line comes back with a curvature of round-off, of either sign.
    if quadratic * capacity <= 1e-6 * abs(linear):
        quadratic, (linear, constant) = 0.0, np.polyfit(output, cost, 1)
    return constant, linear, quadratic, True
