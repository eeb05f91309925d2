"""When to look at the rounds so far, and what they then allow one to say about time.

Each look at each cell spends a part of one fixed chance of error, and the parts add up to no more
than that chance. So the rule may stop as soon as it likes what it sees, and still all its intervals
hold together.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Literal

from reports.statistics.ratios import Estimate

__all__ = ["ALPHA", "FIRST_LOOK", "MIN_EFFECT", "confidence", "is_look", "judge_time"]

ALPHA = 0.05
MIN_EFFECT = 0.05
FIRST_LOOK = 4
# Look k spends SPREAD / ((k + SPREAD)(k + SPREAD + 1)) of the chance, which sums to 1 over all k.
_SPREAD = 5


def _looks() -> Iterator[int]:
    """4, 6, 8, 12, 16, 24 and so on. They are even, so each side has gone first equally often."""
    for doublings in itertools.count():
        yield from (FIRST_LOOK << doublings, (FIRST_LOOK * 3 // 2) << doublings)


def is_look(rounds: int) -> bool:
    return rounds == next(look for look in _looks() if look >= rounds)


def confidence(rounds: int, cells: int) -> float:
    """A last look, when time is up, takes the part of the planned look that it replaces."""
    number = next(k for k, look in enumerate(_looks()) if look >= rounds)
    return 1 - ALPHA / cells * _SPREAD / ((number + _SPREAD) * (number + _SPREAD + 1))


def judge_time(time: Estimate, min_effect: float) -> Literal["slower", "fine"] | None:
    """None while the ratio of new to base could still be either.

    A slow-down of `min_effect` or more is not called fine, and one under half of it is not called
    slower. Without that gap, no number of rounds could settle a change close to the line.
    """
    if time.interval is None:
        return None
    low, high = time.interval
    if high < 1 + min_effect:
        return "fine"
    return "slower" if time.value >= 1 + min_effect and low > 1 + min_effect / 2 else None
