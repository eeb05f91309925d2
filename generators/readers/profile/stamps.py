"""Which columns of a table give its times, and which end of an interval each time marks."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import product

import pandas as pd

from generators.instance import InputError, ProfileFile
from generators.readers.profile.columns import listed
from generators.readers.profile.periods import period_starts
from generators.readers.profile.table import CsvTable, find_name
from generators.readers.profile.times import (
    HOUR,
    AmbiguousDates,
    for_each,
    is_clock,
    is_date,
    read_times,
    require,
    time_role,
    typical_year,
)
from generators.readers.profile.zones import header_zone, named_zone, offset_of

_ENDING = re.compile(r"end(ing)?(?![a-z])|^he$", re.IGNORECASE)
_BEGINNING = re.compile(r"begin|start", re.IGNORECASE)
_AEMO = re.compile(r"settlementdate|interval_datetime", re.IGNORECASE)
_US_ZONE = re.compile(r"(?<![a-z])[ecmp][sdp]t(?![a-z])", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"updat|chang|creat|publish|issue|evaluat|export|modif", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Timestamps:
    # By line: the `start` of each interval on the file's clock, and its `offset` from UTC or NaT.
    rows: pd.DataFrame
    columns: list[str]
    marks: str  # "start" or "end".
    zone: tzinfo | None  # The zone that the header names, if any.
    written_offsets: bool  # Whether the rows state their offsets, as +01:00 or EDT does.
    summer_rules: tzinfo | None  # A zone whose clocks change when the file's periods show.
    typical: bool  # Whether its months come from different years, or it names no year.


class DatesOnly(InputError):
    """The rows have dates, and no time of day."""


def step(times: pd.Series) -> pd.Timedelta:
    """The usual time from one row to the next."""
    steps = times.drop_duplicates().sort_values().diff().dropna()
    return steps.mode().iloc[0] if len(steps) else HOUR


def read_stamps(
    table: CsvTable, source: ProfileFile, year: int | None, notes: list[str]
) -> Timestamps:
    """The time of each row. A typical year is moved into `year`, if that is given."""
    named = source.time_column and find_name(source.time_column, table.cells)
    if source.time_column and not named:
        raise InputError(
            f"--time-column {source.time_column!r} is none of its columns: it has "
            f"{listed(table.cells.columns)}"
        )
    cells, marks, order = table.cells, source.time_marks, source.date_order
    first = cells.iloc[0]
    in_order = sorted(cells.columns, key=lambda name: name != named)
    roles = {time_role(name): name for name in reversed(in_order)}
    clocks = [name for name in in_order if is_clock(first[name])]
    counter = roles.get("hour", roles.get("period"))
    dated, utc = _dated_columns(table, named, clocks, bool(clocks or counter))

    typical = False
    if {"month", "day"} <= roles.keys() and not (
        dated and (dated[0] == named or is_date(first[dated[0]]) or "year" not in roles)
    ):
        used = [roles[part] for part in ("year", "month", "day") if part in roles]
        *years, months, days = (_integers(cells[name]).astype(str) for name in used)
        typical = not years
        text = (years[0].str.zfill(4) if years else str(year or 2019)) + "-" + months + "-" + days
    elif dated:
        used, text = dated[:1], cells[dated[0]]
    else:
        raise InputError(
            "found no timestamp column, and no Year, Month, Day and Period columns. If one holds "
            "the times, name it with --time-column"
        )
    try:
        parts = read_times(text, order, notes)
    except AmbiguousDates:
        if not (order := _evident_order(cells, [used[0], roles.get("zone", used[0])], utc)):
            raise
        notes.append(f"the dates are ambiguous: read them {order} first (--date-order)")
        parts = read_times(text, order, notes)
    if (moved := typical_year(parts["day"], year)) is not None:
        parts["day"], typical = moved, True
    if typical:
        notes.append(f"it is a typical year, read as {parts['day'].min().year}")
    dates_only, counted, rules = parts["clock"].max() == pd.Timedelta(0), False, None
    if dates_only and clocks:
        used.append(clocks[0])
        text = parts["day"].astype(str) + " " + cells[clocks[0]]
        parts = read_times(text, None, notes)
    elif dates_only and counter:
        used += [counter, *([roles["minute"]] if "minute" in roles else [])]
        parts["clock"], marks, rules = _counted(cells, roles, parts["day"], source, notes)
        counted = True
    elif dates_only:
        raise DatesOnly(
            f"line {parts.index[0]} has a date but no time of day: a profile must be hourly or "
            "finer, with the time in its timestamps, in a column named Period or Hour, or in the "
            "names of a column for each hour"
        )
    times = parts["day"] + parts["clock"]

    labels = cells[roles["zone"]] if "zone" in roles and not parts["zone"].any() else parts["zone"]
    offsets = _written_offsets(labels, text)
    written = bool(offsets.notna().all())
    ending = bool(_ENDING.search(used[-1]))
    in_utc = [name for name in utc if bool(_ENDING.search(name)) == ending]
    if in_utc and not written and used[0] not in utc:
        offsets = _offsets_from_utc(times, cells[in_utc[0]], order)
    others = [name for name in dated[1:] if name not in in_utc and name not in used]
    if others and not named:
        notes.append(f"took the times from {used[0]!r}, not {others[0]!r} (--time-column)")

    if not marks and (ending or _look_like_ends(times, parts["clock"], offsets, used[-1], text)):
        notes.append("took each time as the end of its interval (--time-marks)")
        marks = "end"
    if marks == "end" and not counted:
        times -= step(times)
    zone = next(filter(None, (_stated_zone(table, name) for name in used)), None)
    rows = pd.DataFrame({"start": times, "offset": offsets})
    return Timestamps(rows, used, marks or "start", zone, written, rules, typical)


def _stated_zone(table: CsvTable, name: str) -> tzinfo | None:
    return header_zone(f"{name} {table.captions.get(name, '')}")


def _dated_columns(
    table: CsvTable, named: str | None, clocks: list[str], timed: bool
) -> tuple[list[str], list[str]]:
    """The columns of dates, the best first, and those of them that give whole times in UTC.

    Local time is best, as load follows it. `timed` is whether a column gives the time of day.
    """
    cells, first = table.cells, table.cells.iloc[0]
    dated = [name for name in cells if is_date(first[name])]
    dated = dated or [name for name in cells if time_role(name) == "stamp" and name not in clocks]
    part = named in clocks or time_role(named or "") in ("year", "month", "day", "hour", "period")
    if named and named not in dated and not part:
        dated.append(named)
    distinct = cells[dated].nunique()
    coarse = distinct < distinct.max() / 2  # A date beside a timestamp, or the time of export.
    local = [name for name in dated if "local" in name.casefold() and not coarse[name]]
    utc = [
        name
        for name in dated
        if not (coarse[name] or _BOOKKEEPING.search(name))
        # Beside a column that is called local, a plain one is UTC.
        if _stated_zone(table, name) == UTC
        or first[name][-1:] == "Z"
        or local[:1] not in ([], [name])
    ]

    def rank(name: str) -> tuple[bool, ...]:
        useless = bool(_BOOKKEEPING.search(name)) or (coarse[name] and not timed)
        return name != named, useless, name in utc, coarse[name], bool(_ENDING.search(name))

    return sorted(dated, key=rank), [name for name in utc if name not in local]


def _evident_order(cells: pd.DataFrame, names: list[str], utc: list[str]) -> str | None:
    """For a lone day such as 01/02/2020: from the UTC times beside it, or a US time zone."""
    for name, order in product(utc[:1], ("day", "month")):
        with suppress(InputError):
            days = read_times(cells[names[0]], order, [])["day"]
            if (days - read_times(cells[name], None, [])["day"]).abs().max() <= 24 * HOUR:
                return order
    said = " ".join(f"{name} {cells[name].iloc[0]}" for name in names)
    return "month" if _US_ZONE.search(said) else None


def _integers(cells: pd.Series) -> pd.Series:
    plain = cells.str.replace(r"(?<=\d)[,\s](?=\d{3}$)|,0+$", "", regex=True)
    values = pd.to_numeric(plain, errors="coerce")
    require(values.between(0, 9999) & (values % 1 == 0), cells, f"is not a valid {cells.name!r}")
    return values.astype(int)


def _counted(
    cells: pd.DataFrame,
    roles: dict[str | None, str],
    days: pd.Series,
    source: ProfileFile,
    notes: list[str],
) -> tuple[pd.Series, str, tzinfo | None]:
    """The intervals' starts from a Period or an Hour column, what it marks, and `summer_rules`.

    A count from 1 marks the ends: hour 1 is the one that ends at 01:00.
    """
    hourly, marks = "hour" in roles, source.time_marks
    column = cells[roles["hour" if hourly else "period"]]
    count = _integers(column)
    if not marks:
        from_one = not hourly or count.max() >= 24 or _ENDING.search(str(column.name))
        marks = "end" if from_one and count.min() > 0 else "start"
        if hourly and marks == "end":
            notes.append("the hours count from 1, so hour 1 starts at midnight")
    count -= marks == "end"
    zone = named_zone(source.time_zone) if source.time_zone else None
    clock, rules = period_starts(count, days, hourly, zone, column)
    if "minute" in roles:
        minute = _integers(cells[roles["minute"]])
        require(minute < 60, cells[roles["minute"]], "is not a minute")
        clock += pd.to_timedelta(minute, unit="min")
    return clock, marks, rules


def _written_offsets(labels: pd.Series, text: pd.Series) -> pd.Series:
    """All NaT, unless every row has one. ERCOT and ENTSO-E label only the hour that repeats."""
    offsets = pd.to_timedelta(for_each(labels, offset_of))
    # No clock has so many offsets. They are the ends of ranges, as in 00:00-01:00.
    if offsets.nunique() > 8:
        return offsets.where(offsets.isna())
    if labels.str.contains(r"^z$|\d").any():
        require(offsets.notna(), text, "has no UTC offset, though other rows have one")
    return offsets if offsets.notna().all() else offsets.where(offsets.isna())


def _offsets_from_utc(local: pd.Series, utc: pd.Series, order: str | None) -> pd.Series:
    """All NaT if the UTC column is not the same times on another clock."""
    unknown = pd.Series(pd.NaT, local.index, dtype="timedelta64[s]")
    try:
        parts = read_times(utc, order, [])
    except InputError:
        return unknown
    offsets = local - parts["day"] - parts["clock"]
    return offsets if offsets.nunique() <= 8 and offsets.abs().max() <= 14 * HOUR else unknown


def _look_like_ends(
    times: pd.Series, clock: pd.Series, offsets: pd.Series, name: str, text: pd.Series
) -> bool:
    if clock.max() == 24 * HOUR:
        return True
    if _BEGINNING.search(name) or " - " in text.iloc[0]:
        return False
    first, last, interval = times.min(), times.max(), step(times)
    if _AEMO.fullmatch(name):
        return bool(first != first.normalize())
    # A year that starts at midnight in UTC runs from 01:00 to midnight in Berlin.
    if first - offsets[times.idxmin()] == first.normalize():
        return False
    # As ends, the times fill whole days, or whole hours. As starts, they would not.
    whole = "D" if interval >= HOUR else "h"
    before = first - interval
    return bool(first < last and before == before.floor(whole) and last == last.floor(whole))
