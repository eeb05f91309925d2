"""What all problem files share: their limits, their checks, and how they become an instance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from generators.input_file import MAX_MIB, read_bytes, read_text, suffix
from generators.instance import InputError, Instance

MAX_BYTES = MAX_MIB << 20
MAX_DIMENSION = 2_000_000
# Just under 1e19, which some converted files store one rounding step too low.
INFINITE = 0.999e19
COST_NOISE = 0.1


@dataclass(frozen=True)
class RangedQP:
    """Optimise ½xᵀPx + qᵀx + r with lower ≤ Ax ≤ upper."""

    P: sp.csr_array
    q: np.ndarray
    r: float
    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    maximise: bool = False
    notes: tuple[str, ...] = ()


def read_problem(path: Path) -> RangedQP:
    """A .mat, .mps or .qps file, perhaps gzipped, checked to be a convex problem."""
    # The readers import this module, and each needs a library that is slow to load.
    if suffix(path) == ".mat":
        from generators.mat_file import read_mat

        read = partial(read_mat, read_bytes(path))
    else:
        from generators.mps_file import read_mps

        read = partial(read_mps, read_text(path))
    try:
        qp = read()
        _check_values(qp)
        _check_convex(-qp.P if qp.maximise else qp.P)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return qp


def describe_problem(path: Path) -> dict[str, Any]:
    """What `inspect` prints for a problem file."""
    qp = read_problem(path)
    _, _, exact = _one_sided(qp)
    return {
        "variables": qp.q.size,
        "equalities": exact["b"].size,
        "inequalities": exact["h"].size,
        "parameters": {name: [values.size] for name, values in exact.items() if values.size},
        "sense": "maximise" if qp.maximise else "minimise",
        "notes": list(qp.notes),
    }


def file_instance(path: Path, batch: int, seed: int) -> Instance:
    """The file's exact data as the timed batch, and the same with a moved cost as the base."""
    from generators.standard_form import stack, standard_form  # `inspect` does without CVXPY.

    qp = read_problem(path)
    A, G, exact = _one_sided(qp)
    P = (qp.P + qp.P.T) / (-2 if qp.maximise else 2) if qp.P.count_nonzero() else None
    # Relative noise keeps the costs' signs, and with them most problems bounded.
    spread = COST_NOISE * (np.abs(qp.q) if qp.q.any() else 1.0)
    noise = np.random.default_rng(seed).standard_normal((batch, qp.q.size))
    return Instance(
        standard_form(P, A, G, qp.r, qp.maximise),
        base=stack([{**exact, "q": q} for q in qp.q + spread * noise]),
        perturbed=stack([exact] * batch),
        base_may_fail=True,
        notes=qp.notes,
    )


def _one_sided(qp: RangedQP) -> tuple[sp.csr_array, sp.csr_array, dict[str, np.ndarray]]:
    """A and G of Ax = b and Gx ≤ h, and the vectors q, h and b."""
    equal = qp.lower == qp.upper
    above, below = (qp.upper < INFINITE) & ~equal, (qp.lower > -INFINITE) & ~equal
    G = sp.vstack([qp.A[above], -qp.A[below]], format="csr")
    h = np.r_[qp.upper[above], -qp.lower[below]]
    return qp.A[equal], G, {"q": qp.q, "h": h, "b": qp.upper[equal]}


def check_bytes(count: int, what: str) -> None:
    if count > MAX_BYTES:
        raise InputError(f"{what} is larger than the limit of {MAX_MIB} MiB.")


def check_dimensions(shape: tuple[int, ...], what: str) -> None:
    if max(shape) > MAX_DIMENSION:
        raise InputError(
            f"{what} has shape {shape}, above the limit of {MAX_DIMENSION:,} rows or variables."
        )


def _check_values(qp: RangedQP) -> None:
    if not qp.q.size:
        raise InputError("the problem has no variables.")
    for name, values in {"P": qp.P.data, "q": qp.q, "r": qp.r, "A": qp.A.data}.items():
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds NaN or infinity.")
    possible = (qp.lower <= qp.upper) & (qp.lower < INFINITE) & (qp.upper > -INFINITE)
    if not possible.all():
        row = int(np.argmin(possible))
        raise InputError(
            f"no value lies between the bounds {qp.lower[row]:g} and {qp.upper[row]:g} "
            f"of row {row + 1}."
        )


def _check_convex(P: sp.csr_array) -> None:
    """CVXPY is told to trust P, so it is tested here."""
    if not P.count_nonzero():
        return
    if abs(P - P.T).max() > 1e-9 * abs(P).max():
        raise InputError("P is not symmetric. Store the whole matrix, not one triangle.")
    P = (P + P.T) / 2
    # The shift, row by row, forgives entries that were rounded when the file was written.
    weight = abs(P).sum(axis=1)
    shifted = P + sp.diags_array(np.where(weight > 0, 1e-7 * weight, 1.0))
    try:
        convex = (qdldl.Solver(sp.csc_matrix(shifted)).factors()[1] > 0).all()
    except (RuntimeError, ValueError):  # a zero pivot
        convex = False
    if not convex:
        raise InputError(
            "the problem is not convex: P must be positive semidefinite in a minimisation, "
            "and negative semidefinite in a maximisation."
        )
