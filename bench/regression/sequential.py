"""Rounds for every cell, until each has a verdict or the time is up."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from bench.regression import rule
from bench.regression.verdict import Terms, Verdict, by_figures, by_status
from bench.regression.versions import Side
from bench.sweep.duel import Duel
from bench.sweep.job import NO_SPACE, Job
from reports.cell import Cell, Row
from reports.statistics.records import Record

__all__ = ["SECONDS_A_CELL", "Contest", "decide"]

SECONDS_A_CELL = 60
# With their untimed base batches, calls that add up to this cost as much as a fresh process does.
_TIMED_S = 0.15
_FEWEST_REPEATS, _MOST_REPEATS = 3, 15


class Contest:
    """One cell on the base side and on the new one. `repeats` are those of each round."""

    def __init__(
        self, cell: Cell, sides: Sequence[Side], paths: Mapping[str, Path], repeats: int | None
    ) -> None:
        self.cell, self._sides, self._repeats = cell, sides, repeats
        self._jobs = [side.job(cell, paths) for side in sides]
        self.verdict: Verdict | None = None
        seats = zip(sides, self._jobs, strict=True)
        self._duel = Duel([(side.runner, job) for side, job in seats if isinstance(job, Job)])
        self.rows: list[Row] = [{}, {}]

    @property
    def rounds(self) -> int:
        return self._duel.rounds

    def play(self) -> None:
        """Add a round. A side that can run is measured even if the other cannot."""
        repeats = self._repeats or self._fitting_repeats()
        self._duel.seats = [(each, replace(job, repeats=repeats)) for each, job in self._duel.seats]
        measured = iter(self._duel.play().rows if self._duel.seats else ())
        for index, (side, job) in enumerate(zip(self._sides, self._jobs, strict=True)):
            if isinstance(job, Job):
                row = next(measured)
            else:
                row = asdict(self.cell) | {"status": job.status, "reason": job.reason}
            if row["status"] == NO_SPACE:
                raise OSError(row["reason"])
            self.rows[index] = row | {"reason": row["reason"] and side.shorten(row["reason"])}

    def look(self, terms: Terms, cells: int, *, last: bool = False) -> None:
        """Set the verdict, if the rounds so far give one."""
        if not self.rows[0]:
            self.verdict = Verdict("undecided", "the time was up before its first round")
        elif any(row["status"] != "ok" for row in self.rows):
            self.verdict = by_status(self.rows, [side.name for side in self._sides], terms)
        elif last or rule.is_look(self.rounds):
            base, new = map(Record.of, self.rows)
            verdict = by_figures(base, new, terms, rule.confidence(self.rounds, cells))
            self.verdict = verdict if last or verdict.outcome != "undecided" else None

    def _fitting_repeats(self) -> int:
        seconds = Record.of(self.rows[0]).value("total") if self.rounds else None
        return max(_FEWEST_REPEATS, min(_MOST_REPEATS, round(_TIMED_S / seconds) if seconds else 0))


def decide(contests: Sequence[Contest], terms: Terms, seconds: float) -> None:
    """Give every contest its verdict. The undecided ones share the time, round by round."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and (
        open_ := [each for each in contests if each.verdict is None]
    ):
        contest = min(open_, key=lambda each: each.rounds)
        contest.play()
        contest.look(terms, len(contests))
    for contest in contests:
        if contest.verdict is None:
            contest.look(terms, len(contests), last=True)
