"""The user's profiles on a grid: on one clock, over the same days, and at their buses."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pypower.idx_bus import BUS_AREA, BUS_I
from pypower.idx_gen import GEN_BUS, PMAX

from generators.instance import FORECAST_ROLES, InputError, ProfileFile
from generators.power.grid import Sites
from generators.readers.files import errors_in
from generators.readers.matpower.case import Case
from generators.readers.profile.columns import PLACE, listed, megawatts, name_key, series_key
from generators.readers.profile.hourly import HourlyProfile, read_profile
from generators.readers.profile.times import HOUR

PLANT_SHARE = 0.25  # The capacity of all solar plants, and of all wind plants, over the demand.
# Of a kind's hourly values, the rows that are real. Any others are a forecast of those. It must be
# scaled as they are, or its bias would be scaled away.
ALL = slice(None)

Target = tuple[str, int]  # "plant" and a row of `case.gen`, or "bus" or "area" and its number.


def read_profiles(paths: dict[str, Path | ProfileFile], case: Case) -> dict[str, HourlyProfile]:
    """The profile of each role. A typical year is moved into the year of the first real one."""

    def read(role: str, year: int | None = None) -> HourlyProfile:
        kind = role.removesuffix("_forecast")
        return read_profile(paths[role], kind, case.gen_names, year, forecast=kind != role)

    profiles = {role: read(role) for role in paths}
    first = min(profiles.values(), key=lambda each: each.typical, default=None)
    for role, each in profiles.items():
        if first and each.typical and each is not first:
            profiles[role] = read(role, first.hourly.index.mean().year)
    return profiles


def shared_days(
    profiles: dict[str, HourlyProfile], notes: list[str]
) -> tuple[pd.DatetimeIndex, dict[str, pd.DataFrame]]:
    """The whole days that every file covers."""
    frames = _on_shared_clock(profiles, notes)
    start = pd.Series([frame.index.min() for frame in frames.values()]).max(skipna=False)
    end = pd.Series([frame.index.max() for frame in frames.values()]).min(skipna=False)
    start, end = start.ceil("D"), (end + pd.Timedelta(hours=1)).floor("D")
    if not start < end:
        spans = "; ".join(
            f"{each.name} runs from {each.hourly.index[0]} to {each.hourly.index[-1]}"
            for each in profiles.values()
        )
        raise InputError(f"there is no whole day that every profile covers: {spans}")
    times = pd.date_range(start, end, freq="h", inclusive="left")
    if any(len(each.hourly) > len(times) for each in profiles.values()):
        notes.append(f"kept the {len(times) // 24} whole days from {start:%Y-%m-%d} that all cover")
    return times, {kind: frame.loc[times] for kind, frame in frames.items()}


def _on_shared_clock(
    profiles: dict[str, HourlyProfile], notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Each kind's hourly values on the clock of the first file whose zone is known."""
    zoned = [each for each in profiles.values() if each.clock.utc is not None]
    zoned = zoned or [each for each in profiles.values() if _shows_summer(each)]
    if not zoned:
        return {kind: each.hourly for kind, each in profiles.items()}
    if len(zoned) < len(profiles):
        # A file that states no zone is more likely in local time than in UTC.
        zoned.sort(key=lambda each: each.clock.name == "UTC")
    first, frames = zoned[0], {}
    for kind, each in profiles.items():
        frames[kind] = each.hourly
        if each is not first:
            frames[kind] = _in_step(each, first)
        if each.clock.utc is None and each is not first:
            notes.append(
                f"{each.name}: it has no UTC offset, so it is taken to share the clock of "
                f"{first.name} ({first.clock.name}). If it does not, give --time-zone {kind}=ZONE"
            )
        elif len({p.clock.utc[0].minute for p in (each, first) if p.clock.utc is not None}) > 1:
            notes.append(f"{each.name}: its hours were moved to the nearest of {first.name}")
    return frames


