"""Timestamps as they are written. pandas reads their dates, and dateutil their times of day."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import pandas as pd
from dateutil import parser

from generators.instance import InputError
from generators.readers.files import check_limit

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
YEARS = range(1900, 2200)

_ROLES = {
    "year": r"year|yr|yyyy|jahr|année|año|anno",
    "month": r"month|mo|monat|mois|mes|mese",
    "day": r"day|dy|tag|jour|d[ií]a|giorno",
    "period": r"(settlement|trading|delivery)? ?(periodo?|interval)|sp",
    "hour": r"(delivery ?)?(hour|hr) ?(end(ing)?|beginning|of day|number)?|he|stunde|heure|h?ora",
    "minute": r"minute|min",
    "zone": r"(local )?time ?zone|tz",
    "other": r"weekday|day of (the )?(week|year)|doy|week|dst( ?flag)?",
    "stamp": r"((local|utc|start|end|settlement|interval) ?)?(date ?time|time ?stamp|date|time)"
    r"( \w+)?",
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
# This only cuts a stamp into parts. Each has few distinct values, so dateutil is seldom called.
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
    r"(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d{6}"
    rf"|\d{{1,4}}[a-z]{{0,2}}\W{{0,2}}{_MONTH}\W{{0,2}}(?:\d{{4}}|\d\d?)"
    rf"|{_MONTH} \w{{1,4}},? \d{{4}})"
    r"(?:(?:,? (?:at )?|[t_:]|(?<=\d{8}))(?P<clock>\d[\d:.h]*(?: ?[ap]\.?(?:m\.?)?(?![a-z]))?)"
    r" ?(?P<zone>(?:z|utc|gmt)?[-+]\d\d?(?::?\d\d)?|\(?[a-z/]{1,9}\)?|\*)?)?"
    r"(?: [-–] .*)?"  # The end of an interval.
)
_MIDNIGHT = datetime(2000, 1, 1)


class AmbiguousDates(InputError):
    """Day first and month first suit the dates equally well."""


def time_role(name: str) -> str | None:
    """What a column of this name says about time, if anything."""
    words = re.sub(r"[\s_/-]+", " ", re.sub(r"[(\[].*", "", name[:100].casefold())).strip()
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def is_date(cell: str) -> bool:
    # A run of digits is more often a value. It counts as a date only under a time's name.
    return not cell.replace(".", "", 1).isdigit() and _parts(cell) is not None


def is_clock(cell: str) -> bool:
    return bool(re.match(r"\d\d?(:\d\d| ?[AaPp][Mm]$)", cell))


def require(valid: pd.Series, cells: pd.Series, complaint: str) -> None:
    """Refuse the first cell that is not valid. Both are indexed by line number."""
    if not valid.all():
        line = valid.idxmin()
        raise InputError(f"line {line}: {str(cells[line])[:40]!r} {complaint}")


def for_each(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """As `map`, but with one call for each distinct value."""
    codes, unique = pd.factorize(cells)
    return pd.Series(list(map(function, unique)), dtype=object).take(codes).set_axis(cells.index)


def read_times(text: pd.Series, order: str | None, notes: list[str]) -> pd.DataFrame:
    """Each stamp's `day`, its `clock` as the time since midnight, and its `zone` as written."""
    if text.str.fullmatch(r"\d{5}([.,]\d+)?|1\d{9}(\d{3})?(\.0)?").all():
        return _serial(text.str.replace(",", ".").astype(float), text, notes)
    found = for_each(text, _parts)
    require(found.notna(), text, "is not a date and time: write it as 2020-01-31 13:00")
    parts = pd.DataFrame(found.tolist(), text.index, ["date", "clock", "zone"], dtype=object)
    days, clock = _days(parts["date"], order, notes), for_each(parts["clock"], _clock)
    require(clock.notna(), text, "is not a time of day")
    clock = pd.to_timedelta(clock).dt.round("s")
    return pd.DataFrame({"day": days, "clock": clock, "zone": parts["zone"].str.strip("()")})


