"""A CSV file of load, solar, wind or weather as hourly series."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from generators.instance import PROFILE_KINDS, InputError, ProfileFile
from generators.readers.files import check_limit, errors_in, read_text
from generators.readers.profile.clocks import Clock, hourly_clock, on_one_clock
from generators.readers.profile.periods import hours_down
from generators.readers.profile.series import select_series, too_many_repeats
from generators.readers.profile.stamps import DatesOnly, read_stamps, step
from generators.readers.profile.table import MAX_CELLS, read_table
from generators.readers.profile.times import HOUR
from generators.readers.profile.zones import named_zone

MAX_MIB = 128
MAX_YEARS = 30
MAX_GAP_HOURS = 3


@dataclass(frozen=True, eq=False)
class HourlyProfile:
    name: str
    hourly: pd.DataFrame  # Hourly means, indexed by each hour's start, with no hour missing.
    clock: Clock
    time_columns: list[str]
    time_marks: str
    typical: bool  # Whether it is a typical year, which may be moved to any other.
    captions: dict[str, str]
    left_out: dict[str, str]  # The reason for each column that is not used.
    notes: tuple[str, ...]


def read_profile(
    source: Path | str | ProfileFile,
    kind: str | None = None,
    plants: Collection[str] = (),
    year: int | None = None,
    forecast: bool = False,
) -> HourlyProfile:
    """The series of this kind or, with none, all that are power.

    `plants` are the names of the grid's units. A typical year is moved into `year`. With
    `forecast`, columns that are named as forecasts are preferred to the real values.
    """
    source = source if isinstance(source, ProfileFile) else ProfileFile(Path(source))
    if kind not in (None, *PROFILE_KINDS):
        raise InputError(f"a profile is one of {', '.join(PROFILE_KINDS)}, not {kind!r}")
    zone = named_zone(source.time_zone) if source.time_zone else None
    name, text = source.path.name, read_text(source.path, MAX_MIB)
    notes: list[str] = []
    with errors_in(name):
        table = read_table(text, notes)
        try:
            stamps = read_stamps(table, source, year, notes)
        except DatesOnly:
            if not (down := hours_down(table)):
                raise
            notes.append("read each row as a day, with a column for each time of day")
            table, stamps = down, read_stamps(down, source, year, notes)
        series = select_series(table, stamps, source, kind, plants, notes, forecast)
        if (empty := series.values.isna().all()).any():
            raise InputError(f"{empty.idxmax()!r} has no value")
        blank = series.values.isna().all(axis=1)
        rows = on_one_clock(stamps.rows.loc[blank.index], stamps, zone, blank, notes)
        times = rows["time"].sort_values(kind="stable")
        _check_size(times, series.values.shape[1])
        times = _without_blank_ends(times, series.values, notes)
        hourly = _hourly(times, series.values.loc[times.index], notes)
    units = " ".join([*series.captions, *series.captions.values()])
    if step(times) < HOUR and re.search(r"(?<![a-z/])[kmg]wh\b", units, re.IGNORECASE):
        notes.append("its unit is energy, but an hour's readings are averaged as power, not summed")
    return HourlyProfile(
        name=name,
        hourly=hourly,
        clock=hourly_clock(rows, hourly.index),
        time_columns=stamps.columns,
        time_marks=stamps.marks,
        typical=stamps.typical,
        captions=series.captions,
        left_out=series.left_out,
        notes=tuple(f"{name}: {note}" for note in dict.fromkeys(notes)),
    )


def describe_profile(path: Path | str | ProfileFile, kind: str | None = None) -> dict[str, Any]:
    """What `inspect` prints for a profile: its hours, columns, totals and clock, and the notes.

    `kind` is "load", "solar", "wind" or "weather". Without it, every column of power is kept.

    Raises:
        InputError: The file cannot be read, is ambiguous, or has no series of this kind.
    """
    profile = read_profile(path, kind)
    return {
        "start": profile.hourly.index[0].isoformat(),
        "hours": len(profile.hourly),
        "columns": list(profile.hourly.columns),
        "totals": {name: float(f"{total:.13g}") for name, total in profile.hourly.sum().items()},
        "left_out": profile.left_out,
        "clock": {
            "columns": profile.time_columns,
            "marks": profile.time_marks,
            "zone": profile.clock.name,
        },
        "notes": list(profile.notes),
    }


def _without_blank_ends(times: pd.Series, values: pd.DataFrame, notes: list[str]) -> pd.Series:
    """The times in which every series has begun and none has ended. A short blank is filled."""
    filled = values.loc[times.index].notna()
    hours = times.dt.floor("h")
    starts, ends = (
        hours[rows.idxmax()].set_axis(values.columns) for rows in (filled, filled[::-1])
    )
    kept = pd.Series(True, times.index)
    if starts.max() - hours.iloc[0] > MAX_GAP_HOURS * HOUR:
        kept &= hours >= starts.max()
        notes.append(f"trimmed the start: {starts.idxmax()!r} has no value before {starts.max()}")
    if hours.iloc[-1] - ends.min() > MAX_GAP_HOURS * HOUR:
        kept &= hours <= ends.min()
        notes.append(f"trimmed the end: {ends.idxmin()!r} has no value after {ends.min()}")
    if not kept.any():
        raise InputError(
            f"{ends.idxmin()!r} ends before {starts.idxmax()!r} begins: choose between them with "
            "--columns"
        )
    return times[kept]


def _hourly(times: pd.Series, values: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """`times` and `values` are indexed by line number, which the messages give."""
    _check_spacing(times, notes)
    if (empty := values.isna()).any(axis=None):
        line = empty.any(axis=1).idxmax()
        notes.append(
            f"empty cells: {np.count_nonzero(empty)}, the first on line {line}. An hour takes the "
            "mean of its other readings, or is interpolated"
        )
    hours = times.dt.floor("h")
    readings = times.groupby(hours).nunique()
    if (partial := readings < readings.median()).any():
        notes.append(f"hours with readings missing: {partial.sum()}, the first {partial.idxmax()}")

    # Repeats are averaged first, so that they weigh no more than the hour's other readings.
    hourly = values.groupby(times).mean().resample("h").mean()
    for day in {hour.normalize() for hour in hourly.index[hourly.index.day_of_year == 60]}:
        before = slice(day - 24 * HOUR, day - HOUR)
        absent = day.is_leap_year and not (hours.dt.normalize() == day).any()
        if absent and len(hourly.loc[before]) == 24:
            notes.append(f"{day:%Y-%m-%d} is missing, and repeats the day before")
            hourly.loc[day : day + 23 * HOUR] = hourly.loc[before].to_numpy()
    _check_gaps(hourly, hours, notes)
    return hourly.interpolate(limit_direction="both")


def _check_size(times: pd.Series, width: int) -> None:
    if times.iloc[-1] - times.iloc[0] > pd.Timedelta(days=366 * MAX_YEARS):
        raise InputError(
            f"line {times.index[0]} is in {times.iloc[0].year} and line {times.index[-1]} in "
            f"{times.iloc[-1].year}: the span is above the limit of {MAX_YEARS} years"
        )
    hours = (times.iloc[-1] - times.iloc[0]) // HOUR
    check_limit(hours * width, MAX_CELLS, f"cells in {hours:,} hours of {width:,} columns")


def _check_spacing(times: pd.Series, notes: list[str]) -> None:
    if (repeated := times[times.duplicated()]).size:
        where = f"line {repeated.index[0]} repeats the time {repeated.iloc[0]}"
        count = repeated.dt.floor("h").nunique()
        if too_many_repeats(times, times.duplicated()) or repeated.duplicated().any():
            raise InputError(
                f"{where}, and {len(repeated) - 1} more lines repeat one. A profile needs one row "
                "for each time, or a column that names each row's series. If another column holds "
                "the times, name it with --time-column"
            )
        notes.append(f"{where}. Repeated hours averaged: {count}")
    if step(times) > HOUR:
        raise InputError(
            f"lines such as {times.index[1]} are {step(times) / HOUR:g} hours apart, but a profile "
            "must be hourly or finer"
        )
    # Checked before the hours are laid out, as two rows can span any number of them.
    if (wide := times.diff() > 25 * HOUR).any():
        raise _gap(f"the hours before line {wide.idxmax()} ({times[wide.idxmax()]}) are missing")


def _check_gaps(hourly: pd.DataFrame, hours: pd.Series, notes: list[str]) -> None:
    def line(hour: pd.Timestamp) -> int:
        return hours.index[hours.searchsorted(hour)]

    long = hourly.isna().rolling(MAX_GAP_HOURS + 1).sum().to_numpy() > MAX_GAP_HOURS
    if long.any():
        row, column = np.argwhere(long)[0]
        start = hourly.index[row - MAX_GAP_HOURS]
        where = f"{hourly.columns[column]!r} has no value from {start} (line {line(start)})"
        raise _gap(where, ". Choose other columns with --columns" if hourly.shape[1] > 1 else "")
    if (blank := hourly.isna().all()).any():
        raise InputError(f"{blank.idxmax()!r} has no value in the hours that the others cover")
    if (missing := hourly.index[hourly.isna().all(axis=1)]).size:
        notes.append(
            f"missing hours interpolated: {missing.size}, the first {missing[0]} "
            f"(line {line(missing[0])})"
        )


def _gap(where: str, advice: str = "") -> InputError:
    return InputError(
        f"{where}, and a gap of more than {MAX_GAP_HOURS} hours is not filled{advice}"
    )
