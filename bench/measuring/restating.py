"""The user's problem, restated so that CVXPY can bring it to matrix form at any size.

For a quadratic cost, CVXPY fills a dense array of variables by parameters, which for a day on a
large grid takes tens of gigabytes. It also refuses a parameter inside `quad_form`, or in the bounds
of a variable that has a price. So wherever a parameter is only added, a variable stands in for it.
The stand-in's columns in the matrices are then the map from the parameter to the right sides.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp

__all__ = ["restated"]

# Parameters with these keep fewer entries than they show, so they are left to CVXPY.
STRUCTURES = ("symmetric", "diag", "sparsity", "PSD", "NSD")


def restated(problem: cp.Problem) -> tuple[cp.Problem, dict[cp.Parameter, cp.Variable]]:
    """The problem and each parameter's stand-in. Variables and constraints keep their ids."""
    stand_ins = {
        parameter: cp.Variable(parameter.shape)
        for parameter in problem.parameters()
        if not any(parameter.attributes[name] for name in STRUCTURES)
    }
    bounded = [variable for variable in problem.variables() if variable.parameters()]
    unbounded = {
        id(x): cp.Variable(x.shape, x.name(), x.id, **x.attributes | {"bounds": None})
        for x in bounded
    }
    both = unbounded | {id(parameter): variable for parameter, variable in stand_ins.items()}

    def swapped(part: Any) -> Any:
        # Where a parameter multiplies a variable, its stand-in would break CVXPY's rules.
        copy = part.tree_copy(both)
        return copy if copy.is_dcp() else part.tree_copy(unbounded)

    forms = {id(form): swapped(form) for form in _quadratic_forms(problem.objective)}
    objective = _replaced(problem.objective, forms | unbounded)
    constraints = problem.constraints + [bound for x in bounded for bound in x.domain]
    return cp.Problem(objective, list(map(swapped, constraints))), stand_ins


def _quadratic_forms(part: Any) -> list[cp.Expression]:
    if isinstance(part, cp.QuadForm) and part.args[0].variables():
        return [part]
    return [form for arg in part.args for form in _quadratic_forms(arg)]


def _replaced(part: Any, by_id: dict[int, Any]) -> Any:
    if id(part) in by_id:
        return by_id[id(part)]
    return part.copy([_replaced(arg, by_id) for arg in part.args]) if part.args else part
