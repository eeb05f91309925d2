"""Days that are divided into numbered periods, down a column or across the header."""

import re
from datetime import tzinfo
from zoneinfo import ZoneInfo

import pandas as pd

from generators.readers.files import check_limit
from generators.readers.profile.columns import is_label
from generators.readers.profile.table import MAX_ROWS, CsvTable
from generators.readers.profile.times import DAY, HOUR, is_clock, is_date, require, time_role
from generators.readers.profile.values import MISSING, is_number

PERIODS_PER_DAY = (24, 48, 96, 144, 288, 1440)

# With no --time-zone, a day of 23 or 25 hours shows which of these regions' rules hold.
_REGIONS = ("Europe/Brussels", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
# A word for an hour or a period beside a number, or else the number or the range alone.
_NUMBERED = re.compile(
    r"^[\d -]+$|(?<![a-z])(h[ebhr]?|s?p|t|qh?|(hour|period|interval|value)[a-z]*|stunde|uhr|heure"
    r"|h?ora)(?![a-z])"
)


def period_starts(
    count: pd.Series, days: pd.Series, hourly: bool, zone: tzinfo | None, cells: pd.Series
) -> tuple[pd.Series, tzinfo | None]:
    """The clock time of each period, counted from 0, and the zone that explains odd days.

    On a day when the clocks change, periods count the time that has passed since midnight.
    """
    periods = count.groupby(days).max() + 1
    found = set() if hourly else set(periods)
    near = (n for n in PERIODS_PER_DAY if found & {n * 23 // 24, n * 25 // 24})
    per_day = max(found & set(PERIODS_PER_DAY) or near, default=24)
    clock, lengths = count * DAY / per_day, periods * DAY / per_day
    valid, rules = count < per_day, None
    for each in [zone] if zone else list(map(ZoneInfo, _REGIONS)):
        start, end = (_midnight(lengths.index + shift, each) for shift in (0 * DAY, DAY))
        if (changes := (lengths == end - start) & ((lengths - DAY).abs() == HOUR)).any():
            odd, rules = days.isin(lengths.index[changes]), each
            shown = (_midnight(pd.DatetimeIndex(days[odd]), each) + clock[odd]).dt.tz_localize(None)
            clock, valid = clock.mask(odd, shown - days[odd]), valid | odd
            break
    advice = "If the clocks change on that day, give the region's --time-zone"
    require(valid, cells, f"is beyond the day's {per_day} periods. {advice}")
    return clock, rules


def hours_down(table: CsvTable) -> CsvTable | None:
    """A table with a column for each period of the day, given a row for each. None for another."""
    cells = table.cells
    across = {name: name for name in cells if is_clock(name)} or _numbered(cells.columns)
    per_day = next((n for n in PERIODS_PER_DAY if n <= len(across) <= n * 25 // 24), None)
    if per_day is None:
        return None
    check_limit(len(cells) * len(across), MAX_ROWS, "readings")
    for name in list(across)[per_day - 1 :]:
        across[name] = re.sub(r"^(0?0:00(:00)?|12:00(:00)? ?AM)$", "24:00", across[name])
    # The columns for the long day's extra hour are filled with blanks, or else with zeros.
    for name in list(across)[per_day:]:
        if cells[name].map(is_number).all():
            cells = cells.assign(**{name: cells[name].str.replace(r"^[0.,]+$", "", regex=True)})
    # Any other number on a day's row, such as its total, is no hourly series.
    first = cells.iloc[0].drop(list(across))
    numbers = [name for name, cell in first.items() if is_number(cell) and not is_date(cell)]
    kept = [n for n in first.index if time_role(n) or is_label(n) or n not in numbers]
    readings = cells[list(across)].stack()
    # A blank in the day's last hour or later may only show that the day is shorter.
    late = readings.index.get_level_values(1).isin(list(across)[per_day * 23 // 24 :])
    readings = readings[~(late & readings.str.casefold().isin(MISSING))]
    lines, names = (readings.index.get_level_values(level) for level in (0, 1))
    rows = cells.loc[lines, kept].assign(Period=names.map(across), value=readings.to_numpy())
    # The index is what messages give as the line.
    rows.index = pd.Index([f"{line} ({name})" for line, name in readings.index])
    return CsvTable(rows, table.delimiter, {})


def _numbered(names: pd.Index) -> dict[str, str]:
    """The most columns whose names differ only in a period's number, with those numbers."""
    groups: dict[str, dict[str, str]] = {}
    for name in names:
        if _NUMBERED.search(name.casefold()) and (number := re.search(r"\d{1,4}", name)):
            groups.setdefault(re.sub(r"\d+", "0", name), {})[name] = number[0]
    found = max(groups.values(), key=len, default={})
    if "2300" in found.values():
        return {name: f"{int(hhmm) // 100}:{int(hhmm) % 100:02}" for name, hhmm in found.items()}
    return found


def _midnight(days: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    return days.tz_localize(zone, ambiguous=[True] * len(days), nonexistent="shift_forward")
