"""The user's problem as written: its regulariser, and its objective and violation at a point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

Arrays = Mapping[str, np.ndarray]


def sample_of(batch: Arrays, index: int) -> dict[str, np.ndarray]:
    return {name: values[index] for name, values in batch.items()}


def mean_of_known(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(sum(known) / len(known)) if known else None


def dense(value: Any) -> np.ndarray:
    """A CVXPY value as an array: that of a diagonal or sparse expression is a sparse matrix."""
    return value.toarray() if sp.issparse(value) else np.array(value, dtype=float)


def regularized(problem: cp.Problem, eps: float) -> cp.Problem:
    """A fresh problem whose cost also has eps/2 times the squares of all its variables."""
    objective = problem.objective
    if eps:
        penalty = eps / 2 * sum(cp.sum_squares(variable) for variable in problem.variables())
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        objective = type(objective)(objective.expr + sign * penalty)
    return cp.Problem(objective, problem.constraints)


@dataclass(frozen=True)
class Sizes:
    """What errors in one sample's answer are measured against, in the problem's own units."""

    variables: Arrays
    # For each entry of the problem's constraints in turn.
    rows: np.ndarray
    cost: float


class Evaluator:
    """Evaluates the problem's own expressions, so it trusts no canonical form and no solver."""

    def __init__(self, problem: cp.Problem) -> None:
        # Stand-ins without attributes take any value, and leave the user's leaves untouched.
        variables, parameters = problem.variables(), problem.parameters()
        # Only symmetry stays, which `quad_form` asks for.
        plain = {
            id(leaf): cp.Parameter(leaf.shape, symmetric=leaf.ndim == 2 and leaf.is_symmetric())
            for leaf in variables + parameters
        }
        self._variables = {leaf.name(): plain[id(leaf)] for leaf in variables}
        self._parameters = {leaf.name(): plain[id(leaf)] for leaf in parameters}
        self._objective = problem.objective.expr.tree_copy(plain)
        bounds = [constraint for variable in variables for constraint in variable.domain]
        self._rows = [_as_row(constraint, plain) for constraint in problem.constraints + bounds]
        # Of each bound that a variable declares, the entries that it applies to.
        self._bounded = [
            side.tree_copy(plain) for bound in bounds for side in bound.args if side.variables()
        ]

    def __call__(self, params: Arrays, primal: Arrays, sizes: Sizes) -> tuple[float, float]:
        """The objective, and the worst violation of a row relative to that row's size."""
        if not all(np.isfinite(values).all() for values in primal.values()):
            return np.nan, np.nan
        _assign(self._variables, sizes.variables)
        size = np.concatenate([sizes.rows, *map(_value, self._bounded)])
        _assign(self._parameters, params)
        _assign(self._variables, primal)
        excess = [abs(_value(row)) if equality else _value(row) for row, equality in self._rows]
        violation = (np.concatenate([np.zeros(0), *excess]).clip(0) / size).max(initial=0.0)
        return float(_value(self._objective)[0]), float(violation)


def _as_row(constraint: cp.Constraint, plain: dict[int, Any]) -> tuple[cp.Expression, bool]:
    """The expression that a constraint keeps at or below zero, and whether exactly at zero."""
    if not isinstance(constraint, Equality | Zero | Inequality | NonPos | NonNeg):
        raise ValueError(f"the harness cannot check a {type(constraint).__name__} constraint")
    row = constraint.expr.tree_copy(plain)
    return -row if isinstance(constraint, NonNeg) else row, isinstance(constraint, Equality | Zero)


def _assign(leaves: Mapping[str, cp.Parameter], values: Arrays) -> None:
    for name, leaf in leaves.items():
        leaf.save_value(np.asarray(values[name], dtype=float))


def _value(expression: cp.Expression) -> np.ndarray:
    return dense(expression.value).ravel(order="F")
