"""The value that a claim's evidence gives, and the one rule that turns it into a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from reports.paper.evidence import TIMES, Claim, Evidence, cosines
from reports.render.tables import show
from reports.statistics.ratios import ONE_PROCESS_FACTOR, Estimate, ratio
from reports.statistics.records import Record, group

# From the paper's opposite to beyond its value.
ZONES = ("contradicted", "weaker", "reproduced", "stronger")
VERDICTS = ("reproduced", "stronger", "weaker", "contradicted", "inconclusive", "not measured")
RULE = (
    "A verdict holds over the whole 95% interval. If the interval reaches into two verdicts, the "
    "claim is inconclusive. A speed-up is reproduced within a factor of 1.25 of the paper's, "
    "stronger or weaker beyond that, and contradicted below 1. A saving or a share must also be "
    "within about a quarter of the paper's. A figure from one process has no interval: its "
    "verdict must survive a factor of 2 in time, or 10% in memory. A cosine is reproduced within "
    "0.01 (0.1 where the paper says “about”), and contradicted on the other side of 0.9. A test "
    "loss is the same if it is within 0.2%, and within a quarter of what fine-tuning gained. "
    "Problems smaller than the paper's show a direction, and get no verdict."
)
# Memory varies far less between processes than time does.
ONE_PROCESS_MEMORY_FACTOR = 1.1
# A test loss is the same within this share of fine-tuning's gain, and differs beyond twice it.
SHARE_OF_GAIN = 0.25


@dataclass(frozen=True)
class Kind:
    """A kind of claim, and the scale on which it is judged."""

    unit: str
    # From the claim's unit to the scale of the next two fields.
    scale: Callable[[float], float]
    # Where the claim turns into its opposite.
    pivot: float
    tolerance: float = 0.0
    # From the ratio of the baseline to DiffAPQP to the claim's unit.
    of_ratio: Callable[[float], float] = float
    # The most that the tolerance may be, as a share of the paper's distance from the pivot.
    share_of_effect: float | None = None


def _log(ratio: float) -> float:
    """An interval from very few rounds can reach 0."""
    return math.log(ratio) if ratio > 0 else -math.inf


def _share(ratio: float) -> float:
    return 100 / ratio if ratio else math.inf


FACTOR = math.log(1.25)
# The paper's findings in words, each turned into a ratio that lies on one side of a pivot.
IN_WORDS = {
    "order": Kind("×", float, 1),
    "no winner": Kind("×", float, 1),
    "spread": Kind("×", float, 1.25),
    "little gain": Kind("×", float, 1.25),
}
KINDS = {
    "speed-up": Kind("×", _log, 0, FACTOR),
    "saving": Kind("%", lambda s: -_log(1 - s / 100), 0, FACTOR, lambda r: 100 - _share(r), 0.25),
    "share": Kind("%", lambda s: -_log(s / 100), 0, FACTOR, _share, 0.25),
    "difference": Kind("%", float, 1),
    "cosine": Kind("", float, 0.9, 0.01),
    "failures": Kind("", float, 0.5),
    **IN_WORDS,
}


def possible(kind: Kind, measured: Estimate, paper: tuple[float, float]) -> tuple[str, ...]:
    """The verdicts that the interval reaches into. An estimate without one is taken as exact."""
    side = 1 if kind.scale(paper[1]) > kind.pivot else -1

    def strength(value: float) -> float:
        """Positive on the paper's side of the pivot, and larger further from it."""
        return side * (kind.scale(value) - kind.pivot)

    def tolerance(effect: float) -> float:
        limit = math.inf if kind.share_of_effect is None else kind.share_of_effect * effect
        # Rounding must not decide a value that is exactly at the limit.
        return min(kind.tolerance, limit) + 1e-12

    least, most = sorted(map(strength, paper))

    def zone(ours: float) -> int:
        if ours < 0:
            return 0
        if ours < least - tolerance(least):
            return 1
        return 2 if ours <= most + tolerance(most) else 3

    zones = [zone(strength(end)) for end in measured.interval or [measured.value]]
    reached = ZONES[min(zones) : max(zones) + 1]
    # Where the tolerance reaches the pivot, nothing is merely weaker.
    return tuple(name for name in reached if name != "weaker" or least > tolerance(least))


@dataclass(frozen=True)
class Reading:
    """What the evidence gives for a claim, and the verdicts that this allows."""

    measured: Estimate
    # The value with the digits that it supports, and its unit.
    text: str
    verdicts: tuple[str, ...]
    note: str = ""
    # Whether some cell ran in a single process, which leaves a ratio without an interval.
    single_process: bool = False


def read(claim: Claim, used: Sequence[Evidence]) -> Reading:
    kind = KINDS[claim["kind"]]
    kind = replace(kind, tolerance=claim.get("tolerance", kind.tolerance))
    stated = claim["paper"] if isinstance(claim["paper"], list) else [claim["paper"]]
    paper = stated[0], stated[-1]
    if claim["kind"] == "difference":
        return _same_loss(kind, paper, *used[0])
    if claim["kind"] == "failures":
        count = Estimate(float(sum(not record.ok for (record,) in used)))
        return Reading(count, show(count.value), possible(kind, count, paper))
    if claim["kind"] == "cosine":
        ours = [cosine for (record,) in used for cosine in cosines(claim, record)]
        lowest = Estimate(min(ours), span=(min(ours), max(ours)) if ours[1:] else None)
        exact = [cosine for (record,) in used for cosine in cosines(claim, record, exact=True)]
        note = f"Against the exact gradient: {show(min(exact))}." if exact else ""
        return Reading(lowest, show(lowest.value), possible(kind, lowest, paper), note)
    judged = _RATIOS.get(claim["kind"], _least_gain)(used, claim["metric"]).converted(kind.of_ratio)
    single_process = any(len(r.rounds(claim["metric"])) < 2 for evidence in used for r in evidence)
    measured = replace(judged, interval=None) if single_process else judged
    return Reading(
        measured,
        measured.text(kind.unit),
        possible(kind, judged, paper),
        single_process=single_process,
    )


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
    theirs, own = baseline.result.test_loss, ours.result.test_loss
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
    row = baseline.result
    if row.initial_test_loss is None or row.test_loss is None:
        return None
    # Both methods start from the same weights, so they differ there only by their solvers' noise.
    noise = 10 * abs(
        (ours.result.initial_test_loss or row.initial_test_loss) - row.initial_test_loss
    )
    if row.initial_test_losses and row.test_losses:
        days = np.subtract(row.initial_test_losses, row.test_losses)
        if days.size < 2:
            return None
        noise = max(noise, stdtrit(days.size - 1, 0.975) * days.std(ddof=1) / math.sqrt(days.size))
    gain = row.initial_test_loss - row.test_loss
    return gain if gain > noise else None
