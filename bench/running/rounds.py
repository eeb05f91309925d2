"""The one iterator of rounds. A sweep stores what it measures, and the gate tests it as it comes.

A round is one fresh process for each cell that will be compared, taking turns call by call. A
machine's speed drifts, and the same work differs from one process to the next. Taking turns cancels
the first, and several rounds measure the second.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from bench.running.interleaving import run_interleaved
from bench.running.job import BAD_INPUT, NO_SPACE, Job, Outcome
from bench.running.merging import merge_round, rounds_in
from bench.running.runner import Runner
from bench.tasks import task_of
from reports.result import Result


@dataclass(eq=False)
class Series:
    """One cell over its rounds.

    Each round times `job.repeats` calls. Without that, the cell's repeats are shared out over
    `rounds`. Without `rounds` either, every round times them all, until the consumer stops.
    """

    job: Job
    runner: Runner
    rounds: int | None = None
    # The rounds so far, merged, or the failure that ended them.
    result: Result | None = None
    # Of the latest round: what it printed, and the message if it failed for a user's mistake.
    output: str = ""
    bad_input: str | None = None

    @property
    def done(self) -> int:
        return rounds_in(self.result)

    @property
    def rounds_left(self) -> float:
        if self.result and not self.result.measured:
            return 0
        if self.rounds is None:
            return math.inf
        # A run that is resumed with fewer rounds still owes all its repeats.
        owes = self.job.repeats is None and 0 < self._timed < self.job.cell.repeats
        return max(self.rounds - self.done, owes)

    def next_job(self) -> Job:
        repeats = self.job.repeats
        if repeats is None and self.rounds:
            owed = self.job.cell.repeats - self._timed
            repeats = max(1, math.ceil(owed / max(self.rounds_left, 1)))
        return replace(self.job, repeats=repeats, round=self.done)

    def add(self, outcome: Outcome, turn: str = "") -> None:
        """Turn a round's outcome, whatever it is, into a `Result`, and merge it with the rest.

        `turn` names the round, so that the statistics can pair the cells that took turns in it.
        Raises OSError if the disk is full, which is no fault of the cell's.
        """
        if outcome.status == NO_SPACE:
            raise OSError(outcome.reason)
        status, self.output = outcome.status, outcome.output
        if status == BAD_INPUT:
            status, self.bad_input = "failed", outcome.reason
        context = {"environment": self.job.environment, "timeout_s": self.runner.limits.seconds}
        result = task_of(self.job.cell).result(status, outcome.reason, **outcome.figures | context)
        self.result = merge_round(self.result, result, turn) if result.measured else result

    @property
    def _timed(self) -> int:
        return len(self.result.forward_s or ()) if self.result else 0


class Round:
    """Nothing is measured until `measure` or `results` is called."""

    def __init__(self, series: Sequence[Series]) -> None:
        self._all = series
        # After an interruption some may be a round ahead, and wait for the others to catch up.
        number = min(each.done for each in series if each.rounds_left)
        self.series = [each for each in series if each.rounds_left and each.done == number]
        self.jobs = [each.next_job() for each in self.series]
        # Each job's index and outcome. A cluster replaces this with what its worker sent back.
        self.outcomes: Iterable[tuple[int, Outcome]] = run_interleaved(
            [each.runner for each in self.series], self.jobs
        )

    def measure(self) -> Iterator[Series]:
        """Yield each series as soon as its process has ended."""
        turn = uuid.uuid4().hex[:12]
        for index, outcome in self.outcomes:
            self.series[index].add(outcome, turn)
            yield self.series[index]

    def results(self) -> list[Result]:
        """Measure the round, and return the result so far of every series, failed ones included."""
        list(self.measure())
        return [each.result for each in self._all if each.result]


def run_rounds(series: Sequence[Series]) -> Iterator[Round]:
    """Yield the rounds in which these series take turns, until each has failed or is complete."""
    while any(each.rounds_left for each in series):
        yield Round(series)


def measure_rounds(series: Sequence[Series]) -> list[Result]:
    """Measure every round of series that have a fixed number, and return their results."""
    return [each.results() for each in run_rounds(series)][-1]
