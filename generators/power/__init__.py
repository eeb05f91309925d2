"""Economic dispatch and redispatch on a DC grid, and the grids and profiles that they run on."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from generators.power.grid import Grid
    from generators.power.instances import dispatch_instance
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
    from generators.readers.matpower.case import describe_grid
    from generators.readers.profile.hourly import describe_profile

__all__ = [
    "CALENDAR_FEATURES",
    "Grid",
    "System",
    "bus_prices",
    "describe_grid",
    "describe_profile",
    "dispatch_cost",
    "dispatch_instance",
    "economic_dispatch",
    "load_system",
    "named_constraints",
    "redispatch",
    "redispatch_cost",
    "tightened",
]

# Each name is imported when it is first used, so that reading a file does not wait for CVXPY.
_MODULES = {
    ".readers.matpower.case": ("describe_grid",),
    "grid": ("Grid",),
    "instances": ("dispatch_instance",),
    "models": ("dispatch_cost", "economic_dispatch", "redispatch", "redispatch_cost"),
    ".power.models": ("bus_prices", "named_constraints"),
    ".readers.profile.hourly": ("describe_profile",),
    "system": ("CALENDAR_FEATURES", "System", "load_system"),
    "tight": ("tightened",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module("." + module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
