"""Active-set Newton steps: hold a guessed set of rows, solve, and correct the guess.

From an interior point this finds the exact solution and its active set. From a sample's last
solution it is often the whole solve.
"""

from __future__ import annotations

import numpy as np

from ..apqp import largest
from .form import Form, Point, Sample
from .kkt import factorise

TOLERANCE = 1e-11  # on a row's violation or a multiplier's sign, relative to the largest


def newton(form: Form, sample: Sample, point: Point, steps: int) -> tuple[Point | None, int]:
    """The optimum, or None once the corrections stop shrinking; and the steps taken."""
    g, lower, upper = sample
    equal = lower == upper
    side = np.where(equal, 1, point.side).astype(np.int8)
    z, y = point.z, point.y
    fewest, patience = np.inf, 2
    for step in range(1, steps + 1):
        rows = np.flatnonzero(side)
        target = np.where(side > 0, upper, lower)[rows]
        new_z, new_y, converged = factorise(form, rows).solve(g, target, z, y)
        value = form.C @ new_z
        reach = TOLERANCE * largest(new_z)
        force = TOLERANCE * max(largest(g), largest(form.H @ new_z))
        over, under = (side == 0) & (value > upper + reach), (side == 0) & (value < lower - reach)
        pulling = ~equal & (side * new_y < -force)
        changes = np.count_nonzero(over | under | pulling)
        if converged:
            z, y = new_z, new_y
            if not changes:
                side[equal & (y < 0)] = -1
                return Point(z, np.where(side * y > 0, y, 0), side), step
        patience -= changes >= fewest
        fewest = min(fewest, changes)
        if not changes or not patience:
            break
        side[over], side[under], side[pulling] = 1, -1, 0
    return None, step
