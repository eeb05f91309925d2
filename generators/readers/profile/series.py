"""A table's series. In a long layout, with a row for each time and series, they are pivoted."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from generators.instance import InputError, ProfileFile
from generators.readers.files import check_limit
from generators.readers.profile.columns import LABEL, is_label, listed, totals, unused_columns
from generators.readers.profile.stamps import Timestamps
from generators.readers.profile.table import MAX_CELLS, MAX_COLUMNS, CsvTable, find_name
from generators.readers.profile.times import is_clock, is_date, time_role
from generators.readers.profile.values import has_value, read_values

_TIME, _KEY = "another time", "the series' names"
_NO_NUMBERS, _UNNAMED = "no numbers", "not named in --columns"
_MAX_KEYS = 3


@dataclass(frozen=True, eq=False)
class Selection:
    values: pd.DataFrame  # A row for each time, by line, with NaN for an empty cell.
    captions: dict[str, str]  # For each series, such as its unit.
    left_out: dict[str, str]  # Every other column and series, with the reason.


def select_series(
    table: CsvTable,
    stamps: Timestamps,
    source: ProfileFile,
    kind: str | None,
    plants: Collection[str],
    notes: list[str],
    forecast: bool = False,
) -> Selection:
    """The series that the user names, or else the real values or the `forecast` of this kind."""
    cells = table.cells.drop(columns=stamps.columns)
    left_out = _not_series(table, stamps)
    instants = stamps.rows["start"] - stamps.rows["offset"].fillna(pd.Timedelta(0))
    labels = [name for name in cells if left_out.get(name) == _NO_NUMBERS or is_label(name)]
    keys = _series_keys(instants, cells[labels])
    left_out |= dict.fromkeys(keys, _KEY)
    captions = {name: table.captions.get(name, "") for name in cells}

    named, rest = _named(source.columns, cells.columns.drop(keys))
    if rest and not keys:
        raise _unknown(rest[0], cells.columns)
    if named:
        left_out = {name: left_out.get(name, _UNNAMED) for name in cells if name not in named}
    elif numeric := {name: captions[name] for name in cells if name not in left_out}:
        left_out |= unused_columns(numeric, kind, plants, forecast)
    else:
        raise InputError("found no column of numbers beside the times")
    used = [name for name in cells if name not in left_out]
    values = read_values(cells, used, table.delimiter, source.decimal, notes)

    if keys:
        values, sources = _pivoted(instants, cells[keys], values)
        notes.append(f"read a series for each value of {listed(keys)}")
        captions = {
            name: f"{column} {captions[column]}".strip() for name, column in sources.items()
        }
        # A column that the user chose is not questioned, but its series are still chosen by name.
        filled = {
            name: "" if named else captions[name] for name in values.dropna(axis=1, how="all")
        }
        named, rest = _named(rest, values.columns)
        if rest:
            raise _unknown(rest[0], [*values.columns, *cells.columns.drop(keys)])
        if not filled:
            raise InputError("its series have no value")
        reason, kept = (_UNNAMED, named) if named else (_NO_NUMBERS, filled)
        dropped = {name: reason for name in values if name not in kept}
        dropped |= {} if named else unused_columns(filled, kind, plants, forecast)
        left_out, values = left_out | dropped, values.drop(columns=list(dropped))

    if not named and kind != "weather" and (total := totals(values)):
        left_out[total[0]], values = "a total", values.drop(columns=total)
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name, why in left_out.items() if why == reason]
        if reason == _NO_NUMBERS:
            notes.append(f"ignored the columns with no numbers: {listed(names)}")
        elif reason not in (_TIME, _UNNAMED, _KEY):
            notes.append(f"left out as {reason}: {listed(names)} (--columns)")
    return Selection(values, {name: captions[name] for name in values}, left_out)


def too_many_repeats(times: pd.Series, repeated: pd.Series) -> bool:
    """The clocks go back once a year. Many repeats are another layout, or a lost time of day."""
    hours = times.dt.floor("h")
    return bool(hours[repeated].nunique() > max(2, hours.nunique() / 100))


def _not_series(table: CsvTable, stamps: Timestamps) -> dict[str, str]:
    """The columns whose cells show them to be no series, with the reasons."""
    reasons, before_times = {}, True
    for name, cells in table.cells.items():
        if name in stamps.columns:
            before_times = False
        elif time_role(name) or is_date(cells.iloc[0]) or is_clock(cells.iloc[0]):
            reasons[name] = _TIME
        elif not any(map(has_value, cells.unique())):
            reasons[name] = _NO_NUMBERS
        # AEMO repeats its format's version under itself, and pandas gives row numbers no name.
        elif before_times and (
            (cells == name).all() or (name == "column 1" and cells.str.isdigit().all())
        ):
            reasons[name] = LABEL
    return reasons


def _named(wanted: Sequence[str], names: Collection[str]) -> tuple[list[str], list[str]]:
    """The names that the user means, and what they gave that is none of them."""
    parts = []
    for each in wanted:
        # Names may be joined by commas, but a name may hold one too.
        whole = find_name(each, names) or not any(find_name(p, names) for p in each.split(","))
        parts += [each] if whole else each.split(",")
    found = {part: find_name(part, names) for part in parts}
    return list(filter(None, found.values())), [part for part in found if not found[part]]


def _unknown(wanted: str, names: Iterable[str]) -> InputError:
    return InputError(f"--columns {wanted!r} is none of its series: it has {listed(list(names))}")


def _series_keys(instants: pd.Series, labels: pd.DataFrame) -> list[str]:
    """The fewest columns of `labels` that tell apart the rows of one time, if some do."""
    counts = labels.nunique()
    # Of two that do as well, a name reads better than a code.
    candidates = sorted(
        counts.index[counts.between(2, len(labels) / 2)][:20],
        key=lambda name: ("name" not in name.casefold(), labels[name].iloc[0].isdigit()),
    )

    def repeated(keys: list[str]) -> pd.Series:
        return pd.concat([instants, labels[keys]], axis=1, ignore_index=True).duplicated()

    keys: list[str] = []
    while too_many_repeats(instants, repeated(keys)):
        if not candidates or len(keys) == _MAX_KEYS:
            return []
        keys.append(min(candidates, key=lambda name: repeated([*keys, name]).sum()))
        candidates.remove(keys[-1])
    return keys


def _pivoted(
    instants: pd.Series, labels: pd.DataFrame, values: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A column for each series, and the column of `values` that each comes from.

    A row takes the number of the first line that has its time.
    """
    named = [_series_names(labels[key]) for key in labels]
    series, names = pd.factorize(named[0].str.cat(named[1:], sep=" ") if named[1:] else named[0])
    # The hour that the clocks repeat keeps its two rows.
    turn = instants.groupby([instants, series]).cumcount()
    row = instants.groupby([instants, turn], sort=False).ngroup().to_numpy()
    lines = instants.index[np.unique(row, return_index=True)[1]]
    width = len(names) * values.shape[1]
    check_limit(width, MAX_COLUMNS, "series")
    check_limit(width * len(lines), MAX_CELLS, "cells, with a column for each series")
    wide = np.full((len(lines), len(names), values.shape[1]), np.nan)
    wide[row, series] = values.to_numpy()
    sources = {
        name if values.shape[1] == 1 else f"{name} {column}": column
        for name in names
        for column in values
    }
    if len(sources) < width:
        raise InputError("two series have the same name: choose one column with --columns")
    return pd.DataFrame(wide.reshape(len(lines), width), lines, list(sources)), sources


def _series_names(labels: pd.Series) -> pd.Series:
    """A 12 under "bus" becomes "bus 12", which says where on the grid it goes."""
    place = re.match(r"(bus|area|zone|region)(?![a-z])", str(labels.name).casefold())
    return f"{place[0]} " + labels if place and labels.str.isdigit().all() else labels
