"""The one rule that turns a measurement and the paper's figure into a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from reports.ratios import Estimate

__all__ = ["IN_WORDS", "KINDS", "RULE", "VERDICTS", "Kind", "direction", "judge", "possible"]

# From the paper's opposite to beyond its figure.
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

    def strength(figure: float) -> float:
        """Positive on the paper's side of the pivot, and larger further from it."""
        return side * (kind.scale(figure) - kind.pivot)

    def tolerance(effect: float) -> float:
        limit = math.inf if kind.share_of_effect is None else kind.share_of_effect * effect
        # Rounding must not decide a figure that is exactly at the limit.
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


def judge(kind: Kind, measured: Estimate | None, paper: tuple[float, float]) -> str:
    """The verdict by RULE. Both figures are in the kind's unit."""
    if measured is None:
        return "not measured"
    first, *others = possible(kind, measured, paper)
    return "inconclusive" if others else first


def direction(verdicts: tuple[str, ...]) -> str:
    """Whether the effect points the paper's way, whatever its size."""
    if "contradicted" not in verdicts:
        return "same"
    return "opposite" if len(verdicts) == 1 else "unclear"
