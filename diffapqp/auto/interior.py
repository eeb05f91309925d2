"""PIQP, an interior-point solver, on a dense Form or on part of a sparse one."""

from __future__ import annotations

import numpy as np
import piqp
import scipy.sparse as sp

from ..apqp import largest
from .form import Form, Point, Sample


def interior(
    form: Form, sample: Sample, fixed: np.ndarray, rows: np.ndarray
) -> tuple[Point | None, int]:
    """Solve with only the general `rows`, and with the variables `fixed` on a side held there."""
    g, lower, upper = sample
    k = len(g)
    z, y = np.zeros(k), np.zeros(len(lower))
    # PIQP's tolerances are partly absolute, so the cost must be of ordinary size.
    sizes, floor = np.abs(g[g != 0]), 1e-2 * form.H.diagonal().max(initial=0)
    weight = 1 / max(np.median(sizes), floor) if len(sizes) else 1.0
    equal = lower[rows] == upper[rows]
    rows, e = np.concatenate([rows[equal], rows[~equal]]), np.count_nonzero(equal)
    C = form.C[rows]
    if form.dense:
        solver, free, bounds = piqp.DenseSolver(), np.arange(k), ()
        H, part, convert = form.H, C, np.asfortranarray
    else:
        solver, free, convert = piqp.SparseSolver(), np.flatnonzero(fixed == 0), sp.csc_matrix
        z = np.where(fixed > 0, upper[:k], np.where(fixed < 0, lower[:k], 0))
        H, part, bounds = form.H[free][:, free], C[:, free], (lower[free], upper[free])
    if not len(free):
        return None, 0
    low, high = lower[rows] - (taken := C @ z), upper[rows] - taken
    cost = weight * (g + form.H @ z)[free]
    A, G = convert(part[:e]), convert(part[e:])
    # An iteration or two beyond PIQP's defaults tells the nearly active rows apart.
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 100
    solver.setup(convert(weight * H), cost, A, high[:e], G, low[e:], high[e:], *bounds)
    status, result = solver.solve(), solver.result
    # A feasible point that stalled short of so tight a gap is still worth finishing.
    stalled = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res_rel < 1e-8
    if status != piqp.PIQP_SOLVED and not stalled:
        return None, result.info.iter
    z[free] = result.x
    y[rows] = np.concatenate([result.y, result.z_u - result.z_l]) / weight
    if not form.dense:
        y[:k] = -(form.H @ z + g + C.T @ y[rows])
        y[free] = (result.z_bu - result.z_bl) / weight
    return classify(form, sample, z, y), result.info.iter


def classify(form: Form, sample: Sample, z: np.ndarray, y: np.ndarray) -> Point:
    """A row is active where its scaled multiplier exceeds its scaled slack."""
    value = form.C @ z
    slack = np.where(y > 0, sample.upper - value, value - sample.lower)
    sizes = np.abs(sample.g + form.H @ z)
    force = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    active = np.abs(y) * (largest(z) or 1.0) > np.abs(slack) * force
    return Point(z, y, (np.sign(y) * active).astype(np.int8))
