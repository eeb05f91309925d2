"""All the verdicts of one command: its exit code, its text and its Markdown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from reports.comparison.judge import Verdict
from reports.render.tables import Table, about, markdown_text, plain, show
from reports.statistics.records import Record, varying

_ORDER = ("regression", "undecided", "passed")


@dataclass(frozen=True)
class Comparison:
    """The name and verdict of each cell, with notes for the reader."""

    verdicts: Sequence[tuple[str, Verdict]] = ()
    notes: Sequence[str] = ()
    # Why other cells, or all of them, cannot be compared.
    obstacles: Sequence[str] = ()
    # What was compared, as in "the working tree against main".
    subject: str = "the new run against the base"

    @property
    def exit_code(self) -> int:
        """0: no regression; 1: a regression; 2: cannot decide."""
        if self._count("regression"):
            return 1
        return 2 if self._count("undecided") or self.obstacles or not self.verdicts else 0

    def text(self) -> str:
        """For a terminal: each cell's verdict and figures, the notes, and the conclusion."""
        lines = []
        for row in self._rows():
            (_, cell), (_, verdict), *figures = row.items()
            known = ", ".join(f"{name} {show(value)}" for name, value in figures)
            lines += [f"{cell}: {verdict}", *([f"    {known}"] if known else [])]
        lines += ["", *self.notes, *self.obstacles, self._headline()]
        return "\n".join(map(plain, lines)).lstrip()

    def markdown(self) -> str:
        """For a pull request: the conclusion, a table of the cells, and the notes."""
        parts = [
            f"### {markdown_text(self._headline())}",
            "\n".join(f"- {markdown_text(line)}" for line in self.obstacles),
            Table("comparison", "Comparison", self._rows()).markdown() if self.verdicts else "",
            *map(markdown_text, self.notes),
        ]
        return "\n\n".join(filter(None, parts)) + "\n"

    def _count(self, outcome: str) -> int:
        return sum(verdict.outcome == outcome for _, verdict in self.verdicts)

    def _headline(self) -> str:
        cells = f"{len(self.verdicts)} cell{'' if len(self.verdicts) == 1 else 's'}"
        undecided = self._count("undecided")
        lead = [
            f"No regression in {cells}",
            f"Regression in {self._count('regression')} of {cells}",
            f"Cannot decide {undecided} of {cells}" if undecided else "Cannot compare",
        ][self.exit_code]
        return f"{lead}: {self.subject}."

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for name, verdict in sorted(self.verdicts, key=lambda pair: _ORDER.index(pair[1].outcome)):
            lead = "" if verdict.outcome == "passed" else f"{verdict.outcome.upper()}: "
            found = "; ".join(
                each.text if each in verdict.refused else f"accepted: {each.text}"
                for each in verdict.regressions
            )
            row = {"cell": name, "verdict": lead + (found or verdict.remark)}
            figures = {"time, new/base": verdict.time, **verdict.shown}
            rows.append(row | {name: v for name, v in figures.items() if v not in (None, "")})
        return rows


def cell_names(records: Sequence[Record]) -> list[str]:
    """A name for each record, with just the settings that tell it from the others."""
    settings = varying(records)
    return [f"{about(r, settings)}{' (synthetic)' * r.synthetic}: {r.label}" for r in records]
