"""The numbers in a table, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from generators.instance import InputError

MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "n/e", "nan", "null", "none", "\\n"}
LARGEST = 1e12

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?", re.IGNORECASE)
_MARKS = {"point": ".", "comma": ","}
# 1.250 may be a thousand and more, and 31.01.2020 is a date.
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}|\d+\.\d\d?\.\d\d?(\d\d)?( .*)?"


def is_number(cell: str) -> bool:
    """Whether it looks like one, in any country's style."""
    return len(cell) < 100 and _NUMBER.fullmatch(_tidy(cell)) is not None


def has_value(cell: str) -> bool:
    """A number, or a number with a unit, which must be refused and not passed over as text."""
    return is_number(re.sub(r"^[$€£] ?| ?([kmg]?wh?|%|°?c|m/s)$", "", _tidy(cell[:100]).casefold()))


def read_values(
    table: pd.DataFrame, names: list[str], delimiter: str, decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    """These columns as numbers, with NaN for an empty cell. The others help to tell the mark."""
    cells = table[names]
    codes, unique = pd.factorize(cells.to_numpy().ravel())
    texts = pd.Series(list(map(_tidy, unique)), dtype=object)

    def where(index: int) -> str:
        row, column = divmod(int(np.argmax(codes == index)), len(names))
        return f"line {cells.index[row]}, column {names[column]!r}: {unique[index][:40]!r}"

    others = map(_tidy, table.drop(columns=names).head(200).to_numpy().ravel())
    mark = _MARKS.get(decimal or "") or _evident_mark(texts) or _evident_mark(others)
    if mark is None and (marked := texts.str.contains("[.,]")).any():
        doubtful, mark = int(marked.argmax()), _usual_mark(texts, delimiter)
        if mark is None:
            raise InputError(
                f"{where(doubtful)} may have a decimal mark or a thousands separator: say which "
                "mark is the decimal one with --decimal point or --decimal comma"
            )
        if delimiter == ";" or "," in texts[doubtful]:
            notes.append(
                f"{where(doubtful)} is ambiguous: took {mark!r} as the decimal mark (--decimal)"
            )
    numbers = _numbers(texts, mark or ".")
    if (bad := ~(numbers.abs() <= LARGEST) & ~texts.str.casefold().isin(MISSING)).any():
        raise InputError(f"{where(int(bad.argmax()))} is not a number, or is too large")
    return pd.DataFrame(numbers.to_numpy()[codes].reshape(cells.shape), cells.index, names)


def _tidy(cell: str) -> str:
    """Plain digits and spaces, and a plain minus in front."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
        cell = "".join(str(unicodedata.decimal(char, char)) for char in cell)
    if cell.endswith((")", "-")):
        cell = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)
    return cell


def _evident_mark(texts: Iterable[str]) -> str | None:
    """The mark shown by the first number that can be read in only one way."""
    for text in texts:
        marks = re.findall(r"[.,]", text)
        if marks and is_number(text) and not re.fullmatch(_EITHER_WAY, text):
            repeated = marks.count(marks[-1]) > 1
            return ",.".replace(marks[-1], "") if repeated else marks[-1]
    return None


def _usual_mark(texts: pd.Series, delimiter: str) -> str | None:
    """The custom for this delimiter, where every mark is followed by three digits."""
    marks = [mark for mark in ".," if texts.str.contains(mark, regex=False).any()]
    if delimiter == ",":
        return "."
    if delimiter == ";":  # 987 beside 1.023 is how thousands look.
        return None if len(marks) > 1 or texts.str.fullmatch(r"[1-9]\d\d").any() else marks[0]
    return "." if marks == ["."] else None


def _numbers(texts: pd.Series, mark: str) -> pd.Series:
    """NaN for what is no number. pandas' own `thousands` would read 1,5 as 15."""
    group = "[, ']" if mark == "." else "[. ']"
    grouped = texts.str.match(
        rf"[-+]?[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}([{mark}eE]|$)"
    )
    texts = texts.mask(grouped, texts[grouped].str.replace(group, "", regex=True))
    if mark == ",":
        texts = texts.str.translate(str.maketrans(",.", ".,"))
    # to_numeric only tells which are numbers, as it may be off in the last digit.
    valid = pd.to_numeric(texts, errors="coerce").notna() & ~texts.str.contains(r"\s")
    return texts.where(valid).astype(float)
