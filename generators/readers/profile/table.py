"""Finding the table in a CSV file: its header, its rows of data, and what stands around them."""

import io
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from generators.instance import InputError
from generators.readers.files import check_limit
from generators.readers.profile.times import is_date, time_role
from generators.readers.profile.values import is_number

MAX_COLUMNS = 10_000
MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000
TOP = 200  # The header must be among this many rows.
# EnergyPlus weather files have eight lines about the site, and then these columns with no header.
_EPW = (
    "Year,Month,Day,Hour,,,Temperature,Dew point,Humidity,Pressure,ETR,ETRN,Infrared,GHI,DNI,DHI,"
    ",,,,Wind direction,Wind speed,Cloud cover"
)


@dataclass(frozen=True, eq=False)
class CsvTable:
    cells: pd.DataFrame  # Text, under the header's names, indexed by line number.
    delimiter: str
    captions: dict[str, str]  # What else the file says of a column, such as its unit.


def read_table(text: str, notes: list[str]) -> CsvTable:
    if text.startswith("LOCATION,") and "\nDATA PERIODS," in text:
        rows = (line.split(",") for line in [_EPW, *text.split("\n")[8:]])
        text = "\n" * 7 + "\n".join(",".join(row[:4] + row[6:16] + row[20:23]) for row in rows)
    delimiter = _delimiter(text)
    if delimiter == " ":
        # In columns lined up with spaces, a single space may be inside a timestamp.
        text = "\n".join(line.strip() for line in text.split("\n"))
        text, delimiter = re.sub(r"(?<![-/.]\d\d)(?<![-/.]\d{4}) (?! )| {2,}", "\t", text), "\t"
    cells = _cells(text, delimiter)
    top = [_trimmed(row) for row in cells.head(TOP).to_numpy().tolist()]
    at, first = _header_and_data(top)
    header = [""] * max(map(len, top)) if at < 0 else [top[at][0].lstrip("# "), *top[at][1:]]
    names = [_name(cell) or f"column {index + 1}" for index, cell in enumerate(header)]
    if (twice := pd.Index(names).str.casefold().duplicated()).any():
        raise InputError(f"two columns are named {names[twice.argmax()]!r}")

    # Between the header and the data, a row that starts with no time gives the units.
    units = [n for n in range(at + 1, first) if not (is_date(top[n][0]) or is_number(top[n][0]))]
    captions = dict(zip(names, top[units[0]] if units else [], strict=False))
    # Renewables.ninja gives them in a title instead: "time in UTC, electricity in kW".
    titles = ", ".join(cell for row in top[: max(at, 0)] for cell in row)
    captions = dict(re.findall(r"(?<!\w)(\w+) in ([^\s,]+)", titles)) | captions

    data = cells.drop(cells.index[[*range(at + 1), *units]])
    # Files that were joined end to end repeat their header.
    data = data[~data[0].str.startswith("#") & ~((at >= 0) & (data == cells.iloc[at]).all(axis=1))]
    if (wide := data.iloc[:, len(names) :].ne("").any(axis=1)).any():
        count = len(_trimmed(data.loc[wide.idxmax()].tolist()))
        raise InputError(
            f"line {wide.idxmax()} has {count} cells, but the header has {len(names)}. "
            f"A number that holds {delimiter!r} needs quotes"
        )
    data = data.iloc[:, : len(names)].set_axis(names, axis=1)
    # A column with neither a name nor a value is only a stray delimiter.
    stray = [n for n, cell in zip(names, header, strict=True) if not (cell or data[n].any())]
    return CsvTable(_without_footer(data.drop(columns=stray), notes), delimiter, captions)


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name that a user means, whatever their letter case and spacing."""
    alike = (name for name in names if name.casefold().split() == wanted.casefold().split())
    return next(alike, None)


def _delimiter(text: str) -> str:
    """The csv module's sniffer takes decimal commas for delimiters, and fails on titles."""
    lines = list(islice((line.strip() for line in io.StringIO(text) if line.strip()), 2 * TOP))
    lines = [re.sub(r'"[^"]*"', _without_delimiters, line) for line in lines[len(lines) // 2 :]]
    usual = [each for each in "\t;|," if sum(each in line for line in lines) > len(lines) / 2]

    def sets_a_date_apart(delimiter: str) -> bool:
        return any(is_date(cell) for line in lines[:9] for cell in line.split(delimiter)[:9])

    return max(usual, key=sets_a_date_apart, default=" ")


def _without_delimiters(quoted: re.Match[str]) -> str:
    return re.sub(r'[\t;|,"]', "", quoted[0])


def _cells(text: str, delimiter: str) -> pd.DataFrame:
    """The rows that hold anything, by line number."""
    count, width = text.count("\n"), 1 + max(line.count(delimiter) for line in io.StringIO(text))
    check_limit(count, MAX_ROWS, "lines")
    check_limit(width, MAX_COLUMNS, "columns")
    # Delimiters within quotes count too, so the width may be well above the table's.
    check_limit(max(text.count(delimiter), width * count // 5), MAX_CELLS, "cells")
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if row := re.search(r"inside string starting at row (\d+)", str(error)):
            raise _unclosed(int(row[1]) + 1) from None
        raise InputError(f"it cannot be split into cells: {error}".strip()) from None
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    if len(cells) < count + (not text.endswith("\n")):
        # A cell may hold a line break, but not a row of numbers.
        joined = pd.Series(list(map(" ".join, cells.to_numpy())), cells.index)
        breaks = joined.str.count("\n")
        cells.index = cells.index + (breaks.cumsum() - breaks).to_numpy()
        numbers = rf"\n[^\n]*\d ?{re.escape(delimiter)} ?-?\d"
        if (swallowed := joined.str.contains(numbers)).any():
            raise _unclosed(cells.index[swallowed.argmax()])
    cells = cells.map(lambda cell: cell.strip().strip("'\u200b")).astype(object)
    return cells[cells.ne("").any(axis=1)]


def _unclosed(line: int) -> InputError:
    return InputError(f"line {line} cannot be split into cells: a quote is never closed")


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(index for index, cell in enumerate(row) if cell) + 1]


def _name(cell: str) -> str:
    """A spreadsheet formats a bus number in the header like the values below it: 101.00."""
    if re.fullmatch(r"\d{1,9}([.,]0{1,2}|(\.\d+)?[eE]\+0\d)?", cell):
        return f"{float(cell.replace(',', '.')):.12g}"
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def _header_and_data(top: list[list[str]]) -> tuple[int, int]:
    """The places of the header, or -1 if there is none, and of the first row of data."""
    dates = [[is_date(cell) for cell in row[:8] + row[8:][-2:]] for row in top]
    data = [n for n, row in enumerate(top) if _holds_data(row, any(dates[n]))]
    if not data:
        raise InputError(
            "found no row with a time and a number. A profile needs a timestamp column, or "
            "Year, Month, Day and Period columns, and a column of numbers for each series"
        )
    named = [any(time_role(c.lstrip("# ")) not in (None, "zone") for c in row[:20]) for row in top]
    # Titles may look like data: AEMO's has a date and a number, and PVGIS lists months and years.
    headers = [n for n in range(data[-1]) if named[n] and n not in data]
    widest = max(headers, key=lambda n: len(top[n]), default=0)
    titles = [n for n in data if n < widest]
    if len(titles) == 1 or all(len(top[n]) < 3 and not any(dates[n]) for n in titles):
        data = data[len(titles) :]

    def header_score(n: int) -> tuple[bool, bool, bool, int, int]:
        full = len(top[n]) >= len(top[data[0]])
        return not any(dates[n][:2]), full, named[n], len(set(top[n]) - {""}), n

    return max(range(data[0]), key=header_score, default=-1), data[0]


def _holds_data(row: list[str], dated: bool) -> bool:
    if row[0].startswith("#"):
        return False
    numbers = sum(is_number(cell) and not is_date(cell) for cell in row[:50])
    if dated:
        return numbers > 0
    # A header may be bus numbers, but then it has a word or nothing above the times.
    return is_number(row[0]) and numbers > 1 and not any(map(time_role, row))


def _without_footer(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop totals and remarks at the end. A bad row among the data is reported later."""
    if frame.empty:
        raise InputError("found no row of data below the header")
    keys = [name for name, cell in frame.iloc[0].items() if is_date(cell)]
    keys += [name for name in frame if time_role(name) in ("year", "stamp")]
    times = frame[(*keys, frame.columns[0])[0]].to_numpy()
    end = len(frame)
    while end > max(1, len(frame) - 50):
        cell = times[end - 1]
        broken = cell[:1].isdigit() and any(map(is_number, frame.iloc[end - 1, 1:]))
        if is_date(cell) or is_number(cell) or broken:
            break
        end -= 1
    if end < len(frame):
        notes.append(f"ignored the lines from {frame.index[end]} on, which have no time")
    return frame.iloc[:end]
