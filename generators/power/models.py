"""Economic dispatch (ED) and redispatch (RD) as CVXPY problems in per-unit, and their prices.

Every variable, parameter and constraint has a row for each hour, and every constraint has a label.

The constraints' names:

    VARIABLE_min, VARIABLE_max     A variable's limits. For `flow`, on the branches that have one.
                                   In the "bounds" spelling, constant limits have no name.
    ramp_min, ramp_max             A unit's change from the hour before.
    balance, flow                  Supply meets demand; the flows follow from the injections.
    bus_balance, reference_angle   These replace the last two in the spelling with angles.
    up_from_plan, down_from_plan, move_min, move_max
                                   RD's corrections, and how far they may go.
    energy_balance, energy_end     The batteries, which start and end half full.
"""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from generators.instance import InputError
from generators.power.grid import Grid

_SPELLINGS = ("flows", "expressions", "angles", "bounds")
MAX_COEFFICIENTS = 200_000_000

BATTERIES = 5
BATTERY_SHARE = 0.03  # Their joint power, over the units' capacity.
BATTERY_HOURS = 4
BATTERY_EFFICIENCY = 0.95  # Each way.
BATTERY_WEAR = 0.02  # Times the square of the power, in or out.

# Power put into the grid: the buses, and an expression with a column for each.
Injections = list[tuple[np.ndarray, cp.Expression]]


def economic_dispatch(
    grid: Grid, hours: int, spelling: str = "flows", *, storage: bool = False
) -> cp.Problem:
    """The problem of scheduling the units against forecasts.

    Args:
        grid: A system's `grid`.
        hours: The length of the horizon.
        spelling: "flows", "angles", "expressions" or "bounds". All have the same optimum.
        storage: Whether to add batteries.

    Returns:
        A problem whose objective is in units of `grid.dollars`. Its parameters are "load" and,
        where the grid has such plants, "solar" and "wind", each shaped (hours, sites).

    Raises:
        InputError: The spelling is unknown, or the model would be too large.
    """
    variables, constraints = _operation(grid, hours, spelling, storage)
    return cp.Problem(cp.Minimize(cp.sum(_hourly_cost(grid, variables))), constraints)


def redispatch(
    grid: Grid, hours: int, spelling: str = "flows", *, storage: bool = False
) -> cp.Problem:
    """Move the units from ED's "plan" to meet the realised "load", "solar" and "wind".

    The arguments, result and errors are those of `economic_dispatch`. The problem has one more
    parameter, "plan", which takes ED's variable "generation".
    """
    variables, constraints = _operation(grid, hours, spelling, storage)
    generation = variables["generation"]
    plan = cp.Parameter(generation.shape, name="plan")
    up = cp.Variable(generation.shape, name="up")
    down = cp.Variable(generation.shape, name="down")
    reach = _hourly(grid.units.ramp, hours)
    for move, needed in ((up, generation - plan), (down, plan - generation)):
        constraints.append((move >= 0).set_label(f"{move.name()}_min"))
        constraints.append((move >= needed).set_label(f"{move.name()}_from_plan"))
    constraints += _between(-reach, generation - plan, reach, "move")
    cost = _hourly_cost(grid, variables) + _moving_cost(grid, up, down)
    return cp.Problem(cp.Minimize(cp.sum(cost)), constraints)


def dispatch_cost(grid: Grid, primal: Mapping[str, Any]) -> Any:
    """ED's objective for each sample, from NumPy arrays or (differentiably) torch tensors."""
    return _hourly_cost(grid, primal).sum(-1)


def redispatch_cost(grid: Grid, primal: Mapping[str, Any]) -> Any:
    """RD's objective for each sample: what the day really cost."""
    return dispatch_cost(grid, primal) + _moving_cost(grid, primal["up"], primal["down"]).sum(-1)


def named_constraints(problem: cp.Problem) -> dict[str, cp.Constraint]:
    """An ED or RD problem's constraints by name, such as "balance". This module lists them all."""
    return {each.label: each for each in problem.constraints if each.label}


