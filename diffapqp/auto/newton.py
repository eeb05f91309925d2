"""Active-set Newton steps: hold a guessed set of rows, solve, and correct the guess."""

from __future__ import annotations

import numpy as np

from ..matrices import largest
from .form import Form, Point, Sample
from .kkt import factorise

TOLERANCE = 1e-12  # on a row's violation or a multiplier's sign, relative to the largest
BOLD_STEPS = 8
CAUTIOUS_STEPS = 25


def newton(form: Form, sample: Sample, start: Point, bold: bool) -> tuple[Point | None, int]:
    """The optimum with its exact active set, or None; and the steps taken.

    Bold steps make every correction at once, which is quick however many there are but can cycle.
    Cautious ones go only as far as the first correction, so they need a start near the optimum.
    """
    g, lower, upper = sample
    equal = lower == upper
    z, y, side = start.z, start.y, np.where(equal, 1, start.side).astype(np.int8)
    fewest, patience = np.inf, 2
    for step in range(1, 1 + (BOLD_STEPS if bold else CAUTIOUS_STEPS)):
        rows = np.flatnonzero(side != 0)
        target = np.where(side[rows] > 0, upper[rows], lower[rows])
        new_z, new_y, converged = factorise(form, rows).solve(g, target, z, y)
        value = form.C @ new_z
        reach = TOLERANCE * largest(new_z)
        force = TOLERANCE * max(largest(g), largest(form.H @ new_z))
        new_side = (value > upper + reach).astype(np.int8) - (value < lower - reach)
        new_side[rows] = side[rows] * (equal[rows] | (side[rows] * new_y[rows] >= -force))
        wrong = np.flatnonzero(new_side != side)
        if not len(wrong):
            side[equal & (new_y < 0)] = -1
            optimum = Point(new_z, np.where(side * new_y > 0, new_y, 0), side)
            return optimum if converged else None, step
        if bold:
            patience -= len(wrong) >= fewest
            fewest = min(fewest, len(wrong))
            if not patience:
                break
            z, y = (new_z, new_y) if converged else (z, y)
        else:
            # Each wrong row's multiplier or slack crosses zero somewhere along the step.
            held, way = side[wrong], new_side[wrong]
            limit = np.where(way > 0, upper[wrong], lower[wrong])
            before = np.where(held, held * y[wrong], way * (limit - (form.C @ z)[wrong])).clip(0)
            after = np.where(held, held * new_y[wrong], way * (limit - value[wrong]))
            share = before / (before - after)
            z, y = z + share.min() * (new_z - z), y + share.min() * (new_y - y)
            wrong = wrong[share <= 2 * share.min()] if step < 10 else wrong[[share.argmin()]]
        side[wrong] = new_side[wrong]
    return None, step
