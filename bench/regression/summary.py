"""The gate's answer: its exit code, its text, its Markdown and its two results folders."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bench import environment, methods
from bench.regression import rule
from bench.regression.sequential import Contest
from bench.regression.verdict import Terms, Verdict
from bench.regression.versions import Side
from generators import InputError
from reports import store
from reports.cell import Cell
from reports.render.tables import MIB, Table, about, markdown_text, plain, show
from reports.statistics.records import Record, load, varying

__all__ = ["Summary", "check_folder"]

_SIDES = ("base", "new")
_ORDER = ("regression", "undecided", "passed")
_COMMAND = "diffapqp-bench gate"


@dataclass(frozen=True)
class Summary:
    contests: Sequence[Contest]
    sides: Sequence[Side]
    terms: Terms

    @property
    def exit_code(self) -> int:
        """As `compare`'s. 0: no regression; 1: a regression; 2: cannot decide."""
        return 1 if self._counts["regression"] else 2 if self._counts["undecided"] else 0

    def text(self) -> str:
        lines = []
        for row in self._table.rows:
            (_, cell), (_, verdict), *figures = row.items()
            known = ", ".join(f"{name} {show(value)}" for name, value in figures if value)
            lines += [f"{cell}: {verdict}", *([f"    {known}"] if known else [])]
        return "\n".join(map(plain, [*lines, "", *self._notes(), self._headline()]))

    def markdown(self) -> str:
        notes = " ".join(map(markdown_text, self._notes()))
        return f"### {markdown_text(self._headline())}\n\n{self._table.markdown()}\n\n{notes}\n"

    def save(self, out: Path, command: str) -> None:
        """A results folder for each side, which `report` and `store.read` open."""
        for index, (name, side) in enumerate(zip(_SIDES, self.sides, strict=True)):
            folder, described = out / name, side.environment or {}
            folder.mkdir(parents=True, exist_ok=True)
            key = environment.key(described)
            known = store.read(folder).environments if store.exists(folder) else {}
            store.write_environments(folder, known | {key: described})
            rows = [contest.rows[index] for contest in self.contests if contest.rows[index]]
            rows = [row | {"repeats": len(row.get("forward_s") or [0])} for row in rows]
            plan = {"run": list(map(Cell.of, rows))}
            store.write_plan(folder, store.Results(experiments=plan, command=command))
            for row in rows:
                status = row["status"] if row["status"] in store.STATUSES else "failed"
                row = row | {"format": store.FORMAT, "status": status, "environment": key}
                row["user_commit"] = described.get("user_commit")
                # A figure that is not finite becomes null, as JSON has no word for it.
                store.append(folder, json.loads(json.dumps(row), parse_constant=lambda _: None))

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(_verdict(contest).outcome for contest in self.contests)

    def _headline(self) -> str:
        cells = f"{len(self.contests)} cell{'' if len(self.contests) == 1 else 's'}"
        lead = [
            f"No regression in {cells}",
            f"Regression in {self._counts['regression']} of {cells}",
            f"Cannot decide {self._counts['undecided']} of {cells}",
        ][self.exit_code]
        return f"{lead}: {self.sides[1].name} against {self.sides[0].name}."

    def _notes(self) -> list[str]:
        verdicts = list(map(_verdict, self.contests))
        notes = []
        base, new = (side.environment for side in self.sides)
        if base and new and (changed := environment.differences(base, new, ("python", "packages"))):
            notes.append(f"What changed: {', '.join(changed)}.")
        if any(verdict.time for verdict in verdicts):
            notes.append(
                f"A slow-down counts from {self.terms.min_effect * 100:g}%. The intervals of all "
                f"cells hold together at {1 - rule.ALPHA:.0%}."
            )
        if any(verdict.outcome == "regression" and verdict.time for verdict in verdicts):
            notes.append("If it is intended, --accept time, memory, iterations or accuracy.")
        if any(v.outcome == "undecided" and v.time for v in verdicts):
            notes.append("The time was up. Raise --max-time or --min-effect, or use --cores 1.")
        return notes

    @cached_property
    def _table(self) -> Table:
        # The reports' own names, which tell apart cells that differ only in an option.
        cells = [contest.cell for contest in self.contests]
        looks = {c: asdict(c) | methods.find(c.method).look(c) | {"status": "ok"} for c in cells}
        records = load(store.Results(looks, {"run": cells}))["run"]
        settings = varying(records)
        entries = sorted(
            zip(self.contests, records, strict=True),
            key=lambda entry: _ORDER.index(_verdict(entry[0]).outcome),
        )
        rows = [{"cell": f"{about(r, settings)}: {r.label}"} | _row(each) for each, r in entries]
        return Table("gate", "Gate", rows)


def check_folder(out: Path) -> None:
    """Before any measuring: the folder can be made, and holds no results of another command."""
    out.mkdir(parents=True, exist_ok=True)
    for folder in (out / name for name in _SIDES):
        if store.exists(folder) and not store.read(folder).command.startswith(_COMMAND):
            raise InputError(f"{folder} holds other results. Choose another --out.")


def _verdict(contest: Contest) -> Verdict:
    assert contest.verdict is not None
    return contest.verdict


def _row(contest: Contest) -> dict[str, Any]:
    verdict = _verdict(contest)
    lead = "" if verdict.outcome == "passed" else f"{verdict.outcome.upper()}: "
    row: dict[str, Any] = {"verdict": lead + verdict.text}
    if verdict.time is None:
        return row
    records = list(map(Record.of, contest.rows))
    figures: dict[str, list[Any]] = {
        "ms": [1e3 * (record.value("total") or 0) for record in records],
        "MiB": [(record.value("peak_memory_bytes") or 0) / MIB for record in records],
        "iterations": [record.result.iterations for record in records],
        "gradient error": [record.gradient_error for record in records],
    }
    changes = {name: " → ".join(filter(None, map(show, pair))) for name, pair in figures.items()}
    return row | {"time, new/base": verdict.time} | changes | {"rounds": contest.rounds}
