"""What a sweep shows in the terminal. Users' text is never read as markup."""

from __future__ import annotations

import json
import math
import time
from collections import defaultdict
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Column

from bench import methods
from bench.sweep.estimate import days_solved
from reports.cell import Cell, Row

if TYPE_CHECKING:
    import pandas as pd

    from bench.sweep.job import Job
    from bench.sweep.ledger import Ledger

_LOG_EVERY_S = 30.0


def plain(text: object) -> str:
    """With control characters, which could steer the terminal, turned into spaces."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def label(cell: Cell) -> str:
    solver = cell.solver if methods.find(cell.method).solvers else None
    parts = [cell.setting, cell.problem, cell.method, solver, cell.mode, cell.backward]
    parts += [cell.loss, f"eps={cell.regularization_eps:g}" if cell.regularization_eps else None]
    parts.append("replay" if cell.replay_days else None)
    parts.append(json.dumps(cell.options) if cell.options else None)
    return plain(" ".join(part for part in parts if part))


def table(summary: pd.DataFrame) -> str:
    """Each problem heads its rows, as a column of them would not fit in a terminal."""
    problems = summary["problem"] if "problem" in summary else [""] * len(summary)
    rest = summary.drop(columns="problem", errors="ignore")
    lines = [[plain(value) for value in row] for row in (rest.columns, *rest.to_numpy())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    header, *rows = ("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    sections = defaultdict(list)
    for problem, row in zip(problems, rows, strict=True):
        sections[plain(problem)].append(row)
    body = (line for problem, own in sections.items() for line in (problem, *own) if line)
    return "\n".join([header, *body])


class Bar:
    """A progress bar with the time remaining, or an occasional line where the output is a file."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._done, self._logged = ledger, 0, time.monotonic()
        ledger.finished = self._finished
        self._remaining = TimeRemainingColumn()
        shown = Console(stderr=True, markup=False, emoji=False, highlight=False)
        rest_of_line = Column(ratio=1, no_wrap=True)
        self.progress = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.fields[count]}"),
            TimeElapsedColumn(),
            self._remaining,
            TextColumn("left  {task.description}", markup=False, table_column=rest_of_line),
            console=shown,
            expand=True,
            disable=not shown.is_terminal,
            # Drawing competes with the cell for its cores.
            refresh_per_second=1,
            speed_estimate_period=math.inf,
            transient=True,
        )
        self._task = self.progress.add_task("", total=self._work_left(), count=self._count())

    def say(self, text: str) -> None:
        self.progress.console.print(plain(text), soft_wrap=True)

    def started(self, job: Job, *others: Job) -> None:
        text = f"{plain(job.cell.problem)}, {len(others) + 1} cells" if others else label(job.cell)
        self.progress.update(self._task, description=f"{text}, round {job.round + 1}")

    def advance(self) -> None:
        (task,) = self.progress.tasks
        left = self._work_left()
        self.progress.advance(self._task, max(0, (task.remaining or 0) - left))
        # Set in place, since `update` would forget the speed so far.
        task.total, task.fields["count"] = task.completed + left, self._count()
        if not self.progress.console.is_terminal and time.monotonic() > self._logged + _LOG_EVERY_S:
            self._logged = time.monotonic()
            self.say(f"{self._count()} cells, {self._remaining.render(task)} left")

    def _finished(self, cell: Cell, row: Row) -> None:
        self._done += 1
        if row["status"] not in ("ok", "skipped"):
            self.say(f"{row['status']}: {label(cell)}: {row['reason']}")
        elif row["status"] == "skipped" and cell.problem in self._ledger.request.test_set:
            self.say(f"skipped: {label(cell)}: {row['reason']}")

    def _count(self) -> str:
        return f"{self._done}/{self._done + len(self._ledger.pending)}"

    def _work_left(self) -> int:
        """A day of training counts for as much as a round of any other cell."""
        ledger = self._ledger
        return sum(
            ledger.rounds_left(cell) * (days_solved(cell) if cell.setting else 1)
            for cell in ledger.pending
        )
