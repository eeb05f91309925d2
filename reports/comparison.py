"""Two result folders, cell by cell: has time, memory, accuracy or status got worse?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from reports import store
from reports.cell import Cell
from reports.render.tables import MIB, Table, about, markdown_text, plain, show
from reports.result import NOT_CHECKED
from reports.statistics.ratios import ONE_PROCESS_FACTOR, Estimate, ratio, usable
from reports.statistics.records import Record, group, load, varying

__all__ = ["Change", "Comparison", "compare", "worse_figures"]

# The chance that noise between rounds puts any one of the intervals off its true ratio.
ALPHA = 0.05
MIN_EFFECT = 0.10
# A shared machine has spells in which all work takes half as long again. One spell can cover
# every round of a run, so the run's own interval cannot see it.
DRIFT = 0.5
MEMORY_FACTOR, MEMORY_BYTES = 1.25, 16 * MIB
ERROR_FACTOR, ERROR_FLOOR = 3.0, 1e-6
TEST_LOSS_FACTOR = 1.01
NOISY = "slower, but within the noise"
ACCEPTABLE = ("model", "packages")
# The code is the thing under test, so it may differ.
UNDER_TEST = ("commit", "user_commit", "code", "diffapqp-bench")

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
                "time, new/base": change.time and change.time.rounded(),
                "interval": change.time and change.time.ends(),
                "memory, new/base": change.memory,
                "verdict": "REGRESSION: " + "; ".join(change.regressions)
                if change.regressions
                else change.remark,
            }
            for change in sorted(self.changes, key=lambda change: not change.regressions)
        ]
        return Table("compare", "Comparison", rows)


def compare(
    base_dir: Path | str,
    new_dir: Path | str,
    min_effect: float = MIN_EFFECT,
    *,
    accept: Collection[str] = (),
    drift: float = DRIFT,
) -> Comparison:
    """Set each cell of `new_dir` against the same cell of `base_dir`.

    `accept` may hold "model", for input files whose content changed, and "packages". `drift` is
    the share by which the machine's own speed may differ between the two runs.
    """
    if unknown := set(accept) - set(ACCEPTABLE):
        raise ValueError(f"accept takes a list from {ACCEPTABLE}, which lacks {sorted(unknown)}")
    try:
        base, new = store.read(base_dir), store.read(new_dir)
    except store.ResultsError as error:
        return Comparison(obstacles=[str(error)])
    pairs, obstacles, notes = _match(base, new, accept)
    cells = len(pairs) + obstacles.total()
    names = varying([old for old, _ in pairs])
    timed = [pair for pair in pairs if all(usable(record, "total") for record in pair)]
    # Bonferroni's correction makes the intervals of all cells hold together.
    times = {pair: ratio([pair[::-1]], "total", 1 - ALPHA / len(timed)) for pair in timed}
    limit = 1 + max(min_effect, drift)
    changes = [_change(pair, names, times.get(pair), 1 + min_effect, limit) for pair in pairs]
    noisy = [p for p, c in zip(pairs, changes, strict=True) if c.remark == NOISY]
    if once := sum(min(r.samples("total").size for r in pair) == 1 for pair in noisy):
        obstacles["Slower, but one repeat cannot tell that from noise: use more repeats"] = once
    messages = [f"{text} ({count} of {cells} cells)." for text, count in obstacles.items()]
    if not messages and not any(old.ok for old, _ in pairs):
        messages = ["The base run has no accepted answer to compare with."]
    single = sum(time.interval is None for time in times.values())
    if len(timed) > single:
        notes.append(
            f"The intervals of all cells hold together at {1 - ALPHA:.0%}. Time has regressed "
            f"where the whole interval is above {limit:g}."
        )
    if single:
        notes.append(
            f"{single} cells ran in one process, so their time has no interval, and has regressed "
            f"only above {max(ONE_PROCESS_FACTOR, limit):g}. Use --rounds."
        )
    if noisy:
        notes.append(
            f"{len(noisy)} cells look slower, but separate runs cannot tell that from noise. "
            "`diffapqp-bench gate` measures both sides in turns, and can."
        )
    return Comparison(changes, messages, notes)


def worse_figures(old: Record, new: Record) -> Iterator[str]:
    """What got worse between two accepted answers, other than time."""
    limits = {
        "peak_memory_bytes": lambda base: max(MEMORY_FACTOR * base, base + MEMORY_BYTES),
        "test_loss": lambda base: base + (TEST_LOSS_FACTOR - 1) * abs(base),
        **dict.fromkeys(
            ("objective_gap", "violation", "gradient_error"),
            lambda base: max(ERROR_FACTOR * base, ERROR_FLOOR),
        ),
    }
    for metric, limit in limits.items():
        figure = Record.value if metric == "peak_memory_bytes" else Record.worst
        before, after = figure(old, metric), figure(new, metric)
        if before is not None and (after is None or after > limit(before)):
            absent = NOT_CHECKED if metric == "gradient_error" else "not measured"
            yield f"{metric.replace('_', ' ')} {show(before)} to {show(after) or absent}"


def _match(
    base: store.Results, new: store.Results, accept: Collection[str]
) -> tuple[list[Pair], Counter[str], list[str]]:
    """The like pairs, the reasons why other cells have none, and notes on what was accepted."""
    before, after = _by_cell(base), _by_cell(new)
    added = {cell: record for cell, record in after.items() if cell not in before}
    edited = {_without_digests(cell): record for cell, record in added.items()}
    pairs, obstacles, accepted = [], Counter[str](), list[str]()
    for cell, old in before.items():
        other = after.get(cell) or edited.get(_without_digests(cell))
        if other is None:
            obstacles[_why_absent(old, list(added))] += 1
            continue
        added.pop(replace(other.cell, repeats=1), None)
        hardware, software = (
            _differences(*sides)
            for sides in zip(_environment(base, old), _environment(new, other), strict=True)
        )
        changed = {"model": _differences(cell.inputs, other.cell.inputs), "packages": software}
        refused = [
            f"The {kind} changed: {text}. Add --accept-{kind} to compare all the same"
            for kind, text in changed.items()
            if text and kind not in accept
        ]
        if hardware:
            obstacles[f"The environment differs: {hardware}"] += 1
        elif refused:
            obstacles[". ".join(refused)] += 1
        else:
            pairs.append((old, other))
            accepted += [f"The {kind} changed: {text}." for kind, text in changed.items() if text]
    notes = list(dict.fromkeys(accepted))
    if added:
        notes.append(f"{len(added)} cells are only in the new run.")
    return pairs, obstacles, notes


def _change(
    pair: Pair, names: Sequence[str], time: Estimate | None, notable: float, limit: float
) -> Change:
    old, new = pair
    name = f"{about(old, names)}{' (synthetic)' if old.synthetic else ''}: {old.label}"
    if not (old.ok and new.ok):
        statuses = f"status {old.status} to {new.status}"
        return Change(old.cell, name, None, None, (statuses,) if old.ok else (), statuses)
    regressions = list(worse_figures(old, new))
    if time is None:
        remark = "time not judged"
    elif _slower(new, old, time, limit):
        remark = "slower"
        regressions.append("time")
    elif _slower(old, new, time.converted(lambda x: 1 / max(x, 1e-300)), limit):
        remark = "faster"
    else:
        remark = NOISY if time.value > notable else "no regression"
    if new.gradient_error == NOT_CHECKED and remark != NOISY:
        remark += f"; gradient {NOT_CHECKED}"
    memory = None
    if all(usable(record, "peak_memory_bytes") for record in pair):
        memory = ratio([(new, old)], "peak_memory_bytes").value
    return Change(old.cell, name, time, memory, tuple(regressions), remark)


def _slower(one: Record, other: Record, time: Estimate, limit: float) -> bool:
    """By the interval or, as few rounds give a wide one or none, by a gap that luck cannot make."""
    gap = min(one.rounds("total").values()) / max(other.rounds("total").values())
    return gap > max(ONE_PROCESS_FACTOR, limit) or bool(time.interval and time.interval[0] > limit)


def _by_cell(results: store.Results) -> dict[Cell, Record]:
    """More repeats measure the same thing, so they do not make it another cell."""
    records = (r for listed in load(results).values() for r in listed if r.status != "missing")
    return {replace(r.cell, repeats=1): r for r in sorted(records, key=lambda r: r.cell.repeats)}


def _without_digests(cell: Cell) -> Cell:
    """The cell, whatever its files hold."""
    return replace(cell, inputs={k: v.rpartition("@")[0] or v for k, v in cell.inputs.items()})


def _environment(results: store.Results, record: Record) -> tuple[dict[str, Any], dict[str, Any]]:
    """The hardware, and the software."""
    entry = dict(results.environments.get(str(record.result.environment), {}))
    software = {name: entry.pop(name, None) for name in ("python", "blas")}
    software |= (entry.pop("packages", None) or {}) | (record.result.packages or {})
    for name in UNDER_TEST:
        entry.pop(name, None)
        software.pop(name, None)
    return entry, software


def _why_absent(old: Record, added: Sequence[Cell]) -> str:
    def method(cell: Cell) -> tuple[str | None, ...]:
        return cell.problem, cell.setting, cell.method, cell.solver, cell.mode, cell.backward

    base = asdict(replace(old.cell, repeats=1))
    candidates = group(added, method).get(method(old.cell), [])
    if unlike := min((_differences(base, asdict(c)) for c in candidates), key=len, default=""):
        return f"The settings differ: {unlike}"
    return f"The new run has no row for some methods on {old.workload}"


def _differences(base: dict[str, Any], new: dict[str, Any]) -> str:
    return "; ".join(
        f"{key} was {base.get(key, 'absent')} and is now {new.get(key, 'absent')}"
        for key in {**base, **new}
        if base.get(key) != new.get(key)
    )