def _in_step(own: HourlyProfile, other: HourlyProfile) -> pd.DataFrame:
    """A profile's values at the hours of another, whose clock is known at least as well."""
    hourly, hours = own.hourly, other.hourly.index
    if own.clock.utc is not None and other.clock.utc is not None:
        hourly, wanted = hourly.set_axis(own.clock.utc), other.clock.utc
    elif _shows_summer(own) and not _shows_summer(other):
        hourly, wanted = hourly.set_axis(own.clock.wall), other.clock.wall
    else:
        # A file that runs evenly through a change of the clocks is on standard time.
        changes = (other.clock.wall - hours)[hours.isin(hourly.index)].nunique() > 1
        wanted = hours if _shows_summer(own) or (own.clock.steady and changes) else other.clock.wall
    hourly = hourly[~hourly.index.duplicated("last")].sort_index()
    covered = (wanted > hourly.index[0] - HOUR) & (wanted < hourly.index[-1] + HOUR)
    nearest = hourly.index.get_indexer(wanted[covered], method="nearest")
    return hourly.iloc[nearest].set_axis(hours[covered])


def _shows_summer(profile: HourlyProfile) -> bool:
    """Whether it was put on standard time, and so differs from the wall clock in summer."""
    return not profile.clock.wall.equals(profile.hourly.index)


def plant_rows(case: Case, kind: str) -> np.ndarray:
    """The units whose buses get solar or wind plants: small ones, spread through the case."""
    rows = case.dispatchable
    if not rows.size:
        raise InputError(f"{case.name} has no dispatchable unit in service")
    count = 2 * max(1, round(len(rows) * 10 / 54))  # The 118-bus grid has 10 of each, from 54.
    capacity = case.gen[rows, PMAX]
    small = rows[capacity <= np.sort(capacity)[:count].max()]
    chosen = small[np.linspace(0, len(small) - 1, count).round().astype(int)]
    return chosen[0::2] if kind == "solar" else chosen[1::2]


def default_buses(case: Case, kind: str) -> np.ndarray:
    if kind != "load":
        return case.rows(case.gen[plant_rows(case, kind), GEN_BUS])
    if not case.demand.any():
        raise InputError(f"{case.name} has no bus with a demand")
    return np.flatnonzero(case.demand)


