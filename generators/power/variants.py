"""What the words of a built-in dispatch's name stand for, as in "rd-tight-angles"."""

from dataclasses import dataclass, replace

from generators.power.system import System
from generators.power.tight import tightened


@dataclass(frozen=True)
class Variant:
    """The words after "ed" or "rd". `spelling` and `storage` are the models' arguments."""

    tight: bool
    dollars: bool
    storage: bool
    spelling: str

    @classmethod
    def named(cls, name: str) -> "Variant":
        """The variant of one of the catalogue's dispatch problems."""
        words, flags = name.split("-")[1:], ("tight", "dollars", "storage")
        spelling = next((word for word in words if word not in flags), "flows")
        return cls(spelling=spelling, **{flag: flag in words for flag in flags})

    def system(self, system: System) -> System:
        """The system with this variant's grid. No profile changes."""
        system = tightened(system) if self.tight else system
        return _in_dollars(system) if self.dollars else system


def _in_dollars(system: System) -> System:
    """The same optimum, with the cost no longer normalised. Power stays in per-unit."""
    units, scale = system.grid.units, system.grid.dollars
    costs = {name: scale * getattr(units, name) for name in ("quadratic", "linear", "constant")}
    prices = {name: scale * price for name, price in system.grid.prices.items()}
    grid = replace(system.grid, units=replace(units, dollars=1.0, **costs), prices=prices)
    return replace(system, grid=grid)
