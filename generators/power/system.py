"""A grid with its hourly profiles, and the features that a forecaster may see."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypower.idx_bus import BUS_I

from generators.instance import FORECAST_ROLES, PROFILE_ROLES, DispatchFiles, InputError
from generators.power import synthetic
from generators.power.grid import Grid, Sites, build_grid
from generators.power.network import build_network
from generators.power.profiles import (
    attach,
    default_buses,
    plant_rows,
    read_profiles,
    scaled,
    shared_days,
)
from generators.power.texas import read_texas, texas_sites
from generators.readers.datasets import RTS_SERIES, fetch
from generators.readers.matpower.case import Case, built_in_case, read_case
from generators.readers.profile.columns import listed

KINDS = ("load", "solar", "wind")
CALENDAR_FEATURES = 4  # The sine and cosine of the weekday and of the hour come first.
MAX_BUS_HOURS = 200_000_000
MAX_FEATURE_VALUES = 1_000_000_000

# Makes one feature, shaped (hours, buses). Features are large, and only training needs them.
FeatureMaker = Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class System:
    """A grid with whole days of hourly data, as `load_system` returns it.

    `load`, `solar` and `wind` are per-unit, and shaped (hours, sites), with a row for each of
    `times`. `synthetic` tells whether any is made up, and `notes` what the readers decided.
    """

    grid: Grid
    times: pd.DatetimeIndex
    load: np.ndarray
    solar: np.ndarray
    wind: np.ndarray
    synthetic: bool
    notes: tuple[str, ...]
    feature_makers: tuple[FeatureMaker, ...]
    n_lagged: int  # The last features are this many profiles, 24 hours earlier.
    # The given forecast of each kind that has one, shaped as its profile is.
    given: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def features(self) -> np.ndarray:
        """Shaped (hours, buses, features). For more than 24 hours, use `window_features`."""
        angles = 2 * np.pi * np.array([self.times.day_of_week / 7, self.times.hour / 24])
        calendar = [wave(angle)[:, None] for angle in angles for wave in (np.sin, np.cos)]
        count = len(calendar) + len(self.feature_makers)
        shape = len(self.times), self.grid.network.n_buses, count
        if math.prod(shape) > MAX_FEATURE_VALUES:
            raise InputError(
                f"{shape[0]:,} hours, {shape[1]:,} buses and {count:,} features are above the "
                f"limit of {MAX_FEATURE_VALUES:,} values"
            )
        features = np.empty(shape, np.float32)
        for index, column in enumerate(chain(calendar, (make() for make in self.feature_makers))):
            features[:, :, index] = column
        return features

    def window_features(self, starts: np.ndarray, hours: int) -> np.ndarray:
        """What is known before each horizon starts, shaped (starts, hours, buses, features).

        The lagged features repeat the 24 hours before the start, so none holds a target.
        """
        windows = self.features[np.asarray(starts)[:, None] + np.arange(hours)]
        lagged = slice(windows.shape[-1] - self.n_lagged, None)
        windows[..., lagged] = windows[..., lagged][:, np.arange(hours) % 24]
        return windows

    @property
    def n_days(self) -> int:
        return len(self.times) // 24

    def day(self, index: int, hours: int) -> slice:
        """The rows of the profiles for a horizon of `hours` on day `index`, counted from 0.

        A short horizon is centred on 13:00, and a long one runs on into the next days.

        Raises:
            InputError: There is no such day, or the horizon is longer than the profiles.
        """
        if not 1 <= hours <= len(self.times):
            raise InputError(f"the horizon must be 1 to {len(self.times)} hours, not {hours}")
        if not 0 <= index < self.n_days:
            raise InputError(f"there is no day {index}: the profiles cover {self.n_days} days")
        start = 24 * index + max(0, min(13 - hours // 2, 24 - hours))
        start = min(start, len(self.times) - hours)
        return slice(start, start + hours)


@lru_cache(maxsize=4)
def load_system(files: DispatchFiles, seed: int) -> System:
    """The user's grid and profiles, with built-in ones for whatever is left out.

    Args:
        files: The case and the profiles. `DispatchFiles()` gives 118 buses and a synthetic year.
        seed: The seed of the synthetic weather.

    Returns:
        The system. It is cached by these arguments, so do not change its arrays.

    Raises:
        InputError: A file cannot be read or is ambiguous, or the files do not fit each other.
    """
    folder = fetch(files.data) if files.data else None
    if folder and files.data == "rts-gmlc":
        files, folder = _rts_gmlc(folder, files), None
    case = read_case(files.case) if files.case else built_in_case("case118")
    network = build_network(case)
    paths = {role: path for role in PROFILE_ROLES if (path := getattr(files, role))}
    profiles = {kind: read_texas(folder, kind) for kind in KINDS} if folder else {}
    if [*profiles, *paths] == ["weather"]:
        raise InputError("a weather file needs a load, solar or wind profile that it explains")
    profiles |= read_profiles(paths, case)
    notes = [*case.notes, *(note for each in profiles.values() for note in each.notes)]
    times, frames = shared_days(profiles, notes) if profiles else (synthetic.YEAR, {})
    if len(times) * len(case.bus) > MAX_BUS_HOURS:
        raise InputError(
            f"{len(times):,} hours at {len(case.bus):,} buses are above the limit of "
            f"{MAX_BUS_HOURS:,} bus-hours"
        )

    forecast, actual = synthetic.forecast_and_actual(times, seed)
    region = synthetic.regions(len(case.bus))
    # A grid and its load that are both the user's own are a real system: no plant is made up.
    made_up = [kind for kind in KINDS if kind not in profiles]
    if not case.built_in and "load" in profiles:
        made_up = []
    sites: dict[str, Sites] = {}
    given: dict[str, Sites] = {}
    for kind in KINDS:
        if kind in profiles:
            place = texas_sites if folder else None
            sites[kind], predicted = attach(case, kind, profiles, frames, notes, place)
            given |= {kind: predicted} if predicted else {}
        elif kind in made_up:
            shapes = synthetic.shapes(kind, times, actual, region[default_buses(case, kind)], seed)
            sites[kind] = scaled(case, kind, shapes)
    if made_up:
        notes[:0] = ["synthetic data"] + [
            f"the {kind} is synthetic" for kind in made_up if profiles
        ]

    replaced = [each.replaces for each in sites.values()]
    if case.built_in and case.name == "case118":
        replaced += [plant_rows(case, "solar"), plant_rows(case, "wind")]
    grid = build_grid(case, network, sites, np.concatenate(replaced), notes)

    weather: list[FeatureMaker] = []
    if not profiles:
        weather = [partial(np.take, each, region, axis=1) for each in vars(forecast).values()]
    elif "weather" in profiles:
        name = profiles["weather"].name
        weather = _weather(case, _without_targets(frames, name, notes), name)
    if given and (lacking := [kind for kind in sites if kind not in given]):
        notes.append(f"the given forecast repeats the day before for the {' and '.join(lacking)}")
    forecasts: list[FeatureMaker] = []
    for kind, each in given.items():
        if np.allclose(each.mw, sites[kind].mw):
            notes.append(f"the given forecast of the {kind} equals the real one, so is no feature")
        else:
            forecasts.append(partial(_by_bus, case, each))
    lagged: list[FeatureMaker] = [
        partial(_previous_day, case, each) for each in sites.values() if profiles
    ]
    load, solar, wind = (
        sites[kind].mw / case.base_mva if kind in sites else np.zeros((len(times), 0))
        for kind in KINDS
    )
    features = (*weather, *forecasts, *lagged)
    per_unit = {kind: each.mw / case.base_mva for kind, each in given.items()}
    return System(
        grid, times, load, solar, wind, bool(made_up), tuple(notes), features, len(lagged), per_unit
    )


def _rts_gmlc(folder: Path, files: DispatchFiles) -> DispatchFiles:
    """Its grid and real-time values, and its day-ahead forecasts where the user gives none."""
    own: dict[str, Any] = {"data": None, "case": folder / "RTS_GMLC.m"}
    for kind, role in FORECAST_ROLES.items():
        own[kind] = folder / f"REAL_TIME_{RTS_SERIES[kind]}"
        own[role] = getattr(files, role) or folder / f"DAY_AHEAD_{RTS_SERIES[kind]}"
    return replace(files, **own)


def _without_targets(
    frames: dict[str, pd.DataFrame], source: str, notes: list[str]
) -> pd.DataFrame:
    """The weather, less each column that is a profile's series, or their sum, in any unit."""

    def shapes(frame: pd.DataFrame) -> np.ndarray:
        values = frame.clip(lower=0).to_numpy()
        return values * (np.ptp(values, axis=0) > 0) / np.linalg.norm(values, axis=0).clip(1e-30)

    weather = frames["weather"]
    profiles = [frames[kind] for kind in KINDS if kind in frames]
    targets = pd.concat([*profiles, *(each.sum(axis=1) for each in profiles)], axis=1)
    # The cosine allows a difference of 0.1%, for rounding.
    copies = weather.columns[(shapes(weather).T @ shapes(targets)).max(axis=1) > 1 - 5e-7]
    if copies.size:
        notes.append(f"{source}: left out as what is to be forecast: {listed(copies)}")
    return weather.drop(columns=copies)


