"""A table, and its CSV, LaTeX and Markdown forms, in all of which users' text stays text."""

from __future__ import annotations

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
    """A number that brings its own digits, such as one that the paper prints."""

    text: str

    def __new__(cls, value: float, text: str) -> Shown:
        number = super().__new__(cls, value)
        number.text = text
        return number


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

    def render(self) -> dict[str, bytes]:
        """The table's files, by name."""
        return {f"{self.name}.csv": self.csv().encode(), f"{self.name}.tex": self.latex().encode()}

    def csv(self) -> str:
        """An estimate becomes three columns of numbers."""
        columns: dict[str, Sequence[Any]] = {}
        for name in self.columns:
            values = [row.get(name) for row in self.rows]
            columns[name] = [v.value if isinstance(v, Estimate) else v for v in values]
            if any(isinstance(value, Estimate) for value in values):
                bounds = (getattr(value, "bounds", (None, None)) for value in values)
                columns[f"{name}, low"], columns[f"{name}, high"] = zip(*bounds, strict=True)
        text, lines = io.StringIO(), [columns, *zip(*columns.values(), strict=True)]
        csv.writer(text).writerows(map(_inert, line) for line in lines)
        return text.getvalue()

    def latex(self) -> str:
        head, *body = (
            " & ".join(map(latex_text, row)) + r" \\" for row in [self.columns, *self.shown]
        )
        alignment = "".join("r" if numeric else "l" for numeric in self.numeric)
        caption = rf"\caption{{{latex_text(f'{self.title}. {self.caption}')}}}"
        label = rf"\label{{tab:{self.name.rpartition('/')[2]}}}"
        if self.printed:
            lines = [
                r"% Needs \usepackage{booktabs}",
                *(r"\begin{table*}", r"\centering", caption, label, r"\scriptsize"),
                r"\setlength{\tabcolsep}{3pt}",
                rf"\begin{{tabular}}{{{alignment}}}",
                *(r"\toprule", *self._printed_head(), r"\midrule", *body, r"\bottomrule"),
                *(r"\end{tabular}", r"\end{table*}"),
            ]
        else:
            lines = [
                r"% Needs \usepackage{booktabs,longtable}",
                rf"\begin{{longtable}}{{{alignment}}}",
                rf"{caption}{label} \\",
                *(r"\toprule", head, r"\midrule", r"\endhead", *body, r"\bottomrule"),
                r"\end{longtable}",
            ]
        return "\n".join(lines) + "\n"

    def _printed_head(self) -> Iterator[str]:
        cells = []
        for heading, span in self.headings.items():
            stacked = r"\\".join(map(latex_text, textwrap.wrap(heading, 14)))
            align = "c" if span > 1 else "l"
            cells.append(rf"\multicolumn{{{span}}}{{{align}}}{{\shortstack[{align}]{{{stacked}}}}}")
        yield " & ".join(cells) + r" \\"
        if len(self.headings) < len(self.columns):
            yield (
                " & ".join("here & paper" if n > 1 else "" for n in self.headings.values()) + r"\\"
            )

    def markdown(self) -> str:
        head, *body = (" | ".join(map(markdown_text, row)) for row in [self.columns, *self.shown])
        rule = " | ".join("---:" if numeric else "---" for numeric in self.numeric)
        return "\n".join(f"| {line} |" for line in (head, rule, *body))


def record_table(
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
    """For a number whose interest is in its later digits, such as a test loss."""
    return Shown(value, f"{value:.6g}") if isinstance(value, float) and abs(value) < 1000 else value


def rounded(estimate: Estimate | None) -> Shown | None:
    """An estimate without its interval, shown to the digits that the interval supports."""
    return Shown(estimate.value, estimate.rounded()) if estimate else None


def show_range(ends: Iterable[float] | None) -> str | None:
    return " to ".join(dict.fromkeys(map(show, ends or ()))) or None


def plain(text: str) -> str:
    """One line, without the control characters that a terminal or a typesetter would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#@])", r"\\\1", plain(text))


def latex_text(text: str) -> str:
    return "".join(LATEX.get(character, character) for character in plain(text))


def _inert(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    text = plain(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
