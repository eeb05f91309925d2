"""The one statistic: a ratio of positive values, and its interval over rounds.

A round is one fresh process. Repeats within it share its luck, so they count as one value.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any

import numpy as np
from scipy.special import stdtrit

from reports.statistics.records import Record

# One value for each round. Two cells took turns in the rounds whose keys they share.
Rounds = Mapping[Any, float]

# On shared machines, the same work has taken up to twice as long in one process as in another.
# A time from a single process has no interval, and is trusted only to within this factor.
ONE_PROCESS_FACTOR = 2.0
# Two rounds can put an interval's ends astronomically far out. Beyond this factor an end is open.
_OPEN_FACTOR = 1e6


@dataclass(frozen=True)
class Estimate:
    """A value with its confidence interval."""

    value: float
    # None where some cell was measured in a single process, whose luck is unknown.
    interval: tuple[float, float] | None = None
    # The lowest and highest of the pairs or cells behind the value, where there are several.
    span: tuple[float, float] | None = None

    def converted(self, convert: Callable[[float], float]) -> Estimate:
        """The same estimate in another unit. `convert` may rise or fall."""

        def both(pair: tuple[float, float] | None) -> tuple[float, float] | None:
            return pair and (min(map(convert, pair)), max(map(convert, pair)))

        return Estimate(convert(self.value), both(self.interval), both(self.span))

    def rounded(self) -> str:
        """The value, down to the digit in which it is uncertain. Without an interval, two."""
        if not math.isfinite(self.value):
            return f"{self.value:g}"
        return _rounded(self.value, min(self._place(), _coarsest(self.value)), ROUND_HALF_EVEN)

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The interval's ends, for a table: None where one is open, or there is no interval."""
        if self.interval is None:
            return None, None
        low, high = self.interval
        if low < 0:  # a saving in percent, which has no lower limit
            return (low if low > -_OPEN_FACTOR else None), (high if math.isfinite(high) else None)
        return (
            low if low >= self.value / _OPEN_FACTOR else None,
            high if high <= self.value * _OPEN_FACTOR else None,
        )

    def rounded_bounds(self) -> tuple[str, str]:
        """The bounds, each rounded outwards. An open one is blank."""
        (low, high), place = self.bounds, self._place()
        bottom = top = ""
        if low is not None:
            bottom = _rounded(low, min(place, _coarsest(low)) if low > 0 else place, ROUND_FLOOR)
        if high is not None:
            # A ratio's interval is lopsided, so its top may be far less certain than its value.
            coarse = _leading(high - self.value) - 1 if high > self.value else place
            top = _rounded(high, max(place, coarse), ROUND_CEILING)
        return bottom, top

    def ends(self) -> str | None:
        """The interval in words, as in "15 to 20"."""
        low, high = self.rounded_bounds()
        if low and high:
            return f"{low} to {high}"
        if low or high:
            return f"{low} or more" if low else f"{high} or less"
        return "unbounded" if self.interval else None

    def text(self, unit: str = "") -> str:
        """As in "17× (15 to 20)"."""
        ends = self.ends()
        return self.rounded() + unit + (f" ({ends})" if ends else "")

    def _place(self) -> int:
        """The power of ten of the last digit that is worth printing."""
        arms = [abs(end - self.value) for end in self.bounds if end is not None]
        if not arms:
            return _leading(self.value) - 1
        # The shorter arm sets the digit, and no timing deserves more than four of them.
        finest = _leading(self.value) - 3
        return max(_leading(min(arms)), finest) if min(arms) else finest + 1


def usable(record: Record, metric: str) -> bool:
    """Whether a ratio may rest on this record: an accepted answer and a value above resolution."""
    samples = record.samples(metric)
    return (
        record.ok and not record.below_resolution(metric) and samples.size > 0 and samples.min() > 0
    )


def ratio(
    pairs: Sequence[tuple[Record, Record]], metric: str, confidence: float = 0.95
) -> Estimate:
    """The geometric mean of first over second, from the rounds of usable records."""
    return ratio_of_rounds([matched(top, bottom, metric) for top, bottom in pairs], confidence)


