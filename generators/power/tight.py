"""A harder dispatch on the same grid and days: little reserve, full lines and costly corrections.

The units are resized together, so that the peak load is their capacity without the largest one, or
half of their capacity if that is more. The line limits replace the case's own.
"""

from dataclasses import replace

import numpy as np

from generators.power.grid import PRICE_SPREAD, Grid
from generators.power.system import System
from generators.power.units import Units

# Line limits, as multiples of each line's own peak flow. Power can be routed round a meshed line,
# so it may be congested. A radial line that was too small would only shed load or strand a unit.
MESHED_LIMIT = 0.9
RADIAL_LIMIT = 1.1
SMALLEST_PEAK = 0.1  # Of the median line's, so that a line which is never used still has a limit.

# Multiples of the unit's own cost.
UP_PRICE = 13.0
DOWN_PRICE = 5.0
GENERATION_SHED_PRICE = 10.0
# Multiples of the most expensive unit's cost.
CURTAILMENT_PRICE = 10.0
LOAD_SHED_PRICE = 30.0
SMALLEST_COST = 0.25  # Of the typical price. A free unit would otherwise be free to move as well.

NOTE = "tight: the units' sizes, the line limits and the prices of corrections are not the case's"


def tightened(system: System) -> System:
    """The system of `ed-tight` and `rd-tight`. Only its grid changes, and no profile."""
    units = _resized(system.grid.units, system.load.sum(axis=1).max())
    net_load = system.load.sum(axis=1) - system.solar.sum(axis=1) - system.wind.sum(axis=1)
    net_load -= system.grid.network.fixed_injection.sum()
    grid = replace(system.grid, units=units, start=units.merit_order(net_load.mean()))
    peak = _peak_flows(system, grid, net_load)
    share = np.where(grid.network.meshed, MESHED_LIMIT, RADIAL_LIMIT)
    limit = share * np.maximum(peak, SMALLEST_PEAK * np.median(peak))
    grid = replace(grid, limit=limit, prices=_prices(grid))
    return replace(system, grid=grid, notes=(*system.notes, NOTE))


def _resized(units: Units, peak_load: float) -> Units:
    """Units that just meet the peak load without the largest, at their old marginal costs."""
    total = units.capacity.sum()
    # Where one unit is most of the capacity, the others alone would have to be made huge.
    scale = peak_load / max(total - units.capacity.max(), total / 2)
    return replace(
        units,
        capacity=scale * units.capacity,
        ramp=scale * units.ramp,
        quadratic=units.quadratic / scale,
    )


def _peak_flows(system: System, grid: Grid, net_load: np.ndarray) -> np.ndarray:
    """Each line's largest flow if the units ran in merit order, whatever the lines could carry."""
    peak = np.zeros(len(grid.limit))
    # A month at a time, since a year's flows on a large grid take gigabytes.
    for first in range(0, len(net_load), 720):
        hours = slice(first, first + 720)
        injections = [(grid.units.bus, grid.units.merit_order(net_load[hours]))]
        for kind, buses in grid.buses.items():
            injections.append((buses, (-1 if kind == "load" else 1) * getattr(system, kind)[hours]))
        peak = np.maximum(peak, np.abs(grid.network.flows(injections)).max(axis=0))
    return peak


def _prices(grid: Grid) -> dict[str, np.ndarray]:
    def spread(count: int) -> np.ndarray:
        # Equal prices would leave open who is shed or curtailed, and the optimum no derivative.
        return 1 + PRICE_SPREAD * np.arange(count) / count

    cost = np.maximum(grid.units.linear, SMALLEST_COST)
    # Shedding stays the last resort, even beside a unit whose cost rises steeply.
    highest_supply = (grid.units.marginal_cost(grid.units.capacity) + UP_PRICE * cost).max()
    shedding = max(LOAD_SHED_PRICE * cost.max(), highest_supply)
    prices = {
        "up": UP_PRICE * cost,
        "down": DOWN_PRICE * cost,
        "generation_shed": GENERATION_SHED_PRICE * cost * spread(len(cost)),
        "load_shed": shedding * spread(len(grid.buses["load"])),
    }
    plants = {kind: len(buses) for kind, buses in grid.buses.items() if kind != "load"}
    curtailment = CURTAILMENT_PRICE * cost.max() * spread(sum(plants.values()))
    for kind, count in plants.items():
        prices[f"{kind}_curtailed"], curtailment = curtailment[:count], curtailment[count:]
    return prices
