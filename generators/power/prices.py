"""Locational marginal prices, from the multipliers of a solved dispatch."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from generators.instance import InputError
from generators.power.grid import Grid
from generators.power.models import priced


def named_constraints(problem: cp.Problem) -> dict[str, cp.Constraint]:
    """A dispatch model's constraints by name, such as "balance" or "generation_max"."""
    return {each.label: each for each in problem.constraints if each.label}


def bus_prices(
    grid: Grid, problem: cp.Problem, dual: Callable[[cp.Constraint], Any] | None = None
) -> Any:
    """What one more MWh would cost at each hour and bus, in dollars, for ED or RD in any spelling.

    Give the `dual` of a layer's output to get a differentiable tensor, shaped (batch, hours,
    buses). Leave it out after `problem.solve()` to get an array, shaped (hours, buses).
    """
    named, dual = named_constraints(problem), dual or _solved_dual
    dollars_per_mwh = grid.dollars / grid.base_mva
    if "bus_balance" in named:
        return -dollars_per_mwh * dual(named["bus_balance"])
    if "balance" not in named:
        raise InputError('the problem has no constraint labelled "balance" or "bus_balance"')

    # Power taken at a bus must be generated, and changes each flow by that bus's column of the
    # PTDF. The model already holds most of that matrix, so forming it adds little.
    ptdf = grid.network.ptdf
    energy = priced(-dual(named["balance"])[..., None], np.ones((1, ptdf.shape[1])))
    if "flow" in named:
        congestion = priced(dual(named["flow"]), ptdf)
    elif "flow_max" in named:
        limits = dual(named["flow_min"]) - dual(named["flow_max"])
        congestion = priced(limits, ptdf[np.isfinite(grid.limit)])
    else:
        congestion = 0
    return dollars_per_mwh * (energy + congestion)


def _solved_dual(constraint: cp.Constraint) -> np.ndarray:
    if constraint.dual_value is None:
        raise InputError("the problem has no multipliers: solve it, or give a layer's `out.dual`")
    return np.reshape(constraint.dual_value, constraint.shape)
