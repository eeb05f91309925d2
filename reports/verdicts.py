"""The one rule that turns a measurement and the paper's figure into a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from reports.ratios import Estimate

__all__ = ["KINDS", "RULE", "VERDICTS", "Kind", "judge"]

VERDICTS = ("reproduced", "stronger", "weaker", "contradicted", "not measured")
RULE = (
    "A ratio is contradicted if its 95% interval lies wholly on the other side of 1 from the "
    "paper's. Otherwise it is reproduced within a factor of 1.25 of the paper's figure or range, "
    "and stronger or weaker beyond that. A saving or a share is judged by the ratio behind it. "
    "Without an interval, a ratio is contradicted if it is past 1 by more than that factor. "
    "A cosine is reproduced within 0.01 (0.1 where the paper says “about”), and contradicted if "
    "it is past 0.9, away from the paper's, by more than that. A difference is reproduced within "
    "the paper's bound, and contradicted above 1%. Failures are judged by whether there are any."
)


@dataclass(frozen=True)
class Kind:
    """A kind of claim, and the scale on which it is judged."""

    unit: str
    # From the claim's unit to the scale of the next two fields.
    scale: Callable[[float], float]
    # Where the claim turns into its opposite.
    pivot: float
    tolerance: float
    # From the ratio of the baseline to DiffAPQP to the claim's unit.
    of_ratio: Callable[[float], float] = float


FACTOR = math.log(1.25)
KINDS = {
    "speed-up": Kind("×", math.log, 0, FACTOR),
    "saving": Kind("%", lambda s: -math.log(1 - s / 100), 0, FACTOR, lambda r: 100 - 100 / r),
    "share": Kind("%", lambda s: -math.log(s / 100), 0, FACTOR, lambda r: 100 / r),
    "difference": Kind("%", float, 1, 0, lambda r: 100 * abs(1 / r - 1)),
    "cosine": Kind("", float, 0.9, 0.01),
    "failures": Kind("", float, 0.5, 0),
}


def judge(kind: Kind, measured: Estimate | None, paper: tuple[float, float]) -> str:
    """The verdict by RULE. Both figures are in the kind's unit."""
    if measured is None:
        return "not measured"
    side = 1 if kind.scale(paper[0]) > kind.pivot else -1

    def strength(figure: float) -> float:
        """Positive on the paper's side of the pivot, and larger further from it."""
        return side * (kind.scale(figure) - kind.pivot)

    ours, (least, most) = strength(measured.value), sorted(map(strength, paper))
    # Rounding must not decide a figure that is exactly at the limit.
    tolerance = kind.tolerance + 1e-12
    if measured.interval and max(map(strength, measured.interval)) < 0:
        return "contradicted"
    if least - tolerance <= ours <= most + tolerance:
        return "reproduced"
    if ours < -tolerance and not measured.interval:
        return "contradicted"
    return "stronger" if ours > most else "weaker"