def bus_prices(
    grid: Grid, problem: cp.Problem, dual: Callable[[cp.Constraint], Any] | None = None
) -> Any:
    """What one more MWh would cost at each hour and bus, in dollars, for ED or RD in any spelling.

    Args:
        grid: The grid that the problem was built for.
        problem: What `economic_dispatch` or `redispatch` returned.
        dual: The `dual` of a layer's output. Leave it out after `problem.solve()`.

    Returns:
        With `dual`, a differentiable tensor, shaped (batch, hours, buses). Otherwise an array,
        shaped (hours, buses).

    Raises:
        InputError: The problem is no dispatch model, or has not been solved.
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
    energy = _matmul(-dual(named["balance"])[..., None], np.ones((1, ptdf.shape[1])))
    if "flow" in named:
        congestion = _matmul(dual(named["flow"]), ptdf)
    elif "flow_max" in named:
        limits = dual(named["flow_min"]) - dual(named["flow_max"])
        congestion = _matmul(limits, ptdf[np.isfinite(grid.limit)])
    else:
        congestion = 0
    return dollars_per_mwh * (energy + congestion)


def _solved_dual(constraint: cp.Constraint) -> np.ndarray:
    if constraint.dual_value is None:
        raise InputError("the problem has no multipliers: solve it, or give a layer's `out.dual`")
    return np.reshape(constraint.dual_value, constraint.shape)


def _hourly_cost(grid: Grid, x: Mapping[str, Any]) -> Any:
    units, generation = grid.units, x["generation"]
    # The square of a bare variable stays in CVXPY's quadratic form, with no auxiliary variable.
    cost = _matmul(generation**2, units.quadratic) + _matmul(generation, units.linear)
    for name in ("generation_shed", *map(_unserved, grid.buses)):
        cost = cost + _matmul(x[name], grid.prices[name])
    for name in ("charge", "discharge"):
        if name in x:
            cost = cost + _matmul(x[name] ** 2, np.full(x[name].shape[-1], BATTERY_WEAR))
    return cost + float(units.constant.sum())


def _moving_cost(grid: Grid, up: Any, down: Any) -> Any:
    return _matmul(up, grid.prices["up"]) + _matmul(down, grid.prices["down"])


def _matmul(amounts: Any, prices: np.ndarray) -> Any:
    """The matrix product, for a NumPy array, a torch tensor or a CVXPY expression."""
    return amounts @ (amounts.new_tensor(prices) if hasattr(amounts, "new_tensor") else prices)


def _unserved(kind: str) -> str:
    return "load_shed" if kind == "load" else f"{kind}_curtailed"


def _operation(
    grid: Grid, hours: int, spelling: str, storage: bool
) -> tuple[dict[str, cp.Variable], list[cp.Constraint]]:
    """The variables that carry a cost, and the constraints that ED and RD share."""
    check_size(grid, hours, spelling)
    variables: dict[str, cp.Variable] = {}
    constraints: list[cp.Constraint] = []

    def up_to(ceiling: Any, name: str) -> cp.Variable:
        """A new variable between 0 and the ceiling."""
        if spelling != "bounds":
            x = cp.Variable(ceiling.shape, name=name)
            constraints.extend(_between(0, x, ceiling, name))
        elif isinstance(ceiling, np.ndarray):
            x = cp.Variable(ceiling.shape, name=name, bounds=[0, ceiling])
        else:
            x = cp.Variable(ceiling.shape, name=name, nonneg=True)
            constraints.append((x <= ceiling).set_label(f"{name}_max"))
        variables[name] = x
        return x

    units = grid.units
    generation = up_to(_hourly(units.capacity, hours), "generation")
    ramp = _hourly(units.ramp, hours)
    constraints += _between(-ramp, _change(generation, grid.start), ramp, "ramp")
    # Shed generation is paid for but never reaches the grid: the way out when units cannot
    # ramp down in time.
    injections = [(units.bus, generation - up_to(generation, "generation_shed"))]

    for kind, buses in grid.buses.items():
        available = cp.Parameter((hours, len(buses)), name=kind, nonneg=True)
        served = available - up_to(available, _unserved(kind))
        injections.append((buses, -served if kind == "load" else served))

    if storage:
        loads = grid.buses["load"]
        buses = loads[:: -(-len(loads) // BATTERIES)]
        power = np.full((hours, len(buses)), BATTERY_SHARE * units.capacity.sum() / len(buses))
        charge, discharge = up_to(power, "charge"), up_to(power, "discharge")
        energy = up_to(BATTERY_HOURS * power, "energy")
        half_full = BATTERY_HOURS * power[0] / 2
        stored = BATTERY_EFFICIENCY * charge - discharge / BATTERY_EFFICIENCY
        constraints.append((_change(energy, half_full) == stored).set_label("energy_balance"))
        constraints.append((energy[-1] == half_full).set_label("energy_end"))
        injections.append((buses, discharge - charge))

    network = _angle_network if spelling == "angles" else _ptdf_network
    return variables, constraints + network(grid, hours, injections, spelling)


def _ptdf_network(
    grid: Grid, hours: int, injections: Injections, spelling: str
) -> list[cp.Constraint]:
    network = grid.network
    surplus = sum(cp.sum(power, axis=1) for _, power in injections)
    balance = (surplus + network.fixed_injection.sum() == 0).set_label("balance")

    def carried(branches: np.ndarray | slice) -> cp.Expression:
        return sum(
            power @ sp.csc_array(network.ptdf_columns(buses)[branches].T)
            for buses, power in injections
        ) + _hourly(network.fixed_flow[branches], hours)

    if spelling == "expressions":
        return [balance, *_line_limits(grid, carried)]
    limit = _hourly(grid.limit, hours)
    bounds = [-limit, limit] if spelling == "bounds" else None
    flow = cp.Variable(limit.shape, name="flow", bounds=bounds)
    constraints = [balance, (flow == carried(slice(None))).set_label("flow")]
    if not bounds:
        constraints += _line_limits(grid, lambda branches: flow[:, branches])
    return constraints


def _angle_network(
    grid: Grid, hours: int, injections: Injections, spelling: str
) -> list[cp.Constraint]:
    network = grid.network
    at_bus = sp.eye_array(network.n_buses, format="csr")
    angle = cp.Variable((hours, at_bus.shape[0]), name="angle")
    across = angle @ network.incidence.T - _hourly(network.shift, hours)
    flow = across @ sp.diags_array(network.susceptance)
    injected = sum(power @ at_bus[buses] for buses, power in injections)
    injected += _hourly(network.fixed_injection, hours)
    return [
        (injected == flow @ network.incidence).set_label("bus_balance"),
        (angle[:, network.reference] == 0).set_label("reference_angle"),
        *_line_limits(grid, lambda branches: flow[:, branches]),
    ]


def _line_limits(grid: Grid, flow_on: Callable[[np.ndarray], cp.Expression]) -> list[cp.Constraint]:
    """Rows for the branches that have a limit, and no others."""
    limited = np.flatnonzero(np.isfinite(grid.limit))
    if not limited.size:
        return []
    flow = flow_on(limited)
    limit = _hourly(grid.limit[limited], flow.shape[0])
    return _between(-limit, flow, limit, "flow")


def _change(x: cp.Variable, start: np.ndarray) -> cp.Expression:
    """Each hour's value less that of the hour before."""
    before = cp.vstack([start[None], x[:-1]]) if x.shape[0] > 1 else start[None]
    return x - before


