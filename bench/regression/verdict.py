"""What one cell's rows on both sides say about status, accuracy, iterations, memory and time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from bench.regression import rule
from bench.regression.versions import ABSENT
from bench.resources import RESOLUTION_BYTES
from bench.sweep.job import BAD_INPUT
from reports.cell import Row
from reports.comparison import worse_figures
from reports.render.tables import MIB, show
from reports.statistics.ratios import Estimate, ratio, ratio_of_rounds
from reports.statistics.records import Record

__all__ = ["Terms", "Verdict", "by_figures", "by_status"]

# Iterations have no noise, but a change in rounding alone can add a few.
_MORE_ITERATIONS, _FEWEST_MORE_ITERATIONS = 0.1, 1.0
_MEMORY = "peak_memory_bytes"


@dataclass(frozen=True)
class Terms:
    min_effect: float = rule.MIN_EFFECT
    # What the user says is meant to get worse. It is reported, and does not fail the gate.
    accept: Collection[str] = ()


@dataclass(frozen=True)
class Verdict:
    outcome: Literal["passed", "regression", "undecided"]
    text: str
    # The new side's time over the base's.
    time: Estimate | None = None


def by_status(rows: Sequence[Row], names: Sequence[str], terms: Terms) -> Verdict:
    """For a cell without an accepted answer on one side or both."""
    base, new = (row["status"] for row in rows)
    causes = [
        f"{row['status'].replace(BAD_INPUT, 'broken').replace('_', ' ')} in {name}: "
        + str(row["reason"]).rstrip(".")
        for row, name in zip(rows, names, strict=True)
        if row["status"] != "ok"
    ]
    text = "; ".join(causes)
    if base == "ok" and new != ABSENT:
        return Verdict("regression", text)
    if new != "ok":
        return Verdict("undecided", text)
    if "new" in terms.accept:
        return Verdict("passed", f"accepted as new, and its answers are right ({text})")
    advice = "Its answers are right now, but there is nothing to compare: --accept new passes it"
    return Verdict("undecided", f"{text}. {advice}")


def by_figures(base: Record, new: Record, terms: Terms, confidence: float) -> Verdict:
    """For a cell whose answers are right on both sides."""
    time = ratio([(new, base)], "total", confidence)
    enough = new.round_count >= rule.FIRST_LOOK
    worse: list[tuple[str, str]] = []
    unsettled: list[tuple[str, str]] = []

    speed = rule.judge_time(time, terms.min_effect) if enough else None
    if speed == "slower":
        worse.append(("time", f"{time.value - 1:.0%} slower"))
    elif speed is None:
        unsettled.append(("time", f"a slow-down of {terms.min_effect * 100:g}% is not ruled out"))

    for figure in worse_figures(base, new):
        if not figure.startswith(_MEMORY.replace("_", " ")):
            worse.append(("accuracy", figure))
            continue
        before, after = (show((each.value(_MEMORY) or 0.0) / MIB) for each in (base, new))
        beyond_noise = enough and _holds_more(base, new, confidence)
        (worse if beyond_noise else unsettled).append(("memory", f"memory {before} to {after} MiB"))

    if (was := base.result.iterations) is not None and (now := new.result.iterations) is not None:
        room = max(max(_MORE_ITERATIONS, terms.min_effect) * was, _FEWEST_MORE_ITERATIONS)
        if now > was + room:
            worse.append(("iterations", f"iterations {show(was)} to {show(now)}"))

    accepted = [f"accepted: {text}" for kind, text in worse if kind in terms.accept]
    if refused := [text for kind, text in worse if kind not in terms.accept]:
        return Verdict("regression", "; ".join(refused + accepted), time)
    # Even a slow-down that is accepted gets its first look, so that its size is on record.
    if open_ := [text for kind, text in unsettled if kind not in terms.accept or not enough]:
        return Verdict("undecided", "; ".join(open_ + accepted), time)
    accepted += [f"accepted: {text}" for _, text in unsettled]
    faster = time.interval and time.interval[1] < 1 / (1 + terms.min_effect / 2)
    return Verdict("passed", "; ".join(accepted) or ("faster" if faster else "no regression"), time)


def _holds_more(base: Record, new: Record, confidence: float) -> bool:
    top, bottom = (
        {turn: max(peak, RESOLUTION_BYTES) for turn, peak in each.rounds(_MEMORY).items()}
        for each in (new, base)
    )
    interval = ratio_of_rounds([(top, bottom)], confidence).interval
    return bool(interval and interval[0] > 1)