def typical_year(days: pd.Series, year: int | None) -> pd.Series | None:
    """The days moved into one year, if each month is taken from a year of its own. Else None."""
    month, day = days.dt.month, days.dt.day
    # A month's last hour may be named by its end, on the first of the next month.
    inner = days[day > 1]
    if not days.max() - days.min() > 366 * DAY or inner.dt.year.groupby(month).nunique().max() != 1:
        return None
    year = year or (2020 if ((month == 2) & (day == 29)).sum() > 1 else 2019)
    moved = month.map({n: pd.Timestamp(year, n, 1) for n in range(1, 13)}) + (day - 1) * DAY
    if moved.iloc[-1] == moved.iloc[0] and moved.iloc[-2] == moved.max():
        moved.iloc[-1] = moved.max() + DAY
    return moved if moved.sort_values().diff().max() <= 2 * DAY else None


def _parts(cell: str) -> tuple[str, ...] | None:
    match = _STAMP.fullmatch(" ".join(cell.casefold().split())) if len(cell) < 100 else None
    return match.groups("") if match else None


def _clock(text: str) -> timedelta | None:
    """Spreadsheets leave the time out at midnight. dateutil knows neither 1300 nor 24:00."""
    if short := re.fullmatch(r"(\d\d?)?[.h]?(\d\d)?\.?(\d\d(?:\.\d+)?)?( ?[ap].*)?", text):
        text = ":".join(short.groups("00")[:3]) + (short[4] or "")
    if re.fullmatch(r"24:00(:00(\.0+)?)?", text):
        return timedelta(days=1)
    if not re.fullmatch(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap].*)?", text):
        return None
    try:
        return parser.parse(re.sub(r"\.(?!\d)", "", text), default=_MIDNIGHT) - _MIDNIGHT
    except ValueError:
        return None


def _days(dates: pd.Series, order: str | None, notes: list[str]) -> pd.Series:
    """Dates such as 01/02/2020 are read in the one order that suits the whole column."""
    check_limit(dates.nunique(), 366 * 50, "different dates")
    orders = {each: _in_order(dates, each) for each in ([order] if order else ["day", "month"])}
    valid = {each: days for each, days in orders.items() if days.notna().all()}
    best = max(orders.values(), key=pd.Series.count)
    require(best.notna(), dates, f"is not a date from {YEARS[0]} to {YEARS[-1]}")
    if len(valid) == 1 or valid["day"].equals(valid["month"]):
        return best
    spans = {each: days.max() - days.min() for each, days in valid.items()}
    if spans["day"] == spans["month"] and "." not in dates.iloc[0]:
        line = (valid["day"] != valid["month"]).idxmax()
        raise AmbiguousDates(
            f"line {line}: {dates[line]!r} is ambiguous: say what comes first with "
            "--date-order day or --date-order month"
        )
    order = min(spans, key=spans.__getitem__)
    notes.append(f"the dates are ambiguous: read them {order} first, so that the days follow on")
    return valid[order]


def _in_order(dates: pd.Series, order: str) -> pd.Series:
    """The formats are spelled out, as `dayfirst` would swap the order for the odd date."""
    text = pd.Series(dates.unique(), dates.unique(), dtype=object)
    dashed, named = text.str.replace("[/.]", "-", regex=True), text.str.contains("[a-z]")
    start = "%d-%m" if order == "day" else "%m-%d"
    days = pd.Series(pd.NaT, text.index, dtype="datetime64[s]")
    for form in ("%Y-%m-%d", "%Y%m%d", f"{start}-%Y", f"{start}-%y", "mixed"):
        cells = text[named] if form == "mixed" else dashed
        read = pd.to_datetime(cells, format=form, errors="coerce")
        days = days.fillna(read[read.dt.year.isin(YEARS)].astype(days.dtype))
    return dates.map(days)


def _serial(values: pd.Series, text: pd.Series, notes: list[str]) -> pd.DataFrame:
    if spreadsheet := values.iloc[0] < 1e5:
        notes.append("read the times as a spreadsheet's day numbers")
        seconds = 60 * ((values - 25569) * 1440).round()  # Its day 25569 is 1 January 1970.
    else:
        notes.append("read the times as Unix times, in UTC")
        seconds = values.where(values < 1e11, values / 1000).round()
    require((values < 1e5) == spreadsheet, text, "is not a time like the others")
    times = pd.to_datetime(seconds.astype("int64"), unit="s")
    days = times.dt.normalize()
    return pd.DataFrame({"day": days, "clock": times - days, "zone": "" if spreadsheet else "z"})
