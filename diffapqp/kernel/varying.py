"""The dense route's set-up for one sample's own matrices: their values, units and inverse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import FloatRows, Floats, Ints
from .dense import PROXIMAL, DenseQP, Workspace
from .jit import compiled
from .sample import ProblemData
from .simd import WIDTH, load, spread, store
from .sparse import CSR, axpy, copy, fill, row_dot

FLAT = 1e-6  # a variable whose pivot is under this, in the layer's units, has no curvature left
DEPENDENT = 1e-11
SWEEPS = 8


class Varying(NamedTuple):
    """`values` is the memory of P's and then M's entries, and `scaled` that of H's, A's and C's."""

    entries: Ints  # those that the parameters φ reach; none if the matrices are constant
    slope: CSR
    offset: Floats
    values: Floats
    scaled: Floats
    phi: Floats  # for which they were last set up
    # A row for each entry of θ and φ: the data that it changes. A term of φ's is multiplied by the
    # entry `times` of (x, y), and a term of θ's has -1 there.
    effects: CSR
    times: Ints
    step: Floats  # of each entry, as a share of what would change the data by their own size


@compiled
def _exponent(value: float) -> float:
    return (np.float64(abs(value)).view(np.int64) >> 52) - 1023.0


@compiled
def _choose_units(problem: ProblemData, logs: Floats, totals: Floats, counts: Floats) -> None:
    """Give each curved variable a curvature near 1, and the others entries near 1 in their rows.

    This is the quick form of `problem/scaling.py`: Curtis and Reid's fit, by Gauss-Seidel sweeps.
    """
    P, M, n = problem.P, problem.M, len(problem.P.starts) - 1
    curvature, flat = problem.per_unit, False
    for j in range(n):
        curvature[j] = 0.0
        for k in range(P.starts[j], P.starts[j + 1]):
            curvature[j] += P.values[k] * (P.columns[k] == j)
        logs[j] = -0.5 * _exponent(curvature[j]) if curvature[j] > 0 else 0.0
        flat |= not curvature[j] > 0
    for _ in range(SWEEPS * flat):
        fill(totals, 0.0)
        fill(counts, 0.0)
        for i in range(len(M.starts) - 1):
            size = count = 0.0
            for k in range(M.starts[i], M.starts[i + 1]):
                if M.values[k] != 0:
                    size, count = size + _exponent(M.values[k]) + logs[M.columns[k]], count + 1
            for k in range(M.starts[i], M.starts[i + 1]):
                if M.values[k] != 0 and count > 1:  # from the row's other entries
                    own = _exponent(M.values[k])
                    others = (size - own - logs[M.columns[k]]) / (count - 1)
                    totals[M.columns[k]] += others - own
                    counts[M.columns[k]] += 1
        for j in range(n):
            if not curvature[j] > 0 and counts[j] > 0:
                logs[j] += 0.75 * (totals[j] / counts[j] - logs[j])
    for j in range(n):
        unit = np.int64((np.int64(np.floor(logs[j] + 0.5)) + 1023) << 52).view(np.float64)
        problem.unit[j] = problem.per_unit[j] = unit
    for i in range(len(M.starts) - 1):
        size = 0.0
        for k in range(M.starts[i], M.starts[i + 1]):
            size = max(size, abs(M.values[k]) * problem.unit[M.columns[k]])
        problem.unit[n + i] = problem.per_unit[n + i] = 1 / size if size > 0 else 1.0


@compiled
def _invert(matrix: FloatRows, n: int, diagonal: Floats) -> bool:
    """Invert the equalities' KKT matrix in place (Gauss-Jordan). Says whether it was regularised.

    An equality that depends on earlier ones is left out.
    """
    flat = False
    for k in range(len(matrix)):
        if k == n:
            for i in range(n, len(matrix)):
                diagonal[i] = matrix[i][i]
        row, pivot = matrix[k], matrix[k][k]
        if k < n and pivot < FLAT:
            pivot, flat = pivot + PROXIMAL, True
        scale = 0.0 if k >= n and not pivot < DEPENDENT * diagonal[k] else 1 / pivot
        row[k] = 1.0
        for j in range(0, len(row), WIDTH):
            store(row, j, spread(scale) * load(row, j))
        for i in range(len(matrix)):
            weight = matrix[i][k]
            if i != k and weight != 0:
                axpy(matrix[i], -weight, row)
                matrix[i][k] = -weight * scale
    return flat


@compiled
def set_up(
    problem: ProblemData, qp: DenseQP, varying: Varying, phi: Floats, room: FloatRows
) -> None:
    """Write the matrices at φ into `problem` and `qp`, unless they are there already."""
    same = True
    for k in range(len(phi)):
        same &= phi[k] == varying.phi[k]
    if same:
        return
    copy(varying.phi, phi)
    for k in range(len(varying.entries)):
        varying.values[varying.entries[k]] = varying.offset[k] + row_dot(varying.slope, k, phi)[0]
    _choose_units(problem, room[0], room[1], room[2])

    inverse, n = qp.gram.inverse, len(problem.P.starts) - 1
    for i in range(len(inverse)):
        fill(inverse[i], 0.0)
    for i in range(len(problem.unit)):
        matrix, row = (problem.P, i) if i < n else (problem.M, i - n)
        scaled = varying.scaled if i < n else varying.scaled[len(problem.P.values) :]
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            j = matrix.columns[k]
            scaled[k] = problem.per_unit[i] * matrix.values[k] * problem.unit[j]
            if i < len(inverse):
                inverse[i][j] = inverse[j][i] = scaled[k]
    qp.flat[0] = _invert(inverse, n, room[0])


@compiled
def set_step(
    problem: ProblemData, varying: Varying, work: Workspace, point: Floats, step: Floats
) -> None:
    """What the parameters' step does to the data, with the optimum held fixed."""
    effects, n, scale = varying.effects, len(problem.P.starts) - 1, work.error
    for i in range(len(point)):
        scale[i] = problem.per_unit[i] / (work.force if i < n else work.length)[problem.part[i]]
    fill(step, 0.0)
    for entry in range(len(varying.step)):
        size = 1e-300
        for adding in (False, True):
            for k in range(effects.starts[entry], effects.starts[entry + 1]):
                term = effects.values[k] * (
                    point[varying.times[k]] if varying.times[k] >= 0 else 1.0
                )
                if adding:
                    step[effects.columns[k]] += term / size * varying.step[entry]
                else:
                    size = max(size, abs(term) * scale[effects.columns[k]])
