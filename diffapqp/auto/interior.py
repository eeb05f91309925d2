"""Guesses from the interior-point solvers PIQP and Clarabel, and their active rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp

from ..problem.matrices import Matrix, csc, diagonal, largest, typical
from .form import RangeData

FAR = 1e8  # times the sample's own size: limits beyond that only spoil an interior point


def drop_far_limits(sample: RangeData) -> RangeData:
    g, lower, upper = sample
    forcing = max(largest(np.maximum(lower, 0)), largest(np.minimum(upper, 0)))
    far = FAR * max(forcing, 1)
    return RangeData(
        g, np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)
    )


class InteriorPoint(NamedTuple):
    z: np.ndarray
    y: np.ndarray
    on_bounds: np.ndarray
    iterations: int
    solved: bool


def interior_point(
    H: Matrix, rows: Callable[[np.ndarray], Matrix], sample: RangeData, bounds: tuple
) -> InteriorPoint:
    """One call of PIQP. `rows` gives those of C that a mask chooses."""
    g, lower, upper = sample
    equal, y = lower == upper, np.zeros(len(lower))
    if not len(g):
        return InteriorPoint(g, y, g, 0, bool((lower <= 0).all() and (upper >= 0).all()))
    # PIQP's tolerances are partly absolute, so the cost must be of ordinary size.
    weight = 1 / (max(typical(g, 0), 1e-2 * largest(H.diagonal())) or 1.0)
    solver = piqp.SparseSolver()
    # An iteration or two beyond PIQP's defaults tells the nearly active rows apart.
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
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
    return InteriorPoint(z, y, on_bounds, result.info.iter, status == piqp.PIQP_SOLVED or stalled)


def by_clarabel(
    H: sp.csr_array, C: sp.csr_array, g: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Where Clarabel ends on l ≤ Cz ≤ u, whatever its status: z, y and the iterations."""
    equal = lower == upper
    parts = [equal, ~equal & (upper < np.inf), ~equal & (lower > -np.inf)]
    rows = np.concatenate([part.nonzero()[0] for part in parts])
    signs = np.repeat([1.0, 1.0, -1.0], [part.sum() for part in parts])
    settings = clarabel.DefaultSettings()
    settings.max_threads, settings.verbose = 1, False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-12, 1e-10, 1e-10
    r = np.where(signs > 0, upper[rows], -lower[rows])
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(r) - count)]
    M = csc(diagonal(signs) @ C[rows])
    result = clarabel.DefaultSolver(csc(sp.triu(H)), g, M, r, cones, settings).solve()
    z, y = (np.nan_to_num(part, posinf=0, neginf=0) for part in (result.x, result.z))
    return z, np.bincount(rows, signs * y, len(lower)).astype(float), result.iterations


def classify(
    sample: RangeData, value: np.ndarray, y: np.ndarray, margins: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """A row is active where its scaled multiplier exceeds its scaled slack."""
    slack = np.where(y > 0, sample.upper - value, value - sample.lower)
    active = np.abs(y) * (largest(z) or 1.0) > slack * typical(margins)
    return (np.sign(y) * active).astype(np.int8)
