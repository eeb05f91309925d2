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
    left_out = {name: why for name in cells if (why := _no_series(name, cells[name]))}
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
        empty = values.columns[values.isna().all()] if values.notna().any(axis=None) else []
        dropped = dict.fromkeys(empty, _NO_NUMBERS)
        if named:
            dropped = {name: _UNNAMED for name in values if name not in named}
        else:
            bare = {name: "" for name in values if name not in dropped}
            dropped |= columns.unwanted(bare, kind, plants)
        left_out |= dropped
        values = values.drop(columns=list(dropped))
        captions = {name: f"{sources[name]} {captions[sources[name]]}".strip() for name in values}

    if not named and kind != "weather":
        known = set(map(columns.name_key, plants)) - {""}
        unknown = {
            name: text for name, text in captions.items() if columns.name_key(name) not in known
        }
        dropped = columns.unwanted_values(values, unknown)
        dropped = dropped if len(dropped) < len(captions) else {}
        left_out |= dropped
        values = values.drop(columns=list(dropped))
        if unsure := [name for name in columns.doubtful(unknown) if name in values]:
            notes.append(
                f"took {listed(unsure)} as {kind or 'power'}, though the name does not say so "
                "(--columns)"
            )
    # A column with neither a name nor a value is only a stray delimiter.
    left_out = {name: why for name, why in left_out.items() if not _stray(name, cells)}
    _note_left_out(left_out, notes)
    return Series(values, {name: captions[name] for name in values}, left_out)


def _no_series(name: str, cells: pd.Series) -> str | None:
    if time_role(name) or is_date(cells.iloc[0]) or re.match(r"\d\d?:\d\d", cells.iloc[0]):
        return _TIME
    if not any(map(has_value, cells.unique())):
        return _NO_NUMBERS
    # AEMO repeats its format's version under itself, and pandas writes row numbers under no name.
    if (cells == name).all() or (name == "column 1" and cells.str.isdigit().all()):
        return "an id or a flag"
    return None


def _stray(name: str, cells: pd.DataFrame) -> bool:
    return bool(re.fullmatch(r"column \d+", name)) and name in cells and not cells[name].any()


def _named(wanted: Sequence[str], names: Collection[str]) -> tuple[list[str], list[str]]:
    """The names that the user means, and what they gave that is none of them."""
    found, rest = [], []
    for each in wanted:
        # Names may be joined by commas, but a name may hold one too.
        for part in (
            [each] if find_name(each, names) or not _splits(each, names) else each.split(",")
        ):
            if name := find_name(part, names):
                found.append(name)
            else:
                rest.append(part)
    return found, rest


def _splits(text: str, names: Collection[str]) -> bool:
    return any(find_name(part, names) for part in text.split(","))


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
