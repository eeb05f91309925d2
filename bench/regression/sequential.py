"""A sequential test: add rounds to a cell, and stop at the first interim analysis that decides it.

Each analysis of each cell spends a part of one fixed chance of error, and the parts add up to no
more than that chance. Stopping early therefore does not make false alarms more likely.
"""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bench.regression.versions import Version
from bench.running import run_rounds
from reports.cell import Cell
from reports.comparison.judge import (
    ALPHA,
    FEWEST_ROUNDS,
    PairedRule,
    Regression,
    Verdict,
    judge,
    judge_alone,
)
from reports.result import Result
from reports.statistics.records import Record

# After 4, 6, 8, 12, 16, 24... rounds. They are even, so each version has gone first equally often.
ANALYSES = [rounds << k for k in range(32) for rounds in (FEWEST_ROUNDS, FEWEST_ROUNDS * 3 // 2)]
# Analysis k spends SPREAD / ((k + SPREAD)(k + SPREAD + 1)) of alpha, which sums to 1 over all k.
_SPREAD = 5
# With their untimed base batches, calls that add up to this cost as much as a fresh process does.
_TIMED_S = 0.15
_FEWEST_REPEATS, _MOST_REPEATS = 3, 15


def confidence(rounds: int, cells: int) -> float:
    """The confidence level of an interim analysis (alpha spending, Bonferroni over cells).

    When time is up between two analyses, the last one is made at the level of the next.
    """
    k = sum(planned < rounds for planned in ANALYSES)
    return 1 - ALPHA / cells * _SPREAD / ((k + _SPREAD) * (k + _SPREAD + 1))


class SequentialTest:
    """One cell in the base version and the new one. `repeats` are those of each round."""

    def __init__(
        self, cell: Cell, both: Sequence[Version], paths: Mapping[str, Path], repeats: int | None
    ) -> None:
        self.cell, self.rounds = cell, 0
        self.series = [version.series(cell, paths) for version in both]
        self.verdict = Verdict([Regression("status", "the time was up before it ran", False)])
        self.is_decided = False
        self._versions, self._repeats, self._lacking = both, repeats, both[0].lacks(cell, paths)
        self._rounds = run_rounds(self.series)

    def add_round(self) -> None:
        """A version that can run is measured even if the other cannot."""
        base = self.series[0].result
        seconds = base and Record.of(base).value("total")
        fitting = min(_MOST_REPEATS, round(_TIMED_S / seconds) if seconds else 0)
        for each in self.series:
            each.job = replace(each.job, repeats=self._repeats or max(_FEWEST_REPEATS, fitting))
        if due := next(self._rounds, None):
            due.results()
        self.rounds += 1

    def evaluate(self, rule: PairedRule, accept: Collection[str]) -> None:
        """Update the verdict. It is final if a version failed, or if an analysis is due and ends
        with no doubt that more rounds could remove.
        """
        base, new = (each.result for each in self.series)
        assert base and new
        if not (base.ok and new.ok):
            self.verdict, self.is_decided = self._by_status(base, new, accept), True
            return
        self.verdict = judge(Record.of(base), Record.of(new), rule, accept)
        noisy = any(each.kind in ("time", "memory") for each in self.verdict.refused)
        is_open = noisy and self.verdict.outcome == "undecided"
        self.is_decided = self.rounds in ANALYSES and not is_open

    def _by_status(self, base: Result, new: Result, accept: Collection[str]) -> Verdict:
        causes = [
            f"{'broken' if series.bad_input else result.status.replace('_', ' ')} in "
            f"{version.name}: {result.reason}".replace(f"{version.tree}/", "").rstrip(".")
            for result, series, version in zip(
                (base, new), self.series, self._versions, strict=True
            )
            if not result.ok
        ]
        if self._lacking and not base.ok:
            causes[0] = f"absent in {self._versions[0].name}: it has no {self._lacking}"
        if not new.ok:
            return Verdict([Regression("status", "; ".join(causes), certain=base.ok)])
        # An error in the base may be a fault of its copy, so it does not pass for a new cell.
        is_broken = base.status == "failed" and not self._lacking
        cause = Regression("broken" if is_broken else "new", causes[0], certain=False)
        return judge_alone(Record.of(new), cause, accept)


def decide(
    tests: Sequence[SequentialTest], min_effect: float, accept: Collection[str], seconds: float
) -> None:
    """Give every test its verdict. The undecided ones share the time, round by round."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and (due := [t for t in tests if not t.is_decided]):
        test = min(due, key=lambda each: each.rounds)
        test.add_round()
        test.evaluate(PairedRule(min_effect, confidence(test.rounds, len(tests))), accept)
