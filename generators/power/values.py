"""The numbers in a table, with either decimal mark."""

import re

import numpy as np
import pandas as pd

from generators.instance import InputError
from generators.power.table import Table, is_number, tidy
from generators.power.times import is_date, time_role

MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "n/e", "nan", "null", "none", "\\n"}
LARGEST = 1e12

_COUNTER = r"column 1|unnamed: 0|index|id|#|no\.?|nr\.?|row"


def read_values(table: Table, notes: list[str]) -> pd.DataFrame:
    """The columns of numbers, with NaN for an empty cell."""
    names, ignored = [], []
    for name, column in table.cells.items():
        if time_role(name) or is_date(column.iloc[0]) or _counts_rows(name, column):
            continue
        if any(map(_has_value, column)):
            names.append(name)
        elif not re.fullmatch(r"column \d+", name):
            ignored.append(name)
    if not names:
        raise InputError("found no column of numbers beside the times")
    if ignored:
        notes.append(f"ignored the columns with no numbers: {', '.join(map(repr, ignored[:10]))}")

    cells = table.cells[names]
    codes, unique = pd.factorize(cells.to_numpy().ravel())
    texts = [tidy(text) for text in unique]

    def where(index: int) -> str:
        row, column = divmod(int(np.argmax(codes == index)), len(names))
        return f"line {cells.index[row]}, column {names[column]!r}: {unique[index][:40]!r}"

    decimal = _decimal_mark(texts)
    if decimal is None:
        decimal = _usual_mark(texts, table.delimiter)
        doubtful = next((index for index, text in enumerate(texts) if _marked(text)), None)
        if doubtful is not None and decimal is None:
            raise InputError(
                f"{where(doubtful)} may have a decimal mark or a thousands separator: save the "
                "file with decimal points and no separators"
            )
        if doubtful is not None and (table.delimiter == ";" or "," in texts[doubtful]):
            notes.append(f"{where(doubtful)} is ambiguous: took {decimal!r} as the decimal mark")
    numbers = _numbers(texts, decimal or ".")
    if (bad := np.abs(numbers) > LARGEST).any():
        raise InputError(f"{where(int(bad.argmax()))} is not a number, or is too large")
    return pd.DataFrame(numbers[codes].reshape(cells.shape), cells.index, names)


def _has_value(cell: str) -> bool:
    """A number, or a number with a unit, which must be refused and not passed over as text."""
    return is_number(re.sub(r"^[$€£] ?| ?([kmg]?wh?|%|°?c|m/s)$", "", tidy(cell[:100]).casefold()))


def _counts_rows(name: str, column: pd.Series) -> bool:
    if not re.fullmatch(_COUNTER, name.casefold()):
        return False
    # With no header, a first column of whole numbers is a row count or a serial time.
    return bool(column.str.fullmatch(r"\d+").all())


def _marked(text: str) -> bool:
    return "." in text or "," in text


def _decimal_mark(texts: list[str]) -> str | None:
    """The mark shown by the first number that can be read in only one way."""
    for text in texts:
        if is_number(text) and (marks := re.findall(r"[.,]", text)):
            if marks.count(marks[-1]) > 1:
                return "." if marks[-1] == "," else ","
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
                return marks[-1]
    return None


def _usual_mark(texts: list[str], delimiter: str) -> str | None:
    """The custom for this delimiter, where every mark is followed by three digits."""
    marks = {mark for mark in ".," if any(mark in text for text in texts)}
    if delimiter == "," or not marks:
        return "."
    # 987 beside 1.023 is how thousands look.
    hundreds = any(re.fullmatch(r"[1-9]\d\d", text) for text in texts)
    if len(marks) > 1 or (hundreds and delimiter == ";") or (marks == {","} and delimiter != ";"):
        return None
    return marks.pop()


def _numbers(texts: list[str], decimal: str) -> np.ndarray:
    """NaN for an empty cell, and infinity for one that is not a number."""
    group = "[" + ("," if decimal == "." else ".") + " ']"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    number = re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")
    plain = str.maketrans({**dict.fromkeys(group[1:-1]), decimal: "."})

    def read(text: str) -> float:
        if len(text) < 100 and number.fullmatch(text):
            return float(text.translate(plain))
        return np.nan if text.casefold() in MISSING else np.inf

    return np.array([read(text) for text in texts])
