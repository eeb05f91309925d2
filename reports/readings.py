"""The figure that a claim's evidence gives, and the verdicts that this figure allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from reports.evidence import TIMES, Evidence, Spec, cosines
from reports.ratios import ONE_PROCESS_FACTOR, Estimate, ratio
from reports.records import Record, group
from reports.tables import show
from reports.verdicts import KINDS, Kind, possible

__all__ = ["Reading", "read"]

# Memory varies far less between processes than time does.
ONE_PROCESS_MEMORY_FACTOR = 1.1
# A test loss is the same within this share of fine-tuning's gain, and differs beyond twice it.
SHARE_OF_GAIN = 0.25


@dataclass(frozen=True)
class Reading:
    measured: Estimate
    # The figure with the digits that it supports, and its unit.
    text: str
    verdicts: tuple[str, ...]
    note: str = ""
    # Whether some cell ran in a single process, which leaves a ratio without an interval.
    once: bool = False


def read(spec: Spec, used: Sequence[Evidence]) -> Reading:
    kind = KINDS[spec["kind"]]
    kind = replace(kind, tolerance=spec.get("tolerance", kind.tolerance))
    figures = spec["paper"] if isinstance(spec["paper"], list) else [spec["paper"]]
    paper = figures[0], figures[-1]
    if spec["kind"] == "difference":
        return _same_loss(kind, paper, *used[0])
    if spec["kind"] == "failures":
        count = Estimate(float(sum(not record.ok for (record,) in used)))
        return Reading(count, show(count.value), possible(kind, count, paper))
    if spec["kind"] == "cosine":
        ours = [cosine for (record,) in used for cosine in cosines(spec, record)]
        lowest = Estimate(min(ours), span=(min(ours), max(ours)) if ours[1:] else None)
        exact = [cosine for (record,) in used for cosine in cosines(spec, record, exact=True)]
        note = f"Against the exact gradient: {show(min(exact))}." if exact else ""
        return Reading(lowest, show(lowest.value), possible(kind, lowest, paper), note)
    judged = _RATIOS.get(spec["kind"], _least_gain)(used, spec["metric"]).converted(kind.of_ratio)
    once = any(len(r.rounds(spec["metric"])) < 2 for evidence in used for r in evidence)
    measured = replace(judged, interval=None) if once else judged
    return Reading(measured, measured.text(kind.unit), possible(kind, judged, paper), once=once)


def _ratio(pairs: Sequence[Evidence], metric: str, among: int = 1) -> Estimate:
    """The ratio, with the allowance for a single process in place of a missing interval.

    A ratio that is picked from `among` several gets a wider interval, by Bonferroni's rule.
    """
    found = ratio([(top, bottom) for top, bottom in pairs], metric, 1 - 0.05 / among)
    factor = ONE_PROCESS_FACTOR if metric in TIMES else ONE_PROCESS_MEMORY_FACTOR
    return replace(found, interval=found.interval or (found.value / factor, found.value * factor))


def _extreme(pick: Callable[[Iterable[float]], float], estimates: Sequence[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    lows, highs = zip(*(e.interval for e in estimates if e.interval), strict=True)
    return Estimate(pick(e.value for e in estimates), (pick(lows), pick(highs)))


def _least_gain(used: Sequence[Evidence], metric: str) -> Estimate:
    """The gain over the baseline or, where a claim has several modes as baselines, the least."""
    rivals = group(used, lambda pair: pair[0].cell.mode).values()
    return _extreme(min, [_ratio(pairs, metric, len(rivals)) for pairs in rivals])


def _least_worst_loss(used: Sequence[Evidence], metric: str) -> Estimate:
    """For each mode, its worst loss to another on any problem. Above 1, none always wins."""
    losses = [
        _extreme(max, [_ratio([pair], metric, len(pairs)) for pair in pairs])
        for pairs in group(used, lambda pair: pair[0].cell.mode).values()
    ]
    return _extreme(min, losses)


def _spread(used: Sequence[Evidence], metric: str) -> Estimate:
    """The largest gain on any problem over the smallest."""
    gains = [_ratio([pair], metric, len(used)) for pair in used]
    most, least = _extreme(max, gains), _extreme(min, gains)
    assert most.interval and least.interval
    with np.errstate(divide="ignore"):
        low, high = np.divide(most.interval, least.interval[::-1]).tolist()
    # One problem cannot show that the gain is the same on all.
    return Estimate(most.value / least.value, (max(low, 1.0), high if gains[1:] else math.inf))


_RATIOS = {"no winner": _least_worst_loss, "spread": _spread}


def _same_loss(kind: Kind, paper: tuple[float, float], baseline: Record, ours: Record) -> Reading:
    """A layer that learns nothing ends where it began, so the gain sets the scale."""
    theirs, own = baseline.row.test_loss, ours.row.test_loss
    assert theirs and own
    difference = Estimate(100 * abs(own - theirs) / theirs)
    text = difference.text(kind.unit)
    gain = _clear_gain(baseline, ours)
    if gain is None:
        verdicts = possible(kind, difference, paper)
        if verdicts != ("contradicted",):
            verdicts = ("contradicted", *verdicts)
        note = "Fine-tuning gained nothing clear, so a layer that learns nothing could match it."
        return Reading(difference, text, verdicts, note)
    percent = 100 * gain / theirs
    kind = replace(kind, pivot=min(kind.pivot, 2 * SHARE_OF_GAIN * percent))
    verdicts = possible(kind, difference, (0, min(paper[1], SHARE_OF_GAIN * percent)))
    share = Estimate(100 * difference.value / percent).text("%")
    note = f"That is {share} of what fine-tuning gained, which is {Estimate(percent).text('%')}."
    return Reading(difference, text, verdicts, note)


def _clear_gain(baseline: Record, ours: Record) -> float | None:
    """What the baseline's fine-tuning took off the test loss, if that is more than noise."""
    row = baseline.row
    if row.initial_test_loss is None or row.test_loss is None:
        return None
    # Both methods start from the same weights, so they differ there only by their solvers' noise.
    noise = 10 * abs((ours.row.initial_test_loss or row.initial_test_loss) - row.initial_test_loss)
    if row.initial_test_losses and row.test_losses:
        days = np.subtract(row.initial_test_losses, row.test_losses)
        if days.size < 2:
            return None
        noise = max(noise, stdtrit(days.size - 1, 0.975) * days.std(ddof=1) / math.sqrt(days.size))
    gain = row.initial_test_loss - row.test_loss
    return gain if gain > noise else None
