"""A table, and its CSV, LaTeX and Markdown forms, in all of which users' text stays text."""

from __future__ import annotations

import csv
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from reports.statistics.ratios import Estimate
from reports.statistics.records import Record, describe, group, varying

MIB = 2**20
# A column whose heading ends in this holds the paper's values for the column before it.
PAPER_COLUMN = ", paper"
LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "×": r"$\times$",
    "²": r"$^2$",
    "–": "--",
    # After a row's closing \\, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
}


class Shown(float):
    """A figure that brings its own digits, such as one that the paper prints."""

    text: str

    def __new__(cls, value: float, text: str) -> Shown:
        figure = super().__new__(cls, value)
        figure.text = text
        return figure


@dataclass(frozen=True)
class Table:
    """Rows map a column's heading to text, a number, an estimate or None. CSV keeps every digit."""

    name: str
    title: str
    rows: Sequence[dict[str, Any]]
    caption: str = ""
    # Set for the two columns of an IEEE paper, where a table cannot run over several pages.
    printed: bool = False

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))

    @property
    def files(self) -> list[str]:
        return [f"{self.name}.csv", f"{self.name}.tex"]

    @property
    def headings(self) -> dict[str, int]:
        """Each heading with the columns that it spans: two where the paper's value is beside."""
        spans = group(self.columns, lambda column: column.removesuffix(PAPER_COLUMN))
        return {heading: len(columns) for heading, columns in spans.items()}

    @property
    def numeric(self) -> list[bool]:
        return [
            not any(isinstance(row.get(column), str) for row in self.rows)
            for column in self.columns
        ]

    @property
    def shown(self) -> list[list[str]]:
        columns = self.columns
        return [[show(row.get(column)) for column in columns] for row in self.rows]

    def save(self, folder: Path) -> None:
        rows = [dict(self._flattened(row)) for row in self.rows]
        columns = list(dict.fromkeys(column for row in rows for column in row))
        with open(folder / f"{self.name}.csv", "w", newline="", encoding="utf-8") as file:
            lines: list[list[Any]] = [columns, *([r.get(c) for c in columns] for r in rows)]
            csv.writer(file).writerows([_inert(value) for value in line] for line in lines)
        (folder / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")

    def latex(self) -> str:
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in [self.columns, *self.shown])
        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        caption = rf"\caption{{{_latex(f'{self.title}. {self.caption}')}}}"
        if self.printed:
            lines = [
                r"% Needs \usepackage{booktabs}",
                *(r"\begin{table*}", r"\centering", caption, r"\scriptsize"),
                r"\setlength{\tabcolsep}{3.5pt}",
                rf"\begin{{tabular}}{{{alignment}}}",
                *(r"\toprule", *self._printed_head(), r"\midrule", *body, r"\bottomrule"),
                *(r"\end{tabular}", r"\end{table*}"),
            ]
        else:
            lines = [
                r"% Needs \usepackage{booktabs,longtable}",
                rf"\begin{{longtable}}{{{alignment}}}",
                rf"{caption} \\",
                *(r"\toprule", head, r"\midrule", r"\endhead", *body, r"\bottomrule"),
                r"\end{longtable}",
            ]
        return "\n".join(lines) + "\n"

    def _printed_head(self) -> Iterator[str]:
        cells = []
        for heading, span in self.headings.items():
            stacked = r"\\".join(map(_latex, textwrap.wrap(heading, 14)))
            align = "c" if span > 1 else "l"
            cells.append(rf"\multicolumn{{{span}}}{{{align}}}{{\shortstack[{align}]{{{stacked}}}}}")
        yield " & ".join(cells) + r" \\"
        if len(self.headings) < len(self.columns):
            yield (
                " & ".join("here & paper" if n > 1 else "" for n in self.headings.values()) + r"\\"
            )

    def _flattened(self, row: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """In a CSV, an estimate is three columns of numbers."""
        for column in self.columns:
            value = row.get(column)
            yield column, value.value if isinstance(value, Estimate) else value
            if column in self._estimated:
                low, high = getattr(value, "interval", None) or (None, None)
                yield from ((f"{column}, low", low), (f"{column}, high", high))

    @cached_property
    def _estimated(self) -> set[str]:
        return {c for row in self.rows for c, value in row.items() if isinstance(value, Estimate)}

    def markdown(self) -> str:
        head, *body = (" | ".join(map(markdown_text, row)) for row in [self.columns, *self.shown])
        rule = " | ".join("---:" if numeric else "---" for numeric in self.numeric)
        return "\n".join(f"| {line} |" for line in (head, rule, *body))


def table(
    name: str, title: str, caption: str, entries: Iterable[tuple[Record, dict[str, Any]]]
) -> list[Table]:
    """A table with a row for each entry, led by what tells its record from the others, or none."""
    entries = list(entries)
    records = [record for record, _ in entries]
    names = varying(records)
    synthetic = any(record.synthetic for record in records)
    rows = [
        {"problem": record.workload}
        | {name: dict(record.settings).get(name) for name in names}
        | row
        | ({"data": "synthetic" if record.synthetic else None} if synthetic else {})
        for record, row in entries
    ]
    return [Table(name, title, rows, f"{caption} {describe(records)}")] if rows else []


def about(record: Record, names: Sequence[str]) -> str:
    """A record's problem with the named settings, as in "ed, hours 240, machine #2".

    Where machines differ, each name starts with a number. Captions give the rest.
    """
    settings = (
        f"{name} {value.partition(' ')[0] if name == 'machine' else value}"
        for name, value in record.settings
        if name in names
    )
    return ", ".join([record.workload, *settings])


def show(value: Any) -> str:
    """Three significant digits, whole large numbers, and more digits for a cosine close to 1."""
    if isinstance(value, Estimate):
        return value.text()
    if isinstance(value, Shown):
        return value.text
    if not isinstance(value, float):
        return "" if value is None else plain(str(value))
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.5f}" if 0.99 < value < 1 else f"{float(f'{value:.3g}'):g}"


def precise(value: Any) -> Any:
    """For a figure whose interest is in its later digits, such as a test loss."""
    return Shown(value, f"{value:.6g}") if isinstance(value, float) and abs(value) < 1000 else value


def show_range(ends: Iterable[float] | None) -> str | None:
    return " to ".join(dict.fromkeys(map(show, ends or ()))) or None


def plain(text: str) -> str:
    """One line, without the control characters that a terminal or a typesetter would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#@])", r"\\\1", plain(text))


def _latex(text: str) -> str:
    return "".join(LATEX.get(character, character) for character in plain(text))


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    text = plain(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
