"""The time of each row of a table, from a timestamp or from calendar columns."""

import re
from datetime import date

import numpy as np
import pandas as pd

from generators.instance import InputError

PERIODS_PER_DAY = (24, 48, 96, 144, 288, 1440)
YEARS = range(1900, 2200)

_ROLES = {
    "year": r"year|yr|yyyy",
    "month": r"month|mo",
    "day": r"day|dy",
    "period": r"(settlement |trading )?(period|interval)",
    "hour": r"(hour|hr)( ?(ending|beginning|of day))?|he",
    "minute": r"minute|min",
    "other": r"weekday|day of (the )?(week|year)|doy|week|dst( ?flag)?",
    "stamp": r"((local|utc|start|end) )?(date ?time|time ?stamp|date|time)( \w+)?",
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:\.\d+)?))?)?"
    r" ?(?P<half>[ap])?(?:\.?m\.?)?"
    r" ?(?P<zone>(?:z|utc|gmt)?(?:[-+]\d\d?(?::?\d\d)?)?)"
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    r"|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|{_DAY}\.?[- /]?{_MONTH},?[- /]?(?:\d{{4}}|\d\d)|{_MONTH} {_DAY},? \d{{4}}"
    rf"|\d{{4}}[- ]{_MONTH}[- ]\d\d?)"
    rf"(?:(?:,? (?:at )?|[t_:]|(?<=\d{{8}})){_CLOCK})?"
    r"(?: - .*)?"  # The end of an interval.
)


def time_role(name: str) -> str | None:
    """What a column of this name says about time, if anything."""
    words = re.sub(r"[\s_/-]+", " ", re.sub(r"[(\[].*", "", name[:100].casefold())).strip()
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def is_date(cell: str) -> bool:
    # A run of digits is more often a value. It counts as a date only under a time's name.
    return not cell.replace(".", "", 1).isdigit() and _match(cell) is not None


def read_times(cells: pd.DataFrame, notes: list[str]) -> tuple[pd.Series, pd.Timedelta | None]:
    """When each row's interval starts, and the clock's offset from UTC where the file gives it."""
    roles = {time_role(name): cells[name] for name in reversed(cells.columns)}
    stamps = [name for name in cells if is_date(cells[name].iloc[0])]
    stamps = stamps or [name for name in cells if time_role(name) == "stamp"]
    clocks = [name for name in cells if re.match(r"\d\d?:\d\d", cells[name].iloc[0])]
    if {"year", "month", "day"} <= roles.keys() and not (
        stamps and is_date(cells[stamps[0]].iloc[0])
    ):
        year, month, day = (_integers(roles[part]).astype(str) for part in ("year", "month", "day"))
        text = (year.str.zfill(4) + "-" + month + "-" + day).rename("Year, Month and Day")
    elif stamps:
        text = cells[next((name for name in stamps if name not in clocks), stamps[0])]
    else:
        raise InputError("found no timestamp column, and no Year, Month, Day and Period columns")
    if text.str.fullmatch(r"\d{5}([.,]\d+)?|1\d{9}(\d{3})?(\.0)?").all():
        return _serial_times(text, notes)

    parts = _parts(text)
    if parts["hour"].isna().all() and clocks:
        parts = _parts((text + " " + cells[clocks[0]]).rename(clocks[0]))
        text = cells[clocks[0]]
    days = _days(parts["date"], notes)
    clock = _clock(parts, text)
    if not clock.any() and ("period" in roles or "hour" in roles):
        return days + _time_of_day(roles, days, notes), None
    if not clock.any() and len(days) > 1:
        raise InputError(
            f"line {days.index[0]} has a date but no time of day: a profile must be hourly or "
            "finer, with the time in its timestamps or in a column named Period or Hour"
        )

    times, offset = days + pd.to_timedelta(clock.round(), unit="s"), None
    if (zones := parts["zone"].fillna("")).any():
        _require(zones != "", text, "has no UTC offset, though other rows have one")
        offsets = pd.to_timedelta(zones.map({zone: _minutes(zone) for zone in set(zones)}), "min")
        offset = offsets.min()  # Standard time, in a file that also has summer time.
        times += offset - offsets
        if offsets.max() > offset:
            notes.append("the UTC offset changes, so all times are given in standard time")
    if clock.max() == 86400 or re.search(r"end(ing)?\b|^he$", str(text.name).casefold()):
        notes.append("took each time as the end of its interval")
        times -= step(times)
    return times, offset


def step(times: pd.Series) -> pd.Timedelta:
    """The usual time from one row to the next."""
    steps = times.drop_duplicates().sort_values().diff().dropna()
    return steps.mode().iloc[0] if len(steps) else pd.Timedelta(hours=1)


