"""The one CVXPY spelling of a QP given as matrices, which every method receives."""

from __future__ import annotations

from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

Matrix: TypeAlias = np.ndarray | sp.csr_array


def standard_form(
    P: Matrix | None, A: Matrix, G: Matrix, constant: float = 0.0, maximise: bool = False
) -> cp.Problem:
    """Minimise ½xᵀPx + qᵀx + constant with Ax = b and Gx ≤ h, or maximise qᵀx − ½xᵀPx + constant.

    The parameters are q, b and h. The caller vouches that P is positive semidefinite.
    """
    x = cp.Variable(A.shape[1], name="x")
    objective = cp.Parameter(x.size, name="q") @ x
    if P is not None:
        # quad_form reaches a solver as P itself, with no auxiliary variables.
        objective += (-0.5 if maximise else 0.5) * cp.quad_form(x, cp.psd_wrap(P))
    if constant:
        objective += constant
    constraints = []
    if G.shape[0]:
        constraints.append(G @ x <= cp.Parameter(G.shape[0], name="h"))
    if A.shape[0]:
        constraints.append(A @ x == cp.Parameter(A.shape[0], name="b"))
    return cp.Problem((cp.Maximize if maximise else cp.Minimize)(objective), constraints)


def stack(samples: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """A batch from its samples' q, h and b, less those that the problem lacks."""
    return {
        name: np.stack([sample[name] for sample in samples])
        for name, first in samples[0].items()
        if first.size
    }
