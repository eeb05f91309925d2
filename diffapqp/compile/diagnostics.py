"""Why a problem is not a convex QP, in the user's own names."""

from __future__ import annotations

from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp

from ..errors import NotAPQPError
from ..problem.apqp import APQP
from ..problem.matrices import TINY, csc, diagonal, largest
from ..problem.matrix_map import MatrixMap
from .parameters import ParameterSpec
from .reductions import Compiled, compile_problem

_RULE = "A parameter may multiply only what holds no other parameter (CVXPY's DPP rules)."
SHIFT = 1e-5  # the negative eigenvalue, on a unit diagonal, that float32's rounding can leave
SMALL = 200  # curved variables, up to which a batch's matrices are checked together


def compile_or_raise(problem: cp.Problem) -> Compiled:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"expected a cvxpy.Problem, not {type(problem).__name__}")
    _require_plain_leaves(problem)
    try:
        return compile_problem(problem.objective, problem.constraints)
    except (cp.error.DCPError, cp.error.DPPError, cp.error.SolverError) as error:
        parts: list[tuple[str, Any, list[Any]]] = [("the objective", problem.objective, [])]
        parts += [
            (f"constraint {i}", cp.Minimize(0), [c]) for i, c in enumerate(problem.constraints)
        ]
        for where, objective, constraints in parts:
            _raise_if_unsupported(where, objective, constraints)
        raise NotAPQPError(f"CVXPY cannot write this problem as a QP: {error}") from error


def _raise_if_unsupported(where: str, objective: Any, constraints: list[Any]) -> None:
    part = constraints[0] if constraints else objective
    text = str(part)
    where = f"{where} ({text if len(text) <= 120 else text[:117] + '...'})"
    try:
        # The extra variable keeps CVXPY from treating a part without any as a constant.
        compile_problem(objective, [*constraints, cp.Variable() >= 0])
    except cp.error.DCPError:
        raise NotAPQPError(f"{where} is not convex by CVXPY's rules (DCP).") from None
    except cp.error.DPPError:
        names = ", ".join(repr(y.name()) for y in part.parameters())
        raise NotAPQPError(f"{where} is not affine in the parameters {names}. {_RULE}") from None
    except cp.error.SolverError:
        raise NotAPQPError(
            f"{where} needs a cone or an integer choice. "
            "The cost must be quadratic and the constraints linear."
        ) from None


def _require_plain_leaves(problem: cp.Problem) -> None:
    if not problem.variables():
        raise NotAPQPError("the problem has no variable.")
    for kind, leaves in (("variable", problem.variables()), ("parameter", problem.parameters())):
        for leaf in leaves:
            if leaf.is_complex():
                raise NotAPQPError(f"{kind} {leaf.name()!r} is complex. Split it into real parts.")
    for x in problem.variables():
        if x.attributes["integer"] or x.attributes["boolean"]:
            raise NotAPQPError(f"variable {x.name()!r} is integer or boolean. Relax it.")
        if x.attributes["PSD"] or x.attributes["NSD"]:
            raise NotAPQPError(f"variable {x.name()!r} is semidefinite, which needs a cone.")


def is_convex(P: sp.csr_array) -> bool:
    """CVXPY takes psd_wrap on trust, and solvers return saddle points without a word."""
    # On a unit diagonal, so that large curvature elsewhere cannot hide a saddle. What is only the
    # rounding of a zero is not blown up with it.
    sizes = np.maximum(np.abs(P.diagonal()), 1e-30 * largest(P.data))
    unit = diagonal(np.where(sizes > 0, sizes, 1) ** -0.5)
    try:
        pivots = qdldl.Solver(csc(unit @ P @ unit + SHIFT * sp.eye_array(P.shape[0]))).factors()[1]
    except RuntimeError:  # a zero pivot
        return False
    return bool(pivots.min() > 0)


class Convexity:
    """The check of each sample's P, where parameters reach it."""

    def __init__(self, apqp: APQP, matrices: MatrixMap, specs: dict[str, ParameterSpec]) -> None:
        self._apqp, self._matrices, in_P = apqp, matrices, matrices.row < apqp.n
        self._slope, self._last = matrices.slope[in_P.nonzero()[0]], np.zeros(0)
        curved = np.union1d(apqp.P.indices, matrices.row[in_P])
        self._constant = apqp.P[curved][:, curved].toarray() if len(curved) <= SMALL else None
        self._places = tuple(
            np.searchsorted(curved, index[in_P]) for index in (matrices.row, matrices.column)
        )
        self._owner = np.repeat(list(specs), [prod(spec.shape) for spec in specs.values()])

    def require(self, phi: np.ndarray) -> None:
        """Raise a ValueError that names the parameter, if some row of φ makes P indefinite."""
        if not self._slope.nnz or np.array_equal(phi, self._last):
            return
        if self._constant is None or not self._all_convex(phi):
            for sample, row in enumerate(phi):
                if not is_convex(self._matrices.at(self._apqp, row).P):
                    raise ValueError(
                        f"the objective is not convex in sample {sample}: parameter "
                        f"{self._suspects(row)} gives its matrix a negative eigenvalue"
                    )
        self._last = phi if len(phi) == 1 else np.zeros(0)

    def _all_convex(self, phi: np.ndarray) -> bool:
        assert self._constant is not None
        P = np.repeat(self._constant[None], len(phi), axis=0)
        P[:, self._places[0], self._places[1]] += (self._slope @ phi.T).T
        diagonals = np.einsum("sii->si", P)
        diagonals += SHIFT * np.abs(diagonals) + TINY
        try:
            np.linalg.cholesky(P)
        except np.linalg.LinAlgError:
            return False
        return True

    def _suspects(self, phi: np.ndarray) -> str:
        """Those that are not convex with the others at zero, or else all that reach P."""
        names = list(dict.fromkeys(self._owner[self._slope.indices].tolist()))
        alone = [self._matrices.at(self._apqp, phi * (self._owner == name)).P for name in names]
        guilty = [name for name, P in zip(names, alone, strict=True) if not is_convex(P)]
        return " or ".join(map(repr, guilty or names))
