"""The mean of a daily saving, with a 95% interval that covers both the days and the seeds.

Neighbouring days are alike, so the variance over days is the equal-weighted cosine estimate of
Lazarus, Lewis, Stock and Watson (2018): the mean square of the series' slowest cosine components,
with as many degrees of freedom as components. The seeds' means give a second variance. Each has
its own t quantile, and the two half-widths add in quadrature (Banerjee, 1961), which errs wide.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, stats


class Gain(NamedTuple):
    value: float
    # None for a single day.
    low: float | None
    high: float | None


def gain(savings: ArrayLike) -> Gain:
    """`savings` has a row for each seed, and a column for each day in the order of the calendar."""
    savings = np.atleast_2d(savings)
    (seeds, days), mean = savings.shape, float(savings.mean())
    if days < 2:
        return Gain(mean, None, None)
    count = round(0.4 * days ** (2 / 3))
    slowest = fft.dct(savings.mean(axis=0), norm="ortho")[1 : count + 1]
    squared = stats.t.ppf(0.975, count) ** 2 * np.square(slowest).mean() / days
    if seeds > 1:
        squared += stats.t.ppf(0.975, seeds - 1) ** 2 * savings.mean(axis=1).var(ddof=1) / seeds
    half = float(np.sqrt(squared))
    return Gain(mean, mean - half, mean + half)
