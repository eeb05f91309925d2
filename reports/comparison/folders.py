"""`compare`: pair the like cells of two results folders, and judge each pair."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from reports import store
from reports.cell import Cell
from reports.comparison.judge import ALPHA, NOISY, UnpairedRule, judge
from reports.comparison.summary import Comparison, cell_names
from reports.statistics.records import Record, group, load

# A shared machine has spells in which all work takes half as long again. One spell can cover
# every round of a run, so the run's own interval cannot see it.
DRIFT = 0.5
_ACCEPTABLE = ("model", "packages", "unchecked")
# The code is the thing under test, so it may differ.
_UNDER_TEST = ("commit", "user_commit", "code", "diffapqp-bench")

Pair = tuple[Record, Record]


def compare(
    base_dir: Path | str,
    new_dir: Path | str,
    min_effect: float = 0.1,
    *,
    accept: Collection[str] = (),
    drift: float = DRIFT,
) -> Comparison:
    """Compare two results folders. `reports.compare`, which calls this, documents it."""
    if unknown := set(accept) - set(_ACCEPTABLE):
        raise ValueError(f"accept takes a list from {_ACCEPTABLE}, which lacks {sorted(unknown)}")
    try:
        base, new = store.read(base_dir), store.read(new_dir)
    except store.ResultsError as error:
        return Comparison(obstacles=[str(error)])
    matched, unlike, notes = _match(base, new, accept)
    cells = len(matched) + unlike.total()
    obstacles = [f"{text} ({count} of {cells} cells)." for text, count in unlike.items()]
    pairs = [pair for pair in matched if pair[0].ok]
    if len(pairs) < len(matched):
        notes.append(f"{len(matched) - len(pairs)} cells were not ok in the base: not compared.")
    if not pairs:
        return Comparison([], notes, obstacles or ["The base run has no answer to compare with."])

    # Bonferroni's correction makes the intervals of all cells hold together.
    rule = UnpairedRule(min_effect, 1 - ALPHA / len(pairs), drift)
    verdicts = [judge(*pair, rule, accept) for pair in pairs]
    kinds = {each.kind for verdict in verdicts for each in verdict.refused if not each.certain}
    notes.append(
        f"The intervals of all cells hold together at {1 - ALPHA:.0%}. Time has regressed where "
        f"the whole interval is above {1 + max(min_effect, drift):g}, or it is far above in every "
        "round. A cell that ran in one process has no interval: use --rounds."
    )
    if "time" in kinds or any(verdict.remark == NOISY for verdict in verdicts):
        notes.append(
            "Some cells look slower, but separate runs cannot tell that from noise. "
            "`diffapqp-bench gate` measures both sides in turns, and can."
        )
    if "unchecked" in kinds:
        notes.append("To pass what was not checked, add --accept-unchecked.")
    names = cell_names([old for old, _ in pairs])
    return Comparison(list(zip(names, verdicts, strict=True)), notes, obstacles)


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
        machines, packages = zip(_environment(base, old), _environment(new, other), strict=True)
        # Older folders do not record the tuning variables, which is no sign that they differed.
        if not all("variables" in machine for machine in machines):
            machines[0]["variables"] = machines[1]["variables"] = None
        hardware, software = _differences(*machines), _differences(*packages)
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
    for name in _UNDER_TEST:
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
