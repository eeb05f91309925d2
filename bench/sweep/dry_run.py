"""`--dry-run`: what a sweep would measure, and how long that would take, going by like results."""

from __future__ import annotations

import contextlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from datetime import timedelta
from pathlib import Path
from statistics import median

from bench.cells import problem_inputs
from bench.display import label, plain
from bench.environment import ROOT
from bench.sweep.schedule import Schedule
from bench.tasks import task_of
from reports import store
from reports.cell import Cell
from reports.result import Result

# Starting a process, building its problem, warming up and checking the answer.
_PROCESS_S = 0.25


def dry_run(schedule: Schedule) -> None:
    """List the cells and what has become of each. Nothing is run or written."""
    states: dict[Cell, str] = {c: result.status for c, result in schedule.writer.results.items()}
    states |= {c: "to skip" if task_of(c).skip_reason() else "to run" for c in schedule.pending}
    for name, cells in schedule.plan.experiments.items():
        print(f"{name}: {len(cells)} cells")
        for cell in cells:
            sizes = {"size": cell.size, "hours": cell.hours, "days": cell.days, **cell.inputs}
            shown = " ".join(f"{k}={v}" for k, v in (sizes | {"batch": cell.batch}).items() if v)
            print(f"  {states[cell]:<13} {label(cell)}  {plain(shown)}")
    if due := [cell for cell in schedule.pending if states[cell] == "to run"]:
        print(_estimate(schedule, due))
    total, counts = len(schedule.plan.cells), Counter(states.values())
    run, skip = counts["to run"], counts["to skip"]
    print(f"{total} distinct cells: {total - run - skip} done, {run} to run, {skip} to skip.")


def _estimate(schedule: Schedule, cells: list[Cell]) -> str:
    """A sentence on the time of the rounds that these cells still need."""
    known: dict[Hashable, list[Result]] = defaultdict(list)
    for result in _earlier_results(schedule.writer.folder.absolute()):
        if result.measured or result.status == "timeout":
            for likeness in _likenesses(result.cell):
                known[likeness].append(result)
    seconds, unknown, limit = 0.0, 0, schedule.plan.limits.seconds
    for cell in cells:
        like = next((known[key] for key in _likenesses(cell) if key in known), [])
        unknown += not like
        series, task = schedule.pending[cell], task_of(cell)
        repeats = series.next_job().repeats or 1
        times = [task.round_seconds(r, repeats) if r.measured else r.timeout_s or 0 for r in like]
        each = median(times or [0.0])
        seconds += limit if each > limit else (_PROCESS_S + each) * series.rounds_left
    time = timedelta(seconds=round(seconds))
    if unknown:
        return (
            f"Estimated time: at least {time}. The solving is not counted for {unknown} of the "
            "cells, because no earlier results here are like them."
        )
    return f"Estimated time: about {time}, going by earlier results, without the exact references."


def _earlier_results(folder: Path) -> Iterator[Result]:
    """Of this folder, those beside it, and a clone's stored runs."""
    for home in dict.fromkeys([folder.parent, ROOT / "reference"]):
        for path in home.glob(f"*/{store.ROWS}"):
            with contextlib.suppress(store.ResultsError):
                yield from store.read(path.parent).by_cell.values()


def _likenesses(cell: Cell) -> list[Hashable]:
    """From the closest to the loosest."""
    family = cell.size or cell.hours or cell.problem
    scale = type(task_of(cell)), family, str(problem_inputs(cell)), cell.method
    variant = cell.solver, cell.backward
    return [
        (scale, cell.problem, variant, cell.mode, cell.loss, cell.regularization_eps),
        (scale, cell.problem, variant),
        (scale, variant),
        (scale,),
    ]
