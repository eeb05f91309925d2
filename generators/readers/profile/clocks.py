"""The clock that a profile is kept on, and bringing several profiles onto one."""

from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

import pandas as pd

from generators.instance import InputError
from generators.readers.profile.stamps import Timestamps
from generators.readers.profile.times import HOUR
from generators.readers.profile.zones import local_offsets, offsets_at


@dataclass(frozen=True, eq=False)
class Clock:
    """How the hours of a profile relate to other clocks. The indices have an entry for each."""

    utc: pd.DatetimeIndex | None  # None where neither the file nor the user says.
    wall: pd.DatetimeIndex  # What local clocks showed, with summer time.
    steady: bool  # Whether the file neither skips nor repeats an hour.
    name: str


def on_one_clock(
    rows: pd.DataFrame, stamps: Timestamps, zone: tzinfo | None, blank: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Each row's `time` in the profile, and how far that is from `utc` and from the `wall` clock.

    Where the rows or the user give the zone, no hour need be lost, and a file that has both summer
    and standard time is kept on standard time. Otherwise it stays on the clock as written.
    """
    wall, offsets = rows["start"], rows["offset"]
    if zone is not None:
        if offsets.isna().all():
            offsets = _in_zone(wall, UTC if stamps.zone == UTC else zone, blank)
        utc = (wall - offsets).dropna()
        offsets = offsets_at(utc, zone)
        wall = utc + offsets
    elif offsets.isna().all() and (stated := stamps.zone or stamps.summer_rules):
        offsets = local_offsets(wall, stated)

    times = wall
    if zone is not None or stamps.written_offsets or stamps.summer_rules:
        times = wall - offsets + offsets.min()
        if offsets.nunique() > 1:
            notes.append("the UTC offset changes, so all times are given in standard time")
    if stamps.summer_rules and not (zone or stamps.zone):
        offsets = offsets.where(offsets.isna())  # The rules tell summer time, but not the zone.
    return pd.DataFrame({"time": times, "utc": times - wall + offsets, "wall": wall - times})


def hourly_clock(rows: pd.DataFrame, hours: pd.DatetimeIndex) -> Clock:
    """`rows` is what `on_one_clock` returns."""
    by_hour = rows.groupby(rows["time"].dt.floor("h")).first().reindex(hours)
    steady = not (by_hour["time"].isna().any() or rows["time"].duplicated().any())
    ahead, summer = (by_hour[name].ffill().bfill() for name in ("utc", "wall"))
    wall = hours + summer.to_numpy()
    if ahead.isna().all():
        return Clock(None, wall, steady, "local time, zone not stated")
    names = [str(timezone(each.to_pytimedelta())) for each in sorted(ahead.unique())]
    name = names[0] if len(names) == 1 else f"local time, {' and '.join(names)}"
    return Clock(hours - ahead.to_numpy(), wall, steady, name)


def _in_zone(times: pd.Series, zone: tzinfo, blank: pd.Series) -> pd.Series:
    """The offsets, and NaT for an empty row in the hour that the clocks skip."""
    offsets = local_offsets(times, zone)
    # Hours that are named by their ends may call the last one of winter 02:00 to 03:00.
    misnamed = offsets.isna() & ~blank
    if (impossible := misnamed & (times - HOUR).isin(times)).any():
        line = impossible.idxmax()
        raise InputError(
            f"line {line}: the clocks of {zone} skip {times[line]}. If the file keeps standard "
            "time all year, give --time-zone an offset, such as UTC-5"
        )
    return offsets.mask(misnamed, local_offsets(times - HOUR, zone) + HOUR)
