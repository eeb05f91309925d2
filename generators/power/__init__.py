"""Economic dispatch and redispatch on a DC grid, and the grids and profiles that they run on."""

from generators.power.grid import Grid
from generators.power.models import (
    bus_prices,
    dispatch_cost,
    economic_dispatch,
    named_constraints,
    redispatch,
    redispatch_cost,
)
from generators.power.system import CALENDAR_FEATURES, System, load_system
from generators.power.tight import tightened
from generators.power.variants import Variant
from generators.readers.profile.hourly import describe_profile

__all__ = [
    "CALENDAR_FEATURES",
    "Grid",
    "System",
    "Variant",
    "bus_prices",
    "describe_profile",
    "dispatch_cost",
    "economic_dispatch",
    "load_system",
    "named_constraints",
    "redispatch",
    "redispatch_cost",
    "tightened",
]
