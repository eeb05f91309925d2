"""Finding the table in a CSV file: its delimiter, its header and its rows of data."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from generators.instance import InputError
from generators.power.times import is_date, time_role

MAX_COLUMNS = 10_000
MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000
TOP = 200  # The header must be among this many rows.

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?", re.IGNORECASE)

Row = tuple[int, list[str]]  # The line's number in the file, and its cells.


@dataclass(frozen=True, eq=False)
class Table:
    cells: pd.DataFrame  # Text, under the header's names, indexed by line number.
    delimiter: str
    captions: dict[str, str]  # What stands between a name and its data, such as a unit.


def tidy(cell: str) -> str:
    """Plain digits and spaces, and a plain minus in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)
    return cell


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(tidy(cell)) is not None


def read_table(text: str, notes: list[str]) -> Table:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"it has more lines than the limit of {MAX_ROWS:,}")
    delimiter = _delimiter(text)
    if delimiter == " ":
        # Columns lined up with spaces. A single space may be inside a timestamp.
        text = re.sub(r"(?<![-/.]\d\d)(?<![-/.]\d{4}) (?! )| {2,}", "\t", _unindented(text))
        delimiter = "\t"
    if text.count(delimiter) > MAX_CELLS:
        raise InputError(f"it has more cells than the limit of {MAX_CELLS:,}")
    rows = _rows(text, delimiter)
    header, captions, rows = _split(rows)
    rows = [(line, cells) for line, cells in rows if cells != header]  # Files joined end to end.

    header = header or [""] * max(len(cells) for _, cells in rows[:TOP])
    for line, cells in rows:
        if len(cells) > len(header):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}. "
                f"A number that holds {delimiter!r} needs quotes"
            )
    if len(header) > MAX_COLUMNS or len(header) * len(rows) > MAX_CELLS:
        raise InputError(
            f"{len(rows):,} rows of {len(header):,} columns are above the limit of "
            f"{MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
        )
    names = [_name(cell) or f"column {index + 1}" for index, cell in enumerate(header)]
    folded = pd.Index([name.casefold() for name in names])
    if folded.has_duplicates:
        raise InputError(f"two columns are named {names[folded.duplicated().argmax()]!r}")
    frame = pd.DataFrame(
        [cells + [""] * (len(names) - len(cells)) for _, cells in rows],
        index=[line for line, _ in rows],
        columns=names,
        dtype=object,
    )
    return Table(_without_footer(frame, notes), delimiter, dict(zip(names, captions, strict=False)))


def _name(cell: str) -> str:
    """A spreadsheet formats a bus number in the header like the values below it: 101.00."""
    if re.fullmatch(r"\d{1,9}([.,]0{1,2}|(\.\d+)?[eE]\+0\d)?", cell):
        return f"{float(cell.replace(',', '.')):.12g}"
    return unicodedata.normalize("NFC", cell)


def _unindented(text: str) -> str:
    return "\n".join(line.strip() for line in text.split("\n"))


def _delimiter(text: str) -> str:
    lines = list(islice((line for line in io.StringIO(text) if line.strip()), 2 * TOP))
    # The later lines, which a long preamble does not reach.
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines[len(lines) // 2 :]]
    # The comma comes last: beside any of the others it is a decimal mark.
    for delimiter in "\t;|,":
        if sum(delimiter in line.strip() for line in lines) > len(lines) / 2:
            return delimiter
    return " "


def _rows(text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything, without their empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    swallowed = re.compile(rf"\n[^\n]*\d ?{re.escape(delimiter)} ?-?\d")
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [cell.strip().strip("'\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            # A cell may hold a line break, but not a row of numbers.
            if reader.line_num > line and any(swallowed.search(cell) for cell in cells):
                raise csv.Error("a quote is never closed")
            if cells:
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split into cells: {error}") from None
    return rows


def _split(rows: list[Row]) -> tuple[list[str], list[str], list[Row]]:
    """The header (empty if there is none), the captions below it, and the rows of data."""
    top = [cells for _, cells in rows[:TOP]]
    first = next((index for index, cells in enumerate(top) if _holds_data(cells)), None)
    if first is None:
        raise InputError(
            "found no row with a time and a number. A profile needs a timestamp column, or "
            "Year, Month, Day and Period columns, and a column of numbers for each series"
        )
    data = [row for row in rows[first:] if not row[1][0].startswith("#")]
    if first == 0:
        return [], [], data

    def likeness(index: int) -> tuple[bool, bool, bool, int, int]:
        cells = top[index]
        dated = any(map(is_date, cells[:2]))
        named = any(time_role(cell.lstrip("# ")) for cell in cells)
        return not dated, len(cells) >= len(top[first]), named, len(set(cells) - {""}), index

    at = max(range(first), key=likeness)
    header = [" ".join(cell.split()) for cell in (top[at][0].lstrip("# "), *top[at][1:])]
    between = rows[at + 1 : first]
    # A first row whose values are all empty still belongs to the data.
    empty = [row for row in between if is_date(row[1][0]) or is_number(row[1][0])]
    captions = next((row[1] for row in between if row not in empty), [])
    return header, captions, empty + data


def _holds_data(cells: list[str]) -> bool:
    if cells[0].startswith("#"):
        return False
    dates = sum(map(is_date, cells[:8] + cells[8:][-2:]))
    numbers = sum(is_number(cell) and not is_date(cell) for cell in cells[:8])
    if dates:
        return numbers > 0
    # A header may be bus numbers, but then it has a word or nothing above the times.
    return is_number(cells[0]) and numbers > 1 and not any(map(time_role, cells))


def _without_footer(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop totals and remarks at the end. A bad row among the data is reported later."""
    keys = [name for name in frame if is_date(frame[name].iloc[0])]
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