def _weather(case: Case, hourly: pd.DataFrame, source: str) -> list[FeatureMaker]:
    """A column is a feature for all buses or, named FEATURE@BUS, for one."""
    rows = {f"{number:.0f}": row for row, number in enumerate(case.bus[:, BUS_I])}
    features: dict[str, dict[int | None, str]] = {}
    for name in hourly:
        feature, local, bus = (part.strip() for part in name.partition("@"))
        # Not every @ is a bus: "wind speed @ 80 m" is a feature of its own.
        if not bus.isdigit():
            feature, local = name, ""
        if local and bus not in rows:
            raise InputError(f"{source}: the column {name!r} names a bus that {case.name} lacks")
        features.setdefault(feature.casefold(), {})[rows[bus] if local else None] = name

    def by_bus(columns: dict[int | None, str]) -> np.ndarray:
        elsewhere = hourly[[columns[None]] if None in columns else list(columns.values())]
        values = np.tile(elsewhere.to_numpy().mean(axis=1, keepdims=True), len(case.bus))
        for row, name in columns.items():
            if row is not None:
                values[:, row] = hourly[name]
        return values

    return [partial(by_bus, columns) for columns in features.values()]


def _by_bus(case: Case, sites: Sites) -> np.ndarray:
    values = np.zeros((len(sites.mw), len(case.bus)))
    np.add.at(values.T, sites.bus, sites.mw.T / case.base_mva)
    return values


def _previous_day(case: Case, sites: Sites) -> np.ndarray:
    """Each bus's per-unit power 24 hours earlier. It is 0 on the first day."""
    values = _by_bus(case, sites)
    return np.concatenate([np.zeros_like(values[:24]), values[:-24]])
