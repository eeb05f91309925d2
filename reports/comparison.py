"""Two result folders, cell by cell: has time, memory, accuracy or status got worse?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from reports import store
from reports.cell import Cell
from reports.listing import MIB
from reports.ratios import Estimate, usable
from reports.records import Record, group, load, varying
from reports.tables import Table, about, markdown_text, plain, show, show_range

__all__ = ["Change", "Comparison", "compare"]

# The chance that noise between repeats puts any one of the intervals off its true ratio.
ALPHA = 0.05
# Repeats share a process and a moment, so they hide the noise between runs. This allows for it.
MIN_EFFECT = 0.10
# A few repeats give a poor variance, so it borrows this many degrees of freedom from other cells.
BORROWED = 4
MEMORY_FACTOR, MEMORY_BYTES = 1.25, 16 * MIB
ERROR_FACTOR, ERROR_FLOOR = 3.0, 1e-6
TEST_LOSS_FACTOR = 1.01
NOISY = "slower, but within the noise"

Pair = tuple[Record, Record]


@dataclass(frozen=True)
class Change:
    """One cell in both runs. `time` is new over base; `regressions` says what got worse."""

    cell: Cell
    name: str
    time: Estimate | None
    memory: float | None
    regressions: tuple[str, ...]
    remark: str


@dataclass(frozen=True)
class Comparison:
    changes: Sequence[Change] = ()
    # Why the runs, or some of their cells, cannot be compared.
    obstacles: Sequence[str] = ()
    notes: Sequence[str] = ()

    @property
    def exit_code(self) -> int:
        """0: no regression; 1: a regression between like cells; 2: cannot compare."""
        if any(change.regressions for change in self.changes):
            return 1
        return 2 if self.obstacles else 0

    def text(self) -> str:
        table = self._table()
        listing = pd.DataFrame(table.shown, columns=table.columns).to_string(index=False)
        remarks = [plain(line) for line in (*self.notes, self._headline(), *self.obstacles)]
        return "\n".join([listing, "", *remarks] if self.changes else remarks)

    def markdown(self) -> str:
        parts = [
            f"### {self._headline()}",
            "\n".join(f"- {markdown_text(line)}" for line in self.obstacles),
            self._table().markdown() if self.changes else "",
            *map(markdown_text, self.notes),
        ]
        return "\n\n".join(part for part in parts if part) + "\n"

    def _headline(self) -> str:
        worse = sum(bool(change.regressions) for change in self.changes)
        return [
            f"No regression found in {len(self.changes)} cells.",
            f"Regression in {worse} of {len(self.changes)} cells.",
            "The runs cannot be compared.",
        ][self.exit_code]

    def _table(self) -> Table:
        rows = [
            {
                "cell": change.name,
                "time, new/base": change.time and change.time.value,
                "interval": show_range(change.time.interval if change.time else None),
                "memory, new/base": change.memory,
                "verdict": "REGRESSION: " + "; ".join(change.regressions)
                if change.regressions
                else change.remark,
            }
            for change in sorted(self.changes, key=lambda change: not change.regressions)
        ]
        return Table("compare", "Comparison", rows)


def compare(
    base_dir: Path | str, new_dir: Path | str, min_effect: float = MIN_EFFECT
) -> Comparison:
    """Set each cell of `new_dir` against the same cell of `base_dir`."""
    try:
        base, new = store.read(base_dir), store.read(new_dir)
    except store.ResultsError as error:
        return Comparison(obstacles=[str(error)])
    before, after = _by_cell(base), _by_cell(new)
    added = group((cell for cell in after if cell not in before), _method)
    pairs, obstacles = [], Counter[str]()
    for cell, old in before.items():
        if cell not in after:
            obstacles[_why_absent(old, added.get(_method(cell), []))] += 1
        elif unlike := _differences(_environment(base, old), _environment(new, after[cell])):
            obstacles[f"The environment differs: {unlike}"] += 1
        else:
            pairs.append((old, after[cell]))
    names = varying([old for old, _ in pairs])
    timed = [pair for pair in pairs if all(usable(record, "total") for record in pair)]
    times = dict(zip(timed, _time_ratios(timed), strict=True))
    changes = [_change(pair, names, times.get(pair), 1 + min_effect) for pair in pairs]
    unsure = [time for time in times.values() if not time.interval]
    if slower := sum(time.value > 1 + min_effect for time in unsure):
        obstacles["Slower, but one repeat cannot tell that from noise: use more repeats"] = slower
    messages = [f"{text} ({count} of {len(before)} cells)." for text, count in obstacles.items()]
    if not messages and not any(old.ok for old, _ in pairs):
        messages = ["The base run has no accepted answer to compare with."]
    notes = [
        f"Intervals hold together at {1 - ALPHA:.0%} over {len(timed) - len(unsure)} cells. "
        f"Time has regressed where the whole interval is above {1 + min_effect:g}."
    ] * bool(len(timed) - len(unsure))
    if unsure:
        notes.append(f"Too few repeats for a verdict on time in {len(unsure)} cells.")
    if noisy := sum(change.remark == NOISY and not change.regressions for change in changes):
        notes.append(f"{noisy} cells look slower, but need more repeats to tell that from noise.")
    if added:
        notes.append(f"{sum(map(len, added.values()))} cells are only in the new run.")
    return Comparison(changes, messages, notes)


def _time_ratios(pairs: Sequence[Pair]) -> list[Estimate]:
    """Student's t on log times, with a moderated variance and Bonferroni's correction."""
    logs = [[np.log(record.samples("total")) for record in pair] for pair in pairs]
    spreads = {
        index: (old.size * old.var() + new.size * new.var(), old.size + new.size - 2)
        for index, (old, new) in enumerate(logs)
        if min(old.size, new.size) > 1
    }
    typical = np.median([squares / freedom for squares, freedom in spreads.values()] or [0])
    borrowed = min(BORROWED, len(spreads) - 1)
    estimates = []
    for index, (old, new) in enumerate(logs):
        shift, interval = new.mean() - old.mean(), None
        if index in spreads:
            squares, freedom = spreads[index]
            variance = (squares + borrowed * typical) / (freedom + borrowed)
            t = stdtrit(freedom + borrowed, 1 - ALPHA / 2 / len(spreads))
            margin = t * np.sqrt(variance * (1 / old.size + 1 / new.size))
            interval = (float(np.exp(shift - margin)), float(np.exp(shift + margin)))
        estimates.append(Estimate(float(np.exp(shift)), interval))
    return estimates


def _change(pair: Pair, names: Sequence[str], time: Estimate | None, limit: float) -> Change:
    old, new = pair
    name = f"{about(old, names)}{' (synthetic)' * old.synthetic}: {old.label}"
    if not (old.ok and new.ok):
        statuses = f"status {old.status} to {new.status}"
        return Change(old.cell, name, None, None, (statuses,) * old.ok, statuses)
    regressions, remark = list(_worse_figures(old, new)), "time not judged"
    if time and time.interval:
        low, high = time.interval
        regressions += ["time"] * (low > limit)
        remark = "faster" if high < 1 / limit else "no regression"
        remark = NOISY if time.value > limit else remark
    memory = None
    if all(usable(record, "peak_memory_bytes") for record in pair):
        memory = new.row["peak_memory_bytes"] / old.row["peak_memory_bytes"]
    return Change(old.cell, name, time, memory, tuple(regressions), remark)


def _worse_figures(old: Record, new: Record) -> Iterator[str]:
    limits = {
        "peak_memory_bytes": lambda base: max(MEMORY_FACTOR * base, base + MEMORY_BYTES),
        "test_loss": lambda base: base + (TEST_LOSS_FACTOR - 1) * abs(base),
        **dict.fromkeys(
            ("objective_gap", "violation", "gradient_error"),
            lambda base: max(ERROR_FACTOR * base, ERROR_FLOOR),
        ),
    }
    for metric, limit in limits.items():
        before, after = old.worst(metric), new.worst(metric)
        if before is not None and (after is None or after > limit(before)):
            yield f"{metric.replace('_', ' ')} {show(before)} to {show(after) or 'not measured'}"


def _by_cell(results: store.Results) -> dict[Cell, Record]:
    """More repeats measure the same thing, so they do not make it another cell."""
    records = (record for listed in load(results).values() for record in listed if record.row)
    return {replace(r.cell, repeats=1): r for r in sorted(records, key=lambda r: r.cell.repeats)}


def _environment(results: store.Results, record: Record) -> dict[str, Any]:
    """Flattened, and without the version of this project, which is the thing under test."""
    entry = results.environments.get(str(record.row.get("environment")), {})
    flat = {**entry, **(entry.get("packages") or {})}
    return {k: flat[k] for k in flat if k not in ("packages", "commit", "code", "diffapqp-bench")}


def _method(cell: Cell) -> tuple[str | None, ...]:
    return cell.problem, cell.setting, cell.method, cell.solver, cell.mode, cell.backward


def _why_absent(old: Record, candidates: Sequence[Cell]) -> str:
    base = asdict(replace(old.cell, repeats=1))
    if unlike := min((_differences(base, asdict(c)) for c in candidates), key=len, default=""):
        return f"The settings differ: {unlike}"
    return f"The new run has no row for some methods on {old.task}"


def _differences(base: dict[str, Any], new: dict[str, Any]) -> str:
    return "; ".join(
        f"{key} was {base.get(key)} and is now {new.get(key)}"
        for key in {**base, **new}
        if base.get(key) != new.get(key)
    )
