"""Sparse problems: solve a small part, check the rest, and enlarge the part until all is met."""

from __future__ import annotations

import numpy as np

from ..matrices import largest, median
from .form import Form, Point, Sample
from .interior import interior

ROUNDS = 8
LONG_ROW = 16  # non-zeros


def working_set(form: Form, sample: Sample, start: Point | None) -> tuple[Point | None, int]:
    """Long rows are left out while slack, and variables pressed firmly on a bound stay there."""
    g, lower, upper = sample
    k, lengths = len(g), np.diff(form.C.indptr)
    equal = lower == upper
    rows = (lengths < LONG_ROW) | equal
    # Further rounds cost more than they save unless the long rows are most of the work.
    if lengths[~rows].sum() < max(2 * lengths[rows].sum(), 5000):
        rows[:] = True
    fixed = equal[:k].astype(np.int8)
    if start is not None:
        rows |= _near(form.C @ start.z, sample) | (start.side != 0)
        fixed = _firm(form, sample, start)
    may_fix, total = start is None, 0
    for attempt in range(ROUNDS):
        if attempt == ROUNDS - 1:
            rows[:], fixed = True, equal[:k].astype(np.int8)
        point, iterations = interior(form, sample, fixed, k + np.flatnonzero(rows[k:]))
        total += iterations
        if point is None:
            if fixed[~equal[:k]].any():
                fixed, may_fix = equal[:k].astype(np.int8), False
            elif not rows.all():
                rows[:] = True
            else:
                break
            continue
        if rows.all() and not fixed[~equal[:k]].any():
            return point, total
        value, reach = form.C @ point.z, 1e-9 * largest(point.z)
        violated = ~rows & ((value > upper + reach) | (value < lower - reach))
        pulling = ~equal[:k] & (fixed * point.y[:k] < 0)
        if not violated.any() and not pulling.any():
            return point, total
        rows |= _near(value, sample)
        firm = _firm(form, sample, point)
        fixed, may_fix = firm if may_fix else np.where(firm == fixed, fixed, 0), False
    return None, total


def _near(value: np.ndarray, sample: Sample) -> np.ndarray:
    """Rows beyond a limit, or within a twentieth of their range from one."""
    width = sample.upper - sample.lower
    margin = 0.05 * np.where(np.isfinite(width), width, np.abs(value))
    return (value > sample.upper - margin) | (value < sample.lower + margin)


def _firm(form: Form, sample: Sample, point: Point) -> np.ndarray:
    """The side of each variable whose bound is worth more than a free one's typical margin."""
    k = len(point.z)
    margins = np.abs(sample.g + form.H @ point.z)[point.side[:k] == 0]
    pressed = np.abs(point.y[:k]) > median(margins, np.inf)
    return np.where(sample.lower[:k] == sample.upper[:k], 1, point.side[:k] * pressed)