def _match(cell: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(" ".join(cell.casefold().split())) if len(cell) < 100 else None


def _require(sound: pd.Series, cells: pd.Series, complaint: str) -> None:
    if not sound.all():
        line = sound.idxmin()
        raise InputError(f"line {line}: {str(cells[line])[:40]!r} {complaint}")


def _integers(cells: pd.Series) -> pd.Series:
    values = pd.to_numeric(
        cells.str.replace(r"(?<=\d)[,\s](?=\d{3}$)|,0+$", "", regex=True), "coerce"
    )
    _require(values.between(0, 9999) & (values % 1 == 0), cells, f"is not a valid {cells.name!r}")
    return values.astype(int)


def _parts(text: pd.Series) -> pd.DataFrame:
    matches = text.map(_match)
    _require(matches.notna(), text, "is not a date and time: write it as 2020-01-31 13:00")
    groups = [match.groups() for match in matches]
    return pd.DataFrame(groups, text.index, list(_STAMP.groupindex), dtype=object)


def _clock(parts: pd.DataFrame, text: pd.Series) -> pd.Series:
    """Seconds after midnight. Spreadsheets leave the time out at midnight itself."""
    hour, minute, second = (
        parts[key].astype(float).fillna(0) for key in ("hour", "minute", "second")
    )
    twelve = parts["half"].notna()
    sound = (minute < 60) & (second < 60) & (~twelve | (hour <= 12))
    hour = hour.where(~twelve, hour % 12 + 12 * (parts["half"] == "p"))
    clock = 3600 * hour + 60 * minute + second
    _require(sound & (clock <= 86400), text, "is not a time of day")
    return clock


def _minutes(zone: str) -> int:
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    return int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0)) if match else 0


def _days(dates: pd.Series, notes: list[str]) -> pd.Series:
    """Dates such as 01/02/2020 are read in the one order that suits the whole column."""
    unique = dates.unique()
    if len(unique) > 366 * 50:
        raise InputError(f"it has {len(unique):,} different dates, more than any limit allows")
    orders = {
        order: pd.to_datetime(dates.map({text: _day(text, order) for text in unique}))
        for order in ("day", "month")
    }
    valid = {order: days for order, days in orders.items() if days.notna().all()}
    if not valid:
        best = max(orders.values(), key=lambda days: days.count())
        _require(best.notna(), dates, f"is not a date from {YEARS[0]} to {YEARS[-1]}")
    if len(valid) == 1 or valid["day"].equals(valid["month"]):
        return next(iter(valid.values()))
    spans = {order: days.max() - days.min() for order, days in valid.items()}
    if spans["day"] == spans["month"] and "." not in unique[0]:
        sound = valid["day"] == valid["month"]
        _require(sound, dates, "is ambiguous, as day or month may come first: write 2020-01-31")
    order = min(spans, key=spans.__getitem__)
    notes.append(f"the dates are ambiguous: read them {order} first, so that the days follow on")
    return valid[order]


def _day(text: str, order: str) -> date | None:
    try:
        if not (match := re.fullmatch(r"(\d+)\W(\d+)\W(\d+)", text)):
            day = pd.Timestamp(text).date()
        elif len(match[1]) == 4:
            day = date(*map(int, match.groups()))
        else:
            first, second, year = map(int, match.groups())
            if len(match[3]) == 2:
                year += 2000 if year < 70 else 1900
            day = date(year, second, first) if order == "day" else date(year, first, second)
    except ValueError:
        return None
    return day if day.year in YEARS else None


def _time_of_day(
    roles: dict[str | None, pd.Series], days: pd.Series, notes: list[str]
) -> pd.Series:
    """From a Period or an Hour column, which may count from 0 or from 1."""
    cells = roles["hour" if "hour" in roles else "period"]
    count = _integers(cells)
    ending = re.search(r"ending|^he$", str(cells.name).casefold())
    from_one = count.min() > 0 and bool("hour" not in roles or count.max() >= 24 or ending)
    count -= from_one
    per_day = 24
    if "hour" in roles:
        if from_one:
            notes.append("the hours count from 1, so hour 1 starts at midnight")
    elif count.max() >= 24:
        lengths = set(count.groupby(days).max() + 1)
        per_day = max(lengths & set(PERIODS_PER_DAY), default=24)
    _require(
        count < per_day,
        cells,
        f"is beyond the day's {per_day} periods. Where the clocks change, or no day is whole, "
        "give timestamps",
    )
    minutes = count * (1440 // per_day)
    if "minute" in roles:
        minute = _integers(roles["minute"])
        _require(minute < 60, roles["minute"], "is not a minute")
        minutes += minute
    return pd.to_timedelta(minutes, unit="min")


def _serial_times(text: pd.Series, notes: list[str]) -> tuple[pd.Series, pd.Timedelta | None]:
    values = text.str.replace(",", ".").astype(float)
    if values.max() < 1e5:
        notes.append("read the times as a spreadsheet's day numbers")
        minutes = (values * 1440).round().astype("int64")
        return pd.to_datetime(minutes, unit="m", origin="1899-12-30"), None
    notes.append("read the times as Unix times, in UTC")
    seconds = values.where(values < 1e11, values / 1000).round().astype(np.int64)
    return pd.to_datetime(seconds, unit="s"), pd.Timedelta(0)
