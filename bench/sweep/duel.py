"""Rounds without a results folder, for whoever decides as it goes how many it needs."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import asdict, replace

from bench.sweep.merging import joined
from bench.sweep.plan import MEASURED
from bench.sweep.rounds import Seat, play
from reports.cell import Row
from reports.statistics.ratios import Estimate, ratio
from reports.statistics.records import Record

__all__ = ["Duel"]


class Duel:
    """Two or more seats that take turns. Each round times each job's `repeats`."""

    def __init__(self, seats: Sequence[Seat]) -> None:
        self.seats, self.rounds = seats, 0
        # Each seat's rounds so far, as one row, or else the failure that ended it.
        self.rows: list[Row] = [{} for _ in seats]

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row and row["status"] not in MEASURED]

    def play(self, rounds: int = 1) -> Duel:
        """Add rounds, unless a seat has failed."""
        for _ in range(rounds):
            if self.failures:
                break
            turn = uuid.uuid4().hex[:12]
            seats = [(runner, replace(job, round=self.rounds)) for runner, job in self.seats]
            for index, outcome in play(seats):
                row = outcome.figures | asdict(seats[index][1].cell)
                row |= {"status": outcome.status, "reason": outcome.reason}
                if outcome.status in MEASURED:
                    row = joined(self.rows[index] or None, row, turn)
                self.rows[index] = row
            self.rounds += 1
        return self

    def ratio(
        self, top: int = 0, bottom: int = 1, metric: str = "total", confidence: float = 0.95
    ) -> Estimate:
        """One seat's figure over another's. Both must have been measured."""
        pair = Record.of(self.rows[top]), Record.of(self.rows[bottom])
        return ratio([pair], metric, confidence=confidence)
