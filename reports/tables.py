"""A table, and its CSV, LaTeX and Markdown forms, in all of which users' text stays text."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reports.records import Record, describe, varying

__all__ = ["Table", "about", "markdown_text", "plain", "precise", "show", "show_range", "table"]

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
    # After a row's closing \\, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
}


class Precise(float):
    """A figure whose interest is in its later digits, such as a test loss."""


@dataclass(frozen=True)
class Table:
    """Rows map a column's heading to text, a number or None. CSV keeps every digit."""

    name: str
    title: str
    rows: Sequence[dict[str, Any]]
    caption: str = ""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))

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
        columns = self.columns
        with open(folder / f"{self.name}.csv", "w", newline="", encoding="utf-8") as file:
            lines: list[list[Any]] = [columns, *([r.get(c) for c in columns] for r in self.rows)]
            csv.writer(file).writerows([_inert(value) for value in line] for line in lines)
        (folder / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")

    def latex(self) -> str:
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in [self.columns, *self.shown])
        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        lines = [
            r"% Needs \usepackage{booktabs,longtable}",
            rf"\begin{{longtable}}{{{alignment}}}",
            rf"\caption{{{_latex(f'{self.title}. {self.caption}')}}} \\",
            *(r"\toprule", head, r"\midrule", r"\endhead", *body, r"\bottomrule"),
            r"\end{longtable}",
        ]
        return "\n".join(lines) + "\n"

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
        {"problem": record.task}
        | {name: dict(record.settings).get(name) for name in names}
        | row
        | ({"data": "synthetic" if record.synthetic else None} if synthetic else {})
        for record, row in entries
    ]
    return [Table(name, title, rows, f"{caption} {describe(records)}")] if rows else []


def about(record: Record, names: Sequence[str]) -> str:
    """A record's problem with the named settings, as in "ed, hours 240"."""
    settings = (f"{name} {value}" for name, value in record.settings if name in names)
    return ", ".join([record.task, *settings])


def show(value: Any) -> str:
    """Three significant digits, whole large numbers, and more digits for a cosine close to 1."""
    if not isinstance(value, float):
        return "" if value is None else plain(str(value))
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if isinstance(value, Precise):
        return f"{value:.6g}"
    return f"{value:.5f}" if 0.99 < value < 1 else f"{float(f'{value:.3g}'):g}"


def precise(value: Any) -> Any:
    return Precise(value) if isinstance(value, float) else value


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
