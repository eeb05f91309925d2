"""What a sweep shows while it runs. Users' text is never read as markup."""

from __future__ import annotations

import math
import time

from rich import progress
from rich.console import Console
from rich.table import Column

from bench.display import label, plain
from bench.running import Round
from bench.sweep.schedule import Schedule
from bench.tasks import task_of
from reports.result import Result

_LOG_EVERY_S = 30.0


class Progress:
    """A bar with the time remaining, or an occasional line where the output is a file."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._done, self._logged = schedule, 0, time.monotonic()
        self._remaining = progress.TimeRemainingColumn()
        shown = Console(stderr=True, markup=False, emoji=False, highlight=False)
        rest_of_line = Column(ratio=1, no_wrap=True)
        self.bar = progress.Progress(
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[count]}"),
            progress.TimeElapsedColumn(),
            self._remaining,
            progress.TextColumn(
                "left  {task.description}", markup=False, table_column=rest_of_line
            ),
            console=shown,
            expand=True,
            disable=not shown.is_terminal,
            # Drawing competes with the cell for its cores.
            refresh_per_second=1,
            speed_estimate_period=math.inf,
            transient=True,
        )
        self._task = self.bar.add_task("", total=self._work_left(), count=self._count())

    def say(self, text: str) -> None:
        self.bar.console.print(plain(text), soft_wrap=True)

    def describe(self, text: str) -> None:
        self.bar.update(self._task, description=plain(text), count=self._count())

    def starting(self, round: Round) -> Round:
        job, *others = round.jobs
        text = f"{job.cell.problem}, {len(round.jobs)} cells" if others else label(job.cell)
        self.describe(f"{text}, round {job.round + 1}")
        return round

    def advance(self) -> None:
        (task,) = self.bar.tasks
        left = self._work_left()
        self.bar.advance(self._task, max(0, (task.remaining or 0) - left))
        # Set in place, since `update` would forget the speed so far.
        task.total = task.completed + left
        if not self.bar.console.is_terminal and time.monotonic() > self._logged + _LOG_EVERY_S:
            self._logged = time.monotonic()
            self.say(f"{self._count()} cells, {self._remaining.render(task)} left")

    def finished(self, result: Result) -> None:
        self._done += 1
        plan = self._schedule.plan
        # These are expected, and the summary at the end counts them.
        expected = {"skipped": result.cell.problem not in plan.test_set, "unsolved": plan.profile}
        if not result.ok and not expected.get(result.status):
            self.say(f"{result.status}: {label(result.cell)}: {result.reason}")

    def _count(self) -> str:
        return f"{self._done}/{self._done + len(self._schedule.pending)}"

    def _work_left(self) -> float:
        pending = self._schedule.pending.items()
        return sum(series.rounds_left * task_of(cell).work for cell, series in pending)
