"""The user's problem as written: its regulariser, and its objective and violation at a point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

__all__ = ["Arrays", "Evaluator", "dense", "mean_of_known", "regularized", "sample_of"]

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


class Evaluator:
    """Evaluates the problem's own expressions, so it trusts no canonical form and no solver."""

    def __init__(self, problem: cp.Problem) -> None:
        # Stand-ins without attributes take any value, and leave the user's leaves untouched.
        variables, parameters = problem.variables(), problem.parameters()
        plain = {id(leaf): cp.Parameter(leaf.shape) for leaf in variables + parameters}
        self._variables = {leaf.name(): plain[id(leaf)] for leaf in variables}
        self._parameters = {leaf.name(): plain[id(leaf)] for leaf in parameters}
        self._objective = problem.objective.expr.tree_copy(plain)
        domains = [constraint for variable in variables for constraint in variable.domain]
        self._rows = [_as_row(constraint, plain) for constraint in problem.constraints + domains]

    def __call__(self, params: Arrays, primal: Arrays) -> tuple[float, float]:
        """The objective, and the worst row's violation over max(1, |bound|, |row·x|)."""
        if not all(np.isfinite(values).all() for values in primal.values()):
            return np.nan, np.nan
        _assign(self._parameters, params)
        _assign(self._variables, {name: np.zeros_like(x) for name, x in primal.items()})
        offsets = [_value(row) for row, _ in self._rows]
        _assign(self._variables, primal)
        worst = [0.0]
        for (row, is_equality), offset in zip(self._rows, offsets, strict=True):
            bounded = offset != -np.inf
            excess, bound = _value(row)[bounded], -offset[bounded]
            scale = np.maximum(1.0, np.maximum(abs(bound), abs(excess + bound)))
            worst.append(np.max((abs(excess) if is_equality else excess) / scale, initial=0.0))
        return float(_value(self._objective)[0]), float(np.max(worst))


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
    return dense(expression.value).ravel()
