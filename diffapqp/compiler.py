"""Runs CVXPY's reductions on a copy of the problem, in memory proportional to the non-zeros."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.lin_ops.lin_op import NO_OP, LinOp
from cvxpy.reductions import Chain
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.utilities.replace_quad_forms import replace_quad_forms


class Compiled(NamedTuple):
    """A linear program in which a stand-in variable takes the place of each quadratic term."""

    program: Any
    chain: Chain
    quadratics: dict[int, Any]  # CVXPY's symbolic quadratic form, by its stand-in's id


def compile_problem(objective: Any, constraints: list[Any]) -> Compiled:
    """`get_problem_data` would fill a dense variables × parameters array for a quadratic cost."""
    problem = _with_plain_quad_forms(_with_explicit_bounds(cp.Problem(objective, constraints)))
    steps = problem._construct_chain(cp.OSQP, enforce_dpp=True, canon_backend="COO").reductions
    chain = Chain(reductions=steps[:-2])  # all but the matrix stuffing and the solver
    lowered, _ = chain.apply(problem)
    # Variables that only a quadratic term holds must keep their columns.
    mention = cp.hstack([cp.sum(x) for x in lowered.variables()])
    root = LinOp(NO_OP, (), [lowered.objective.expr.tree_copy()], [])
    quadratics = {key: found[2] for key, found in replace_quad_forms(root, {}).items()}
    cost = root.args[0] + np.zeros(mention.size) @ mention
    cost += sum(0 * cp.sum(y) for form in quadratics.values() for y in form.P.parameters())
    linear = cp.Problem(cp.Minimize(cost), lowered.constraints)
    try:
        program = ConeMatrixStuffing(canon_backend="COO").apply(linear)[0]
    except ValueError:  # COO needs the least memory, but cannot multiply a term that is all zeros
        program = ConeMatrixStuffing(canon_backend="SCIPY").apply(linear)[0]
    return Compiled(program, chain, quadratics)


def _with_plain_quad_forms(problem: cp.Problem) -> cp.Problem:
    """For a QP solver, CVXPY's rules refuse a quad_form of anything that holds a parameter."""
    plain: dict[int, Any] = {}
    ties: list[Any] = []
    pending = [problem.objective.expr]
    while pending:
        node = pending.pop()
        if not isinstance(node, QuadForm):
            pending += node.args
        elif node.args[0].parameters() and node.args[0].is_affine() and id(node) not in plain:
            argument = cp.Variable(node.args[0].shape)
            plain[id(node)] = QuadForm(argument, node.args[1])
            ties.append(argument == node.args[0])
    if not plain:
        return problem
    return cp.Problem(problem.objective.tree_copy(plain), problem.constraints + ties)


def _with_explicit_bounds(problem: cp.Problem) -> cp.Problem:
    """CVXPY's rules count a variable with a parameter in its bounds as itself parametric."""
    plain: dict[int, Any] = {}
    bounds: list[Any] = []
    for x in problem.variables():
        if x.parameters():
            attributes = x.attributes | {"bounds": None}
            if x.is_nonneg() or x.is_nonpos():
                attributes["nonneg" if x.is_nonneg() else "nonpos"] = True
            plain[id(x)] = cp.Variable(x.shape, x.name(), x.id, **attributes)
            x._bound_domain(plain[id(x)], bounds)
    if not plain:
        return problem
    objective, *rest = (part.tree_copy(plain) for part in [problem.objective, *problem.constraints])
    return cp.Problem(objective, rest + bounds)
