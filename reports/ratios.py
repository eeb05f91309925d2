"""Ratios between like records, with bootstrap intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reports.records import Record

__all__ = ["Estimate", "ratio", "usable"]

RESAMPLES = 2000


@dataclass(frozen=True)
class Estimate:
    value: float
    # A 95% interval. None where some cell has a single figure, whose noise is unknown.
    interval: tuple[float, float] | None = None
    # The lowest and highest of the pairs or cells behind the value, where there are several.
    span: tuple[float, float] | None = None


def usable(record: Record, metric: str) -> bool:
    """Whether a ratio may rest on this record: an accepted answer and a figure above resolution."""
    samples = record.samples(metric)
    return record.ok and not record.blurred(metric) and samples.size > 0 and samples.min() > 0


def ratio(pairs: Sequence[tuple[Record, Record]], metric: str) -> Estimate:
    """The geometric mean of first over second, resampling each cell's repeats or epochs."""
    rng = np.random.default_rng(0)
    logs = np.zeros(len(pairs))
    draws = np.zeros(RESAMPLES)
    repeated = True
    for index, pair in enumerate(pairs):
        for sign, record in zip((1, -1), pair, strict=True):
            samples = record.samples(metric)
            repeated &= samples.size > 1
            logs[index] += sign * np.log(record.centre(samples))
            draws += sign * np.log(record.centre(rng.choice(samples, (RESAMPLES, samples.size))))
    low, high = np.exp(np.quantile(draws / len(pairs), [0.025, 0.975]))
    return Estimate(
        float(np.exp(logs.mean())),
        (float(low), float(high)) if repeated else None,
        (float(np.exp(logs.min())), float(np.exp(logs.max()))) if len(pairs) > 1 else None,
    )
