"""Runs CVXPY's reductions on a copy of the problem, in memory proportional to the non-zeros."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quad_over_lin import quad_over_lin
from cvxpy.constraints import Zero
from cvxpy.lin_ops.lin_op import NO_OP, LinOp
from cvxpy.reductions import Chain
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.utilities.replace_quad_forms import replace_quad_forms
from scipy.linalg import convolution_matrix


class Compiled(NamedTuple):
    """A linear program in which a stand-in variable takes the place of each quadratic term."""

    program: Any
    chain: Chain
    quadratics: dict[int, Any]  # CVXPY's symbolic quadratic form, by its stand-in's id
    # For each of those whose matrix has parameters: an equality whose constant is that matrix.
    matrices: dict[int, Any]


def compile_problem(objective: Any, constraints: list[Any]) -> Compiled:
    """`get_problem_data` would fill a dense variables × parameters array for a quadratic cost."""
    problem = _respelled(_with_explicit_bounds(cp.Problem(objective, constraints)))
    steps = problem._construct_chain(cp.OSQP, enforce_dpp=True, canon_backend="COO").reductions
    chain = Chain(reductions=steps[:-2])  # all but the matrix stuffing and the solver
    with warnings.catch_warnings():  # CVXPY warns about its own reading of a sparse parameter
        warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
        lowered, _ = chain.apply(problem)
    # Variables that only a quadratic term holds must keep their columns.
    mention = cp.hstack([cp.sum(x) for x in lowered.variables()])
    root = LinOp(NO_OP, (), [lowered.objective.expr.tree_copy()], [])
    quadratics = {key: found[2] for key, found in replace_quad_forms(root, {}).items()}
    cost = root.args[0] + np.zeros(mention.size) @ mention
    matrices = {
        key: Zero(cp.vec(form.P, order="F"))
        for key, form in quadratics.items()
        if form.P.parameters()
    }
    linear = cp.Problem(cp.Minimize(cost), [*lowered.constraints, *matrices.values()])
    try:
        program = ConeMatrixStuffing(canon_backend="COO").apply(linear)[0]
    except ValueError:  # COO needs the least memory, but cannot multiply a term that is all zeros
        program = ConeMatrixStuffing(canon_backend="SCIPY").apply(linear)[0]
    return Compiled(program, chain, quadratics, matrices)


def _respelled(problem: cp.Problem) -> cp.Problem:
    """With the atoms replaced that belong in a QP, but that CVXPY does not write as one."""
    ties: list[Any] = []
    done: dict[int, Any] = {}

    def respell(node: Any) -> Any:
        if id(node) not in done:
            args = [respell(arg) for arg in node.args]
            changed = any(new is not old for new, old in zip(args, node.args, strict=True))
            done[id(node)] = _respell_atom(node.copy(args) if changed else node, ties)
        return done[id(node)]

    objective, *constraints = map(respell, [problem.objective, *problem.constraints])
    return cp.Problem(objective, constraints + ties)


def _respell_atom(atom: Any, ties: list[Any]) -> Any:
    if isinstance(atom, QuadForm) and atom.args[0].parameters() and atom.args[0].is_affine():
        argument = cp.Variable(atom.args[0].shape)
        ties.append(argument == atom.args[0])
        return QuadForm(argument, atom.args[1])
    if isinstance(atom, conv | convolve) and atom.parameters():
        fixed, other = sorted(atom.args, key=lambda arg: bool(arg.parameters() or arg.variables()))
        other = cp.vec(other, order="F")
        if not fixed.parameters():
            product = sp.csr_array(convolution_matrix(np.ravel(fixed.value), other.size)) @ other
        else:
            taps, shape = cp.vec(fixed, order="F"), (atom.size, other.size)
            product = sum(taps[k] * (sp.eye_array(*shape, k=-k) @ other) for k in range(taps.size))
        return cp.reshape(product, atom.shape, order="F")
    if atom.args and isinstance(norm := atom.args[0], Pnorm) and norm.p == 2:
        if isinstance(atom, Power) and atom.p.value == 2 and not atom.p.parameters():
            return cp.sum_squares(norm.args[0], axis=norm.axis, keepdims=norm.keepdims)
        if isinstance(atom, quad_over_lin) and atom.axis is None:
            return cp.reshape(quad_over_lin(norm.args[0], atom.args[1]), atom.shape, order="F")
    return atom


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