def _between(low: Any, x: cp.Expression, high: Any, name: str) -> list[cp.Constraint]:
    return [(x >= low).set_label(f"{name}_min"), (x <= high).set_label(f"{name}_max")]


def _hourly(values: np.ndarray, hours: int) -> np.ndarray:
    return np.tile(values, (hours, 1))


def check_size(grid: Grid, hours: int, spelling: str, dense_limit: int = MAX_COEFFICIENTS) -> None:
    """Refuse a model before it is built. `dense_limit` applies to the spellings with a PTDF."""
    if spelling not in _SPELLINGS:
        raise InputError(f"unknown spelling {spelling!r}: choose from {', '.join(_SPELLINGS)}")
    if hours < 1:
        raise InputError(f"the horizon must be at least 1 hour, not {hours}")
    columns = 2 * (len(grid.units.bus) + sum(map(len, grid.buses.values())))
    if spelling == "angles":
        size, limit, way_on = hours * (columns + len(grid.limit)) * 10, MAX_COEFFICIENTS, ""
    else:
        size, limit = hours * columns * len(grid.limit), dense_limit
        way_on = ", or use ed-angles or rd-angles, which have the same optimum and are sparse"
    if size > limit:
        raise InputError(
            f"{hours} hours on this grid need about {size:,} coefficients, above the limit of "
            f"{limit:,}: shorten the horizon{way_on}"
        )
