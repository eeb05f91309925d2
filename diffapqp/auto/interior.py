"""Guesses from PIQP, an interior-point solver, and the active rows that they suggest."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import piqp

from ..matrices import Matrix, largest, typical
from .form import Sample

FAR = 1e8  # times the sample's own size: limits beyond that only spoil an interior point


def within_reach(sample: Sample) -> Sample:
    g, lower, upper = sample
    forcing = np.maximum(largest(np.maximum(lower, 0)), largest(np.minimum(upper, 0)))
    far = FAR * np.maximum(forcing, 1)[..., None]
    return Sample(g, np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper))


class Found(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    on_bounds: np.ndarray
    iterations: int
    solved: bool


def interior_point(
    H: Matrix, rows: Callable[[np.ndarray], Matrix], sample: Sample, bounds: tuple = ()
) -> Found:
    """One call of PIQP. `rows` gives those of C that a mask chooses, dense or sparse as H is."""
    g, lower, upper = sample
    equal, y = lower == upper, np.zeros(len(lower))
    if not len(g):
        return Found(g, y, g, 0, bool((lower <= 0).all() and (upper >= 0).all()))
    # PIQP's tolerances are partly absolute, so the cost must be of ordinary size.
    weight = 1 / (max(typical(g, 0), 1e-2 * largest(H.diagonal())) or 1.0)
    solver = piqp.DenseSolver() if isinstance(H, np.ndarray) else piqp.SparseSolver()
    # An iteration or two beyond PIQP's defaults tells the nearly active rows apart.
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 100
    rest = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver.setup(
        weight * H,
        weight * g,
        rows(equal),
        upper[equal],
        rows(rest),
        lower[rest],
        upper[rest],
        *bounds,
    )
    status, result = solver.solve(), solver.result
    # A feasible point that stalled short of so tight a gap is still worth finishing.
    stalled = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res_rel < 1e-8
    y[equal], y[rest] = result.y, result.z_u - result.z_l
    z, y, on_bounds = (
        np.nan_to_num(part, posinf=0, neginf=0)
        for part in (result.x, y / weight, (result.z_bu - result.z_bl) / weight)
    )
    return Found(z, y, on_bounds, result.info.iter, status == piqp.PIQP_SOLVED or stalled)


def classify(
    sample: Sample, value: np.ndarray, y: np.ndarray, margins: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """A row is active where its scaled multiplier exceeds its scaled slack."""
    slack = np.where(y > 0, sample.upper - value, value - sample.lower)
    active = np.abs(y) * (largest(z) or 1.0) > slack * typical(margins)
    return (np.sign(y) * active).astype(np.int8)
