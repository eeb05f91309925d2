"""What to do when the held rows have no optimum: follow the ray until something stops it.

A ray usually falls into parts that do not touch each other, such as one for each hour. Each part
goes as far as it can, so that one factorisation serves them all.
"""

from __future__ import annotations

import numpy as np

from ..problem.graphs import linked
from ..problem.matrices import TINY, Entries, largest
from .kkt import KKTSystem

NEGLIGIBLE = 1e-5  # the shifted factor stirs about a hundredth of this of other rays into each one


def row_parts(system: KKTSystem, ray: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A ray of multipliers less its faint parts, and labels for parts that share no variable."""
    space = system.space
    rows = system.rows.where(ray[system.general][system.rows.row] != 0)
    # A variable is the node of its own bound, where that row is a bound.
    variables = np.where(space.bounds[rows.column], rows.column, space.m + rows.column)
    parts = linked(system.general[rows.row], variables, space.m + space.n)[: space.m]
    return ray * (np.bincount(parts, np.abs(ray)) > NEGLIGIBLE * largest(ray))[parts], parts


def shift_multipliers(
    ray: np.ndarray, parts: np.ndarray, y: np.ndarray, sign: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Follow each part until a multiplier that must keep its `sign` reaches zero.

    Returns the multipliers, the rows at which that happens, and the parts that never end.
    """
    blockers = (sign * ray < 0).nonzero()[0]
    lengths = (sign * y)[blockers].clip(0) / np.abs(ray[blockers])
    # Among equals, the row that the ray weighs most leaves the best-conditioned set behind.
    order = np.lexsort((-np.abs(ray[blockers]), lengths))
    ended, first = np.unique(parts[blockers[order]], return_index=True)
    length, released = np.full(parts.max() + 1, -1.0), np.zeros(len(y), bool)
    length[ended], released[blockers[order[first]]] = lengths[order[first]], True
    move = length[parts].clip(0) * ray
    y = y + move
    y[released | (np.abs(y) < 1e-12 * np.abs(move))] = 0
    return y, released, ray * (length[parts] < 0)


def contradicts(ray: np.ndarray, parts: np.ndarray, target: np.ndarray, tolerance: float) -> bool:
    """Whether some part's rows miss each other by more than this share of their limits."""
    rows = ray.nonzero()[0]
    terms = ray[rows] * target[rows]
    return bool((np.bincount(parts[rows], terms + tolerance * np.abs(terms)) < 0).any())


def shift_variables(
    system: KKTSystem,
    ray: np.ndarray,
    z: np.ndarray,
    slack: np.ndarray,
    side: np.ndarray,
    block: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Follow the ray until a row stops it, and hold that row. None if it never ends.

    In a `block` step each part goes to the first of its own bounds, whatever rows it passes.
    """
    space, side = system.space, side.copy()
    change = space.values(ray) * (side == 0)
    change[np.abs(change) < 1e-12 * largest(ray)] = 0
    way = (change < 0).astype(int)
    lengths = np.where(change != 0, slack[way, np.arange(space.m)], np.inf) / (
        np.abs(change) + TINY
    )
    first = np.argmin(lengths, keepdims=True)
    if np.isinf(lengths[first]):
        return None
    bounded = (np.isfinite(lengths) & space.bounds).nonzero()[0]
    if block and len(bounded):
        parts, order = _variable_parts(system, ray), bounded[np.argsort(lengths[bounded])]
        ended, place = np.unique(parts[order], return_index=True)
        first, length = order[place], np.zeros(parts.max() + 1)
        length[ended] = lengths[first]
        move = length[parts] * ray
        change = space.values(move)
    else:
        move, change = lengths[first] * ray, lengths[first] * change
    side[first] = 1 - 2 * way[first]
    slack = (slack + np.array([-change, change])).clip(0)
    slack[way[first], first] = 0
    return z + move, slack, side


def _variable_parts(system: KKTSystem, ray: np.ndarray) -> np.ndarray:
    """Labels that split a ray of variables into rays that share no held row and no curvature."""
    space, moving = system.space, ray.nonzero()[0]
    rows, curved = (
        system.rows.where(ray[system.rows.column] != 0),
        Entries.of(space.triangle, moving),
    )
    one = np.concatenate([space.n + rows.row, moving[curved.row]])
    other = np.concatenate([rows.column, curved.column])
    return linked(one, other, space.n + len(system.general))[: space.n]
