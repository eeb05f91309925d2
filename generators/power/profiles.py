"""A CSV file of load, solar, wind or weather as hourly series."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from generators.input_file import read_text
from generators.instance import InputError
from generators.power.table import MAX_CELLS, read_table
from generators.power.times import read_times, step
from generators.power.values import read_values

MAX_MIB = 128
MAX_YEARS = 30
MAX_GAP_HOURS = 3
HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    hourly: pd.DataFrame  # Hourly means, indexed by each hour's start, with no hour missing.
    offset: pd.Timedelta | None  # Of its clock from UTC, where the file says.
    captions: dict[str, str]
    notes: tuple[str, ...]


def read_profile(path: Path) -> Profile:
    text = read_text(path, MAX_MIB)
    notes: list[str] = []
    try:
        table = read_table(text, notes)
        times, offset = read_times(table.cells, notes)
        hourly = _hourly(times, read_values(table, notes), notes)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    named = tuple(f"{path.name}: {note}" for note in notes)
    return Profile(path.name, hourly, offset, table.captions, named)


def describe_profile(path: Path) -> dict[str, Any]:
    """What `inspect` prints for a profile."""
    profile = read_profile(path)
    return {
        "start": profile.hourly.index[0].isoformat(),
        "hours": len(profile.hourly),
        "columns": list(profile.hourly.columns),
        "totals": {name: float(f"{total:.13g}") for name, total in profile.hourly.sum().items()},
        "notes": list(profile.notes),
    }


def _hourly(times: pd.Series, values: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """`times` and `values` are indexed by line number, which the messages give."""
    times = times.sort_values(kind="stable")
    values = values.loc[times.index]
    _check_spacing(times, notes)
    if (span := (times.iloc[-1] - times.iloc[0]) // HOUR) * values.shape[1] > MAX_CELLS:
        raise InputError(
            f"{span:,} hours of {values.shape[1]:,} columns are above the limit of "
            f"{MAX_CELLS:,} cells"
        )
    if (empty := values.isna()).any(axis=None):
        line = empty.any(axis=1).idxmax()
        notes.append(
            f"empty cells: {empty.sum(axis=None)}, the first on line {line}. An hour takes the "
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


def _check_spacing(times: pd.Series, notes: list[str]) -> None:
    if times.iloc[-1] - times.iloc[0] > pd.Timedelta(days=366 * MAX_YEARS):
        raise InputError(
            f"line {times.index[0]} is in {times.iloc[0].year} and line {times.index[-1]} in "
            f"{times.iloc[-1].year}: the span is above the limit of {MAX_YEARS} years"
        )
    if (repeated := times[times.duplicated()]).size:
        where = f"line {repeated.index[0]} repeats the time {repeated.iloc[0]}"
        # The clocks go back once a year. Many repeats are another layout, or a lost time of day.
        count = repeated.dt.floor("h").nunique()
        if count > max(2, times.dt.floor("h").nunique() / 100) or repeated.duplicated().any():
            raise InputError(
                f"{where}, and {len(repeated) - 1} more lines repeat one. A profile needs one row "
                "for each time, and one column for each series"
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
        raise _gap(f"{hourly.columns[column]!r} has no value from {start} (line {line(start)})")
    if (blank := hourly.isna().all()).any():
        raise InputError(f"{blank.idxmax()!r} has no value")
    if (missing := hourly.index[hourly.isna().all(axis=1)]).size:
        notes.append(
            f"missing hours interpolated: {missing.size}, the first {missing[0]} "
            f"(line {line(missing[0])})"
        )


def _gap(where: str) -> InputError:
    return InputError(f"{where}, and a gap of more than {MAX_GAP_HOURS} hours is not filled")
