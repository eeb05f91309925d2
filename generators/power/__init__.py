"""Economic dispatch and redispatch on a DC grid, and the grids and profiles that they run on."""

from generators.power.case import describe_grid
from generators.power.grid import Grid
from generators.power.instances import dispatch_instance
from generators.power.models import dispatch_cost, economic_dispatch, redispatch, redispatch_cost
from generators.power.profiles import describe_profile
from generators.power.system import System, load_system
from generators.power.tight import tightened

__all__ = [
    "Grid",
    "System",
    "describe_grid",
    "describe_profile",
    "dispatch_cost",
    "dispatch_instance",
    "economic_dispatch",
    "load_system",
    "redispatch",
    "redispatch_cost",
    "tightened",
]
