"""Where a regression is decided, for the gate, `compare` and the budgets alike.

Each figure is held to a limit, which is either fixed (a budget) or derived from the base's figure.
Time is noisy, so it has two rules of its own: one for cells that took turns, and one for cells from
separate runs. A check that could not be made is never a pass.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from reports.render.tables import MIB, show
from reports.result import ACCURATE, NOT_CHECKED
from reports.statistics.ratios import ONE_PROCESS_FACTOR, Estimate, ratio, usable
from reports.statistics.records import Record

# The chance that noise puts any of a command's intervals off its true ratio.
ALPHA = 0.05
# Fewer paired rounds say too little about the noise between processes.
FEWEST_ROUNDS = 4
NOISY = "slower, but within the noise"
_ERRORS = ("objective_gap", "violation", "solution_error", "gradient_error")

Kind = Literal["time", "memory", "iterations", "accuracy", "unchecked", "new", "broken", "status"]


@dataclass(frozen=True)
class Regression:
    """One thing that got worse or, if it is not `certain`, that could not be ruled out."""

    kind: Kind
    text: str
    certain: bool = True
    # The name of the figure that is outside its limit, if that is the cause.
    figure: str | None = None


@dataclass(frozen=True)
class Verdict:
    """What was found for one cell. Regressions of a kind in `accept` are shown, and pass."""

    regressions: Sequence[Regression] = ()
    accept: Collection[str] = ()
    # What to say if there are none.
    remark: str = "no regression"
    # The new time over the base's, and the other figures to show, by heading.
    time: Estimate | None = None
    shown: Mapping[str, Any] = field(default_factory=dict)

    @property
    def refused(self) -> list[Regression]:
        # Whoever accepts any loss of accuracy has no use for a check of it.
        accepted = {*self.accept, *(["unchecked"] if "accuracy" in self.accept else [])}
        return [each for each in self.regressions if each.kind not in accepted]

    @property
    def outcome(self) -> Literal["regression", "undecided", "passed"]:
        if any(each.certain for each in self.refused):
            return "regression"
        return "undecided" if self.refused else "passed"


@dataclass(frozen=True)
class Limit:
    """The range that a figure must stay in."""

    kind: Kind
    min: float = -math.inf
    max: float = math.inf


@dataclass(frozen=True)
class PairedRule:
    """For cells that took turns, so that drift in the machine's speed cancels.

    A slow-down of `min_effect` or more does not pass, and one under half of it does not fail.
    Without that gap, no number of rounds could settle a change close to the line.
    """

    min_effect: float
    confidence: float

    def is_slower(self, base: Record, new: Record, time: Estimate) -> bool | None:
        """None while it could be either."""
        if time.interval is None or new.round_count < FEWEST_ROUNDS:
            return None
        low, high = time.interval
        if high < 1 + self.min_effect:
            return False
        return True if time.value >= 1 + self.min_effect and low > 1 + self.min_effect / 2 else None


@dataclass(frozen=True)
class UnpairedRule:
    """For separate runs, between which the machine's own speed may differ by the share `drift`."""

    min_effect: float
    confidence: float
    drift: float

    def is_slower(self, base: Record, new: Record, time: Estimate) -> bool | None:
        """None if it looks slower, and there are too few figures to tell."""
        limit = 1 + max(self.min_effect, self.drift)
        # Few rounds give a wide interval or none, but luck cannot make a gap this large.
        large = max(ONE_PROCESS_FACTOR, limit)
        gap = min(new.rounds("total").values()) / max(base.rounds("total").values())
        if gap > large or (time.interval and time.interval[0] > limit):
            return True
        timed_once = min(base.samples("total").size, new.samples("total").size) == 1
        return None if time.value > (1 + self.min_effect if timed_once else large) else False


def judge(
    base: Record, new: Record, rule: PairedRule | UnpairedRule, accept: Collection[str] = ()
) -> Verdict:
    """Compare two measurements of one cell. The base's status must be ok."""
    if not new.ok:
        return Verdict([Regression("status", f"status ok to {new.status}")])
    before, after = figures(base), figures(new)
    found = [
        each if each.kind != "memory" else replace(each, certain=_holds_more(base, new, rule))
        for each in over_limits(after, _limits(before, rule.min_effect), before)
    ]
    if before["gradient_error"] is None:
        found += _gradient_alone(new)
    if not (usable(base, "total") and usable(new, "total")):
        found.append(Regression("unchecked", f"time {NOT_CHECKED}", certain=False))
        return Verdict(found, accept, shown=_shown(base, new))

    time, remark = ratio([(new, base)], "total", rule.confidence), "no regression"
    if slower := rule.is_slower(base, new, time):
        found.append(Regression("time", f"{time.value - 1:.0%} slower"))
    elif slower is None:
        found.append(Regression("time", "a slow-down is not ruled out", certain=False))
    elif time.value > 1 + rule.min_effect:
        remark = NOISY
    elif rule.is_slower(new, base, ratio([(base, new)], "total", rule.confidence)):
        remark = "faster"
    return Verdict(found, accept, remark, time, _shown(base, new))