def matched(top: Record, bottom: Record, metric: str) -> tuple[Rounds, Rounds]:
    """Both cells' rounds. In a shared one, their quotient is the median over calls taken in turn.

    A machine's speed changes within a round too, and two medians can fall on either side of that.
    """
    above, below = top.rounds(metric), bottom.rounds(metric)
    others = bottom.calls(metric)
    for key, calls in top.calls(metric).items():
        if key in others and calls.size == others[key].size:
            above[key] = below[key] * math.exp(np.median(np.log(calls / others[key])))
    return above, below


def mean(record: Record, metric: str, unit: float = 1) -> Estimate | None:
    """One cell's geometric mean over its rounds. None without a positive value in every round."""
    rounds = record.rounds(metric)
    if min(rounds.values(), default=0) <= 0:
        return None
    first, *others = rounds.values()
    found = _estimate([(1.0, rounds)], 0.95) if others else Estimate(first)
    return found.converted(lambda value: value / unit)


def intervals(records: Sequence[Record], metric: str, unit: float = 1) -> np.ndarray:
    """The low ends of the cells' means and the high ends, for drawing: NaN where there are none."""
    means = (mean(record, metric, unit) for record in records)
    return np.reshape([(m and m.interval) or (math.nan, math.nan) for m in means], (-1, 2)).T


def ratio_of_rounds(pairs: Sequence[tuple[Rounds, Rounds]], confidence: float = 0.95) -> Estimate:
    """The geometric mean of first over second, with Student's interval on its logarithm."""
    terms: list[tuple[float, Rounds]] = []
    each = []
    for top, bottom in pairs:
        # Where the two took turns, a round that only one of them finished would unpair the rest.
        shared = [key for key in top if key in bottom]
        if len(shared) > 1:
            top, bottom = ({key: side[key] for key in shared} for side in (top, bottom))
        terms += [(1 / len(pairs), top), (-1 / len(pairs), bottom)]
        each.append(math.exp(_mean_log(top) - _mean_log(bottom)))
    whole = _estimate(terms, confidence)
    return Estimate(whole.value, whole.interval, (min(each), max(each)) if each[1:] else None)


def _estimate(terms: Sequence[tuple[float, Rounds]], confidence: float) -> Estimate:
    """The product of the cells' geometric means, each raised to its weight.

    Cells that shared their rounds are combined round by round, which cancels the noise that they
    shared. The series that remain are independent, and are combined by Welch's rule.
    """
    series: dict[frozenset[Hashable], dict[Hashable, float]] = {}
    for weight, rounds in terms:
        combined = series.setdefault(frozenset(rounds), defaultdict(float))
        for key, value in rounds.items():
            combined[key] += weight * math.log(value)
    logs = [np.array(list(combined.values())) for combined in series.values()]
    centre = sum(float(values.mean()) for values in logs)
    counts = np.array([values.size for values in logs])
    if counts.min() < 2:
        return Estimate(math.exp(centre))
    variances = np.array([values.var(ddof=1) for values in logs]) / counts
    margin = 0.0
    if variances.sum() > 0:
        freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
        margin = stdtrit(freedom, (1 + confidence) / 2) * math.sqrt(variances.sum())
    with np.errstate(over="ignore"):
        low, high = np.exp([centre - margin, centre + margin])
    return Estimate(math.exp(centre), (float(low), float(high)))


def _mean_log(rounds: Rounds) -> float:
    return sum(map(math.log, rounds.values())) / len(rounds)


def _leading(number: float) -> int:
    """The power of ten of a number's first digit."""
    return Decimal(f"{number:.11e}").adjusted() if number else 0


def _coarsest(number: float) -> int:
    """The highest power of ten to round to. A first digit of 1 or 2 never stands alone.

    Otherwise 149 would read as 100, and a gain of at least 1.8× as one that may be none.
    """
    return _leading(number / 3)


def _rounded(number: float, place: int, rounding: str) -> str:
    # Twelve digits drop the error of floating point, which must not push an end outwards.
    steps = Decimal(f"{number:.11e}").scaleb(-place).to_integral_value(rounding)
    digits = (steps + 0).scaleb(place)
    return f"{digits:,.{max(-place, 0)}f}" if -7 < place < 9 else f"{float(digits):g}"