def scaled(case: Case, kind: str, shapes: np.ndarray, real: slice = ALL) -> Sites:
    """Assign hourly shapes to the default sites, in order, and scale them for the case."""
    bus = default_buses(case, kind)
    if shapes.shape[1] > len(bus):
        shapes = np.add.reduceat(shapes, np.arange(len(bus)) * shapes.shape[1] // len(bus), axis=1)
    shapes = shapes[:, np.arange(len(bus)) * shapes.shape[1] // len(bus)]
    demand = case.demand.sum()
    if kind != "load":
        shapes = _divided(shapes, shapes[real].max(axis=0))
        return Sites(bus, shapes * PLANT_SHARE * demand / len(bus))
    mw = _divided(shapes, shapes[real].mean(axis=0)) * case.demand[bus]
    return Sites(bus, _divided(mw, mw[real].sum(axis=1).max()) * demand)


def attach(
    case: Case,
    kind: str,
    profiles: dict[str, HourlyProfile],
    frames: dict[str, pd.DataFrame],
    notes: list[str],
    place: Callable[[Case, str, np.ndarray, slice], Sites] | None = None,
) -> tuple[Sites, Sites | None]:
    """The sites that a kind's profile feeds in these hours, and its given forecast at them.

    `place` replaces the usual rules for where a series goes. Notes and errors name the file.
    """
    name, names = profiles[kind].name, list(frames[kind].columns)
    mw = _megawatts(profiles[kind], frames[kind], notes)
    real = slice(len(mw))
    if given := profiles.get(role := FORECAST_ROLES[kind]):
        with errors_in(given.name):
            hourly = frames[role][_matching(list(frames[role].columns), names)]
        mw = np.vstack([mw, _megawatts(given, hourly, notes)])
    own: list[str] = []
    with errors_in(name):
        sites = place(case, kind, mw, real) if place else _sites(case, kind, names, mw, real, own)
    notes += [f"{name}: {note}" for note in own]
    forecast = replace(sites, mw=sites.mw[real.stop :]) if given else None
    return replace(sites, mw=sites.mw[real]), forecast


def _megawatts(profile: HourlyProfile, hourly: pd.DataFrame, notes: list[str]) -> np.ndarray:
    if negative := np.count_nonzero(hourly < 0):
        notes.append(f"{profile.name}: negative values set to 0: {negative}")
    units = [megawatts(name, profile.captions.get(name, "")) for name in hourly]
    return hourly.clip(lower=0).to_numpy() * units


def _matching(forecasts: list[str], names: list[str]) -> list[str]:
    """The forecast's column for each of the real series."""
    if len(forecasts) == len(names) == 1:
        return forecasts
    by_key, keys = {series_key(name): name for name in forecasts}, list(map(series_key, names))
    if len(forecasts) != len(names) or sorted(by_key) != sorted(keys):
        raise InputError(
            f"a forecast needs a column for each real series, named alike: it has "
            f"{listed(forecasts)}, and the real series are {listed(names)}"
        )
    return [by_key[key] for key in keys]


def _sites(
    case: Case, kind: str, names: list[str], mw: np.ndarray, real: slice, notes: list[str]
) -> Sites:
    """Columns named for plants, buses or areas go there, in MW. Any others are scaled."""
    targets = _targets(case, kind, names, mw[real].sum(axis=1).max())
    if targets is None:
        notes.append(
            f"its columns are no plants, buses or areas of {case.name}, so they are scaled to "
            f"make the {kind}: {listed(names)}"
        )
        return scaled(case, kind, mw, real)
    counts = pd.Series([what for what, _ in targets]).value_counts()
    notes += [f"columns attached, in MW, to the {what} named: {n}" for what, n in counts.items()]
    shares = [_shares(case, target) for target in targets]
    if kind != "load":
        plants = np.array([row for what, row in targets if what == "plant"], dtype=int)
        return Sites(np.argmax(shares, axis=1), mw, replaces=plants)

    covered = np.any(shares, axis=0)
    bus = np.flatnonzero(covered | (case.demand > 0))
    load = mw @ np.array(shares)[:, bus]
    if rest := np.count_nonzero(~covered[bus]):
        notes.append(f"loads with no column follow the total, and peak at their demand: {rest}")
        total = mw.sum(axis=1, keepdims=True)
        load += _divided(total, total[real].max()) * (case.demand * ~covered)[bus]
    return Sites(bus, load)


def _divided(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return values / np.where(scale > 0, scale, 1)


def _targets(case: Case, kind: str, names: list[str], peak: float) -> list[Target] | None:
    """What each column names, or None if the file was not written for this grid."""
    known = {"bus": set(case.bus[:, BUS_I]), "area": set(case.bus[:, BUS_AREA])}
    plants: dict[str, list[int]] = {}
    for row, plant in enumerate(case.gen_names if kind != "load" else ()):
        if name_key(plant):  # A case need not name its units.
            plants.setdefault(name_key(plant), []).append(row)
    bare = {int(key) for key in map(name_key, names) if re.fullmatch(r"\d{1,9}", key)}
    # Many cases have both a bus 1 and an area 1.
    areas = bare == known["area"] or (bare <= known["area"] and not bare <= known["bus"])

    def target(name: str) -> Target | None:
        if rows := plants.get(name_key(name)):
            if len(rows) > 1:
                raise InputError(f"{case.name} has {len(rows)} units named {name!r}")
            return "plant", rows[0]
        if not (match := PLACE.fullmatch(name_key(name))):
            return None
        what = "bus" if match[1] == "bus" or not (match[1] or areas) else "area"
        return (what, int(match[2])) if int(match[2]) in known[what] else None

    found = {name: each for name in names if (each := target(name))}
    if len(found) < len(names):
        # Plain numbers and zones match a few of any case's by chance.
        meant_for_it = any(
            what == "plant" or name_key(name).startswith("bus") for name, (what, _) in found.items()
        )
        if not meant_for_it and (case.built_in or len(found) <= len(names) / 2):
            return None
        stray = next(name for name in names if name not in found)
        raise InputError(
            f"the column {stray!r} is no plant, bus or area of {case.name}, though "
            f"{next(iter(found))!r} is: correct its name, or choose others with --columns"
        )
    if len(set(found.values())) < len(found):
        raise InputError("two columns name the same plant, bus or area")
    if kind == "load" and len(bare) == len(names) and not areas:
        partial = not set(case.bus[case.demand > 0, BUS_I]) <= bare
        if partial and peak > 1.5 * case.demand.sum() > 0:
            return None  # A few buses cannot draw more than the whole grid: another grid's areas.
    return list(found.values())


def _shares(case: Case, target: Target) -> np.ndarray:
    """Each bus's share of a column."""
    what, number = target
    if what == "area":
        inside = case.bus[:, BUS_AREA] == number
        weights = inside * case.demand if case.demand[inside].any() else inside
    else:
        weights = case.bus[:, BUS_I] == (case.gen[number, GEN_BUS] if what == "plant" else number)
    return weights / weights.sum()
