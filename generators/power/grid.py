"""Everything that the dispatch models hold constant, and the rules for what a case lacks.

The first hour ramps from the cheapest way to meet the mean load, less solar and wind. Where a unit
is very expensive, shedding load costs twice its highest marginal cost and cost of moving up.

Placeholder line limits are replaced. Each hour's flows are worked out with the cheapest units
running and no limits. The 5% of lines with the highest peak, among those that power can be routed
round, get the 90th percentile of their own flow. Every other line gets 1.5 times its peak, or 1.5
times the median line's peak if that is more. So the limits depend on the profiles and the seed.
"""

from dataclasses import dataclass, field

import numpy as np
from pypower.idx_brch import RATE_A

from generators.power.network import Network
from generators.power.units import Units, build_units
from generators.readers.matpower.case import Case

# Prices, as multiples of the grid's typical price.
LOAD_SHED_PRICE = 25.0
GENERATION_SHED_PRICE = 5.0
CURTAILMENT_PRICE = 0.25
UP_PRICE = 0.5
DOWN_PRICE = 0.1
PRICE_SPREAD = 0.2

PLACEHOLDER_MW = 9900
TIGHT_SHARE = 0.05
TIGHT_QUANTILE = 0.9
HEADROOM = 1.5


@dataclass(frozen=True, eq=False)
class Sites:
    """Loads, solar plants or wind plants: their rows of the bus table, and their hourly MW."""

    bus: np.ndarray
    mw: np.ndarray
    replaces: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # Rows of `case.gen`.


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid in per-unit. Buses are counted from 0, in the order of the case.

    `base_mva` is the MW in one per-unit. `units.capacity` has each dispatchable unit's limit, and
    `network.bus_numbers` each bus's number in the case.
    """

    base_mva: float
    network: Network
    units: Units
    buses: dict[str, np.ndarray]  # Of "load", "solar" and "wind", where the grid has any.
    limit: np.ndarray  # Infinite where a branch has none.
    start: np.ndarray  # Each unit's output in the hour before the first.
    prices: dict[str, np.ndarray]  # By variable, for all but generation.

    @property
    def dollars(self) -> float:
        """Dollars per unit of the objective."""
        return self.units.dollars


def build_grid(
    case: Case, network: Network, sites: dict[str, Sites], replaced: np.ndarray, notes: list[str]
) -> Grid:
    """`replaced` lists the rows of `case.gen` that have become solar or wind plants."""
    units = build_units(case, np.setdiff1d(case.dispatchable, replaced), notes)
    if network.fixed_injection.any():
        count = np.count_nonzero(network.fixed_injection)
        notes.append(f"shunts and negative loads held constant: {count}")
    net_load = sites["load"].mw.sum(axis=1) - sum(
        each.mw.sum(axis=1) for kind, each in sites.items() if kind != "load"
    )
    net_load = net_load / case.base_mva - network.fixed_injection.sum()
    if short := np.count_nonzero(net_load > units.capacity.sum()):
        notes.append(f"hours in which the load is more than all units can supply: {short}")

    rating = case.branch[:, RATE_A]
    limit = np.where(rating > 0, rating / case.base_mva, np.inf)
    if (rating == PLACEHOLDER_MW).all():
        notes.append("line limits derived from the year's flows, as the case has only placeholders")
        limit = _derived_limits(network, _free_flows(case, network, units, sites, net_load))
    elif np.isinf(limit).all():
        notes.append("no branch has a limit, so the grid never congests")
    return Grid(
        base_mva=case.base_mva,
        network=network,
        units=units,
        buses={kind: each.bus for kind, each in sites.items()},
        limit=limit,
        start=units.merit_order(net_load.mean()),
        prices=_prices(units, sites),
    )


def _prices(units: Units, sites: dict[str, Sites]) -> dict[str, np.ndarray]:
    def spread(price: float, count: int) -> np.ndarray:
        # Equal prices would leave open who is shed or curtailed, and the optimum no derivative.
        return price * (1 + PRICE_SPREAD * np.arange(count) / count)

    count = len(units.bus)
    highest = units.marginal_cost(units.capacity).max() + UP_PRICE
    prices = {
        "load_shed": spread(max(LOAD_SHED_PRICE, 2 * highest), len(sites["load"].bus)),
        "generation_shed": spread(GENERATION_SHED_PRICE, count),
        "up": np.full(count, UP_PRICE),
        "down": np.full(count, DOWN_PRICE),
    }
    plants = {kind: len(each.bus) for kind, each in sites.items() if kind != "load"}
    curtailment = spread(CURTAILMENT_PRICE, sum(plants.values()))
    for kind, size in plants.items():
        prices[f"{kind}_curtailed"], curtailment = curtailment[:size], curtailment[size:]
    return prices


def _free_flows(
    case: Case, network: Network, units: Units, sites: dict[str, Sites], net_load: np.ndarray
) -> np.ndarray:
    """Each hour's flows if units ran in merit order, whatever the network could carry."""
    injections = [(units.bus, units.merit_order(net_load))]
    for kind, each in sites.items():
        sign = -1 if kind == "load" else 1
        injections.append((each.bus, sign * each.mw / case.base_mva))
    return network.flows(injections)


def _derived_limits(network: Network, flow: np.ndarray) -> np.ndarray:
    """Tight limits on the busiest meshed branches, and headroom on all the others."""
    flow = np.abs(flow)
    peak = flow.max(axis=0)
    limit = HEADROOM * np.maximum(peak, np.median(peak))
    # A radial branch carries all of a transfer between its ends. Nothing can be routed round
    # it, so a tight limit there would only shed load or strand a unit.
    meshed = np.flatnonzero(network.meshed)
    busiest = meshed[np.argsort(-peak[meshed], kind="stable")]
    tight = busiest[: max(1, round(TIGHT_SHARE * len(limit)))]
    limit[tight] = np.quantile(flow[:, tight], TIGHT_QUANTILE, axis=0)
    return limit
