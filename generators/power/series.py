"""A table's series: the columns that the user names, or else those that hold power."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from generators.instance import InputError
from generators.power import columns
from generators.power.columns import find_name, listed
from generators.power.long_layout import series_keys, widened
from generators.power.stamps import Stamps
from generators.power.table import Table
from generators.power.times import is_date, time_role
from generators.power.values import has_value, read_values
from generators.profile_file import ProfileFile

_TIME, _NO_NUMBERS, _UNNAMED = "another time", "no numbers", "not named in --columns"


@dataclass(frozen=True, eq=False)
class Series:
    values: pd.DataFrame  # A row for each time, by line, with NaN for an empty cell.
    captions: dict[str, str]  # For each series, such as its unit.
    left_out: dict[str, str]  # Every other column and series, with the reason.


def read_series(
    table: Table,
    stamps: Stamps,
    source: ProfileFile,
    kind: str | None,
    plants: Collection[str],
    notes: list[str],
) -> Series:
    cells = table.cells.drop(columns=stamps.columns)
    left_out = _not_series(table, stamps)
    instants = stamps.rows["start"] - stamps.rows["offset"].fillna(pd.Timedelta(0))
    labels = [name for name in cells if left_out.get(name) == _NO_NUMBERS or columns.is_label(name)]
    keys = series_keys(instants, cells[labels])
    left_out |= dict.fromkeys(keys, "the series' names")
    captions = {name: table.captions.get(name, "") for name in cells if name not in left_out}

    named, rest = _named(source.columns, cells.columns.drop(keys))
    if named:
        left_out = {name: left_out.get(name, _UNNAMED) for name in cells if name not in named}
    elif not captions:
        raise InputError("found no column of numbers beside the times")
    elif keys or not rest:
        left_out |= columns.unwanted(captions, kind, plants)
    captions = {name: table.captions.get(name, "") for name in cells if name not in left_out}
    if rest and not keys:
        raise _unknown(rest[0], cells.columns)
    values = read_values(cells, list(captions), table.delimiter, source.decimal, notes)

    if keys:
        values, sources = widened(instants, cells[keys], values)
        notes.append(f"read a series for each value of {listed(keys)}")
        named, rest = _named(rest, values.columns)
        if rest:
            raise _unknown(rest[0], [*values.columns, *cells.columns.drop(keys)])
        dropped = _unwanted_series(values, named, kind, plants)
        left_out |= dropped
        values = values.drop(columns=list(dropped))
        captions = {name: f"{sources[name]} {captions[sources[name]]}".strip() for name in values}

    if not named and kind != "weather":
        dropped = _check_the_rest(values, captions, kind, plants, notes)
        left_out |= dropped
        values = values.drop(columns=list(dropped))
    # A column with neither a name nor a value is only a stray delimiter.
    left_out = {name: why for name, why in left_out.items() if not _stray(name, cells)}
    _note_left_out(left_out, notes)
    return Series(values, {name: captions[name] for name in values}, left_out)


def _not_series(table: Table, stamps: Stamps) -> dict[str, str]:
    """The columns whose cells show them to be no series, with the reasons."""
    reasons, before_times = {}, True
    for name, cells in table.cells.items():
        if name in stamps.columns:
            before_times = False
        elif time_role(name) or is_date(cells.iloc[0]) or re.match(r"\d\d?:\d\d", cells.iloc[0]):
            reasons[name] = _TIME
        elif not any(map(has_value, cells.unique())):
            reasons[name] = _NO_NUMBERS
        # AEMO repeats its format's version under itself, and pandas gives row numbers no name.
        elif before_times and (
            (cells == name).all() or (name == "column 1" and cells.str.isdigit().all())
        ):
            reasons[name] = "an id or a flag"
    return reasons


def _unwanted_series(
    values: pd.DataFrame, named: list[str], kind: str | None, plants: Collection[str]
) -> dict[str, str]:
    """A long layout's series are chosen by their names, as columns are."""
    if named:
        return {name: _UNNAMED for name in values if name not in named}
    filled = values.columns[values.notna().any()]
    if filled.empty:
        raise InputError("its series have no value")
    empty = dict.fromkeys(values.columns.drop(filled), _NO_NUMBERS)
    return empty | columns.unwanted(dict.fromkeys(filled, ""), kind, plants)


def _check_the_rest(
    values: pd.DataFrame,
    captions: dict[str, str],
    kind: str | None,
    plants: Collection[str],
    notes: list[str],
) -> dict[str, str]:
    """Those that their numbers rule out. Any other that may not be power gets a note."""
    known = set(map(columns.name_key, plants)) - {""}
    unknown = {name: captions[name] for name in values if columns.name_key(name) not in known}
    dropped = columns.unwanted_values(values, unknown)
    if unsure := [name for name in columns.doubtful(unknown) if name not in dropped]:
        notes.append(
            f"took {listed(unsure)} as {kind or 'power'}, though the name does not say so "
            "(--columns)"
        )
    return dropped


def _stray(name: str, cells: pd.DataFrame) -> bool:
    return bool(re.fullmatch(r"column \d+", name)) and name in cells and not cells[name].any()


def _named(wanted: Sequence[str], names: Collection[str]) -> tuple[list[str], list[str]]:
    """The names that the user means, and what they gave that is none of them."""
    found, rest = [], []
    for each in wanted:
        # Names may be joined by commas, but a name may hold one too.
        parts = each.split(",")
        if find_name(each, names) or not any(find_name(part, names) for part in parts):
            parts = [each]
        for part in parts:
            if name := find_name(part, names):
                found.append(name)
            else:
                rest.append(part)
    return found, rest


def _unknown(wanted: str, names: Iterable[str]) -> InputError:
    return InputError(f"--columns {wanted!r} is none of its series: it has {listed(list(names))}")


def _note_left_out(left_out: dict[str, str], notes: list[str]) -> None:
    """A note for each kind of choice that was not the user's own."""
    for reason in dict.fromkeys(left_out.values()):
        names = [name for name, why in left_out.items() if why == reason]
        if reason == _NO_NUMBERS:
            notes.append(f"ignored the columns with no numbers: {listed(names)}")
        elif reason not in (_TIME, _UNNAMED, "the series' names"):
            notes.append(f"left out as {reason}: {listed(names)} (--columns)")
