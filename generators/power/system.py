"""A grid with its hourly profiles, and the features that a forecaster may see."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from pypower.idx_gen import GEN_BUS

from generators.instance import DispatchFiles, InputError
from generators.power import synthetic
from generators.power.case import Case, built_in_case, read_case
from generators.power.grid import Grid, Sites, build_grid, plant_rows

KINDS = ("load", "solar", "wind")


@dataclass(frozen=True, eq=False)
class System:
    """Whole days of hourly data. Profiles are per-unit, and shaped (hours, sites)."""

    grid: Grid
    times: pd.DatetimeIndex
    load: np.ndarray
    solar: np.ndarray
    wind: np.ndarray
    synthetic: bool
    notes: tuple[str, ...]
    observations: Callable[[], list[np.ndarray]]  # Each (hours, buses), or (hours, 1).
    calendar_features: int = 4

    @cached_property
    def features(self) -> np.ndarray:
        """Shaped (hours, buses, features). It is large and only training needs it."""
        angles = 2 * np.pi * np.array([self.times.dayofweek / 7, self.times.hour / 24])
        calendar = [wave(angle)[:, None] for angle in angles for wave in (np.sin, np.cos)]
        columns = [*calendar, *self.observations()]
        features = np.empty((len(self.times), self.grid.network.ptdf.shape[1], len(columns)), "f4")
        for index, column in enumerate(columns):
            features[:, :, index] = column
        return features

    @property
    def n_days(self) -> int:
        return len(self.times) // 24

    def day(self, index: int, hours: int) -> slice:
        """A day's horizon. A short one is centred on 13:00, and a long one runs on."""
        if not 1 <= hours <= len(self.times):
            raise InputError(f"the horizon must be 1 to {len(self.times)} hours, not {hours}")
        if not 0 <= index < self.n_days:
            raise InputError(f"there is no day {index}: the profiles cover {self.n_days} days")
        start = 24 * index + max(0, min(13 - hours // 2, 24 - hours))
        start = min(start, len(self.times) - hours)
        return slice(start, start + hours)


@lru_cache(maxsize=4)
def load_system(files: DispatchFiles, seed: int) -> System:
    case = read_case(files.case) if files.case else built_in_case("case118")
    times, notes = synthetic.YEAR, ["synthetic data", *case.notes]
    forecast, actual = synthetic.forecast_and_actual(times, seed)
    region = synthetic.regions(len(case.bus))
    sites = {}
    for kind in KINDS:
        rows = plant_rows(case).get(kind)
        bus = np.flatnonzero(case.demand) if rows is None else case.rows(case.gen[rows, GEN_BUS])
        shape = synthetic.profile(kind, times, actual, region[bus], seed)
        if rows is None:
            mw = shape * case.demand[bus]
            sites[kind] = Sites(bus, mw * case.demand.sum() / mw.sum(axis=1).max())
        else:
            sites[kind] = Sites(
                bus,
                shape * case.demand.sum() / 4 / len(bus),
                rows if case.name == "case118" else rows[:0],
            )
    grid = build_grid(case, sites, notes)
    return System(
        grid,
        times,
        *(sites[k].mw / case.base_mva for k in KINDS),
        True,
        tuple(notes),
        lambda: [field[:, region] for field in vars(forecast).values()],
    )