def judge_alone(new: Record, cause: Regression, accept: Collection[str]) -> Verdict:
    """Judge an ok measurement that, for the given cause, has no base to be compared with."""
    return Verdict([cause, *_gradient_alone(new)], accept, shown=_shown(new))


def figures(record: Record) -> dict[str, float | None]:
    """The figures other than time that can get worse, with None for one that is not known."""
    memory = record.value("peak_memory_bytes")
    values = {name: record.worst(name) for name in ("iterations", *_ERRORS, "test_loss")}
    # Training checks its gradients with respect to the forecasts.
    exact = (each.get("exact") for each in (record.result.gradient_similarity or {}).values())
    if errors := [each.error for each in exact if each and each.checked and each.error is not None]:
        values["gradient_error"] = max(errors)
    return {"memory_mib": None if memory is None else memory / MIB, **values}


def over_limits(
    values: Mapping[str, float | None],
    limits: Mapping[str, Limit],
    before: Mapping[str, float | None] | None = None,
) -> Iterator[Regression]:
    """Each figure that has a limit, and is outside it or unknown. `before` is for the wording."""
    for name, limit in limits.items():
        value = values.get(name)
        if value is None or not limit.min <= value <= limit.max:
            now = show(value) or NOT_CHECKED
            missed = limit.min if value is not None and value < limit.min else limit.max
            change = f"{show(before[name])} to {now}" if before else f"{now} (limit {missed:g})"
            words = name.replace("_mib", " (MiB)").replace("_", " ")
            yield Regression(limit.kind, f"{words} {change}", figure=name)


def _limits(before: Mapping[str, float | None], min_effect: float) -> dict[str, Limit]:
    """How far each figure may grow from the base's."""
    limits = {}
    for name, was in before.items():
        if was is None:
            continue
        if name == "memory_mib":
            limits[name] = Limit("memory", max=was + max(0.25 * was, 16))
        elif name == "iterations":
            # They have no noise, but a change in rounding alone can add a few.
            limits[name] = Limit("iterations", max=was + max(0.1 * was, min_effect * was, 1))
        elif name == "test_loss":
            limits[name] = Limit("accuracy", max=was + 0.01 * abs(was))
        else:
            # Three times a large error would admit any answer, such as a gradient of zero.
            limits[name] = Limit("accuracy", max=max(1e-6, min(3 * was, was + 0.1 * max(was, 1))))
    return limits


def _gradient_alone(new: Record) -> Iterator[Regression]:
    """With no error on the base's side to compare with, a gradient must be accurate."""
    if new.gradient_error == NOT_CHECKED:
        yield Regression("unchecked", f"gradient {NOT_CHECKED}", certain=False)
    elif new.gradient_error is not None:
        yield from over_limits(figures(new), {"gradient_error": Limit("accuracy", max=ACCURATE)})


def _holds_more(base: Record, new: Record, rule: PairedRule | UnpairedRule) -> bool:
    """Whether the growth in memory is more than a few unlucky processes would explain."""
    old, now = (each.samples("peak_memory_bytes") for each in (base, new))
    if not now.size or now.min() > old.max():
        return True
    if min(old.min(), now.min()) <= 0:
        return False
    interval = ratio([(new, base)], "peak_memory_bytes", rule.confidence).interval
    return bool(interval and interval[0] > 1)


def _shown(*records: Record) -> dict[str, str]:
    columns: dict[str, list[Any]] = {
        "ms": [(seconds := each.value("total")) and 1e3 * seconds for each in records],
        "MiB": [figures(each)["memory_mib"] for each in records],
        "iterations": [each.worst("iterations") for each in records],
        "gradient error": [each.gradient_error for each in records],
        "rounds": list(dict.fromkeys(each.round_count for each in records)),
    }
    return {name: " → ".join(filter(None, map(show, values))) for name, values in columns.items()}
