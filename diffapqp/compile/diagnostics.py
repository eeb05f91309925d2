"""Why a problem is not an APQP, in the user's own names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp

from ..errors import NotAPQPError
from ..problem.matrices import csc, diagonal, largest
from .reductions import Compiled, compile_problem

_RULE = (
    "A parameter may shift the linear cost or a right-hand side, and nothing else. "
    "CvxpyLayers differentiates models with parameters in their matrices."
)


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


def require_convex(P: sp.csr_array) -> None:
    """CVXPY takes psd_wrap on trust, and solvers return saddle points without a word."""
    # On a unit diagonal, so that large curvature elsewhere cannot hide a saddle. What is only the
    # rounding of a zero is not blown up with it.
    sizes = np.maximum(np.abs(P.diagonal()), 1e-30 * largest(P.data))
    unit = diagonal(np.where(sizes > 0, sizes, 1) ** -0.5)
    try:
        pivots = qdldl.Solver(csc(unit @ P @ unit + 1e-6 * sp.eye_array(P.shape[0]))).factors()[1]
    except RuntimeError:  # a zero pivot
        pivots = np.zeros(1)
    if pivots.min() <= 0:
        raise NotAPQPError("the objective is not convex: its matrix has a negative eigenvalue.")


@dataclass(frozen=True)
class Names:
    """The canonical indices of the user's parameters, variables and constraints."""

    problem: cp.Problem
    parameters: dict[str, np.ndarray]
    variables: dict[str, np.ndarray]
    rows: dict[int, np.ndarray]

    def refuse(
        self, source: int, column: int, row: int | None = None, equal: bool = False
    ) -> NoReturn:
        """Entry `source` of θ reaches a column of a constraint's `row`, or else of P."""
        variable = _owner(self.variables, column)
        what = "an expression" if variable is None else f"variable {variable!r}"
        where, matrix = "the objective's quadratic part", "P"
        if row is not None:
            place = _owner(
                {i: self.rows[c.id] for i, c in enumerate(self.problem.constraints)}, row
            )
            where = "the argument of an atom" if place is None else f"constraint {place}"
            matrix = "A" if equal else "G"
        raise NotAPQPError(
            f"parameter {_owner(self.parameters, source)!r} multiplies {what} in {where}, "
            f"so the matrix {matrix} would not be constant. {_RULE}"
        )


def _owner(positions: dict[Any, np.ndarray], index: int) -> Any:
    return next((name for name, held in positions.items() if (held == index).any()), None)
