"""PIQP, an interior-point solver, on a dense Form or on part of a sparse one."""

from __future__ import annotations

import numpy as np
import piqp
import scipy.sparse as sp

from ..matrices import Entries, largest, median
from .form import Form, Point, Sample


def interior(
    form: Form, sample: Sample, fixed: np.ndarray, rows: np.ndarray
) -> tuple[Point | None, int]:
    """Solve with only the general `rows`, and with the variables `fixed` on a side held there."""
    g, lower, upper = sample
    k = len(g)
    z, y = np.zeros(k), np.zeros(len(lower))
    # PIQP's tolerances are partly absolute, so the cost must be of ordinary size.
    weight = 1 / (max(median(np.abs(g[g != 0]), 0), 1e-2 * form.curvature) or 1.0)
    equal = lower[rows] == upper[rows]
    split = rows[equal], rows[~equal]
    if form.dense:
        solver, free, bounds = piqp.DenseSolver(), np.arange(k), []
        taken = [np.zeros(len(part)) for part in split]
        H, A, G = map(np.asfortranarray, (weight * form.H, form.C[split[0]], form.C[split[1]]))
    else:
        solver, free = piqp.SparseSolver(), np.flatnonzero(fixed == 0)
        z = np.where(fixed > 0, upper[:k], np.where(fixed < 0, lower[:k], 0))
        bounds = [lower[free], upper[free]]
        parts = [Entries.of(form.C, part) for part in split]
        taken = [entries.times(z, len(part)) for entries, part in zip(parts, split, strict=True)]
        H, A, G = (
            _by_columns(entries.within(free, k), (len(part), len(free)))
            for entries, part in zip(
                [Entries.of(form.H, free), *parts], [free, *split], strict=True
            )
        )
        H.data *= weight
    if not len(free):
        return None, 0
    cost, b = weight * (g + form.H @ z)[free], upper[split[0]] - taken[0]
    # An iteration or two beyond PIQP's defaults tells the nearly active rows apart.
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 100
    solver.setup(H, cost, A, b, G, lower[split[1]] - taken[1], upper[split[1]] - taken[1], *bounds)
    status, result = solver.solve(), solver.result
    # A feasible point that stalled short of so tight a gap is still worth finishing.
    stalled = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res_rel < 1e-8
    if status != piqp.PIQP_SOLVED and not stalled:
        return None, result.info.iter
    z[free] = result.x
    y[split[0]], y[split[1]] = result.y / weight, (result.z_u - result.z_l) / weight
    if not form.dense:
        pulls = (e.transposed_times(y[part], k) for e, part in zip(parts, split, strict=True))
        y[:k] = -(form.H @ z + g + sum(pulls))
        y[free] = (result.z_bu - result.z_bl) / weight
    return classify(form, sample, z, y), result.info.iter


def _by_columns(entries: Entries, shape: tuple[int, int]) -> sp.csc_matrix:
    order = np.argsort(entries.column, kind="stable")
    transposed = Entries(entries.column[order], entries.row[order], entries.value[order])
    return sp.csc_matrix(transposed.compressed(shape[1]), shape)


def classify(form: Form, sample: Sample, z: np.ndarray, y: np.ndarray) -> Point:
    """A row is active where its scaled multiplier exceeds its scaled slack."""
    value = form.C @ z
    slack = np.where(y > 0, sample.upper - value, value - sample.lower)
    sizes = np.abs(sample.g + form.H @ z)
    force = median(sizes[sizes > 0], 1.0)
    active = np.abs(y) * (largest(z) or 1.0) > np.abs(slack) * force
    return Point(z, y, (np.sign(y) * active).astype(np.int8))
