"""From a CVXPY problem to an APQP, once, with the way back to its variables and constraints."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf

from ..errors import NotAPQPError
from ..problem.apqp import APQP, INFINITE
from ..problem.matrices import narrow
from . import diagnostics
from .parameters import ParameterSpec


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the user's names lie in the canonical vectors. Index -1 stands for a constant 0."""

    parameters: dict[str, ParameterSpec]
    variables: dict[str, np.ndarray]  # indices into x, in the variable's shape
    constraints: dict[Any, np.ndarray]  # by id: indices into (nu, lam), in the constraint's shape
    sign: float  # -1 where the user maximises
    linear: bool  # whether the cost has no quadratic term but the regulariser


def key_of(leaf: Any, keys: Container[str]) -> Any:
    """The key of a variable or a parameter: its name, with its id if another has that name too."""
    if not isinstance(leaf, cp.Expression):
        return leaf
    return (
        numbered
        if (numbered := f"{leaf.name()}#{getattr(leaf, 'id', '')}") in keys
        else leaf.name()
    )


def _keys(leaves: list[Any]) -> list[str]:
    counts = Counter(leaf.name() for leaf in leaves)
    return [leaf.name() + (f"#{leaf.id}" if counts[leaf.name()] > 1 else "") for leaf in leaves]


def canonicalise(problem: cp.Problem, regularization_eps: float) -> tuple[APQP, Layout]:
    program, chain, quadratics = diagnostics.compile_or_raise(problem)
    m, p, constant = program.constr_size, program.cone_dims.zero, program.total_param_size
    renamed = chain.compose_var_id_map() | chain.compose_param_id_map()

    def locate(leaves: list[Any], starts: dict[int, int]) -> dict[str, np.ndarray]:
        return {
            key: _positions(leaf, starts.get(renamed.get(leaf.id, [leaf.id])[0]))
            for key, leaf in zip(_keys(leaves), leaves, strict=True)
        }

    # The stand-ins for quadratic terms give up their columns.
    real = np.ones(program.x.size, bool)
    for key, form in quadratics.items():
        real[program.var_id_to_col[key] :][: form.size] = False
    column, n = np.cumsum(real) - real, int(real.sum())
    starts = {
        key: column[start] for key, start in program.var_id_to_col.items() if start < len(real)
    }
    variables = locate(problem.variables(), starts)
    parameters = locate(problem.parameters(), program.param_id_to_col)
    rows = _rows(problem, program, chain.compose_constr_id_map())
    names = diagnostics.Names(problem, parameters, variables, rows)

    # Each tensor maps (θ, 1) to a matrix flattened by columns: [qᵀ c], and [M v] for Mx + v ≥ 0.
    cost, P = sp.csr_array(program.q), sp.csr_array((n, n))
    for key, form in quadratics.items():
        first, start = program.var_id_to_col[key], starts[form.args[0].id]
        weights = cost[first : first + form.size]
        sources = [program.param_id_to_col[y.id] for y in form.P.parameters()]
        for source in [
            *sources,
            *weights.indices[(weights.indices != constant) & (weights.data != 0)],
        ]:
            names.refuse(source, start)
        P += _hessian(form, weights[:, [constant]].toarray().ravel(), start, n)
    cost = cost[np.flatnonzero(np.append(real, True))]
    i, j, source, value = _entries(program.A, m)
    in_matrix = j < len(real)
    for k in np.flatnonzero(in_matrix & (source != constant)):
        names.refuse(source[k], column[j[k]], i[k], equal=i[k] < p)
    M = sp.csr_array((value[in_matrix], (i[in_matrix], column[j[in_matrix]])), shape=(m, n))
    i, source, value = i[~in_matrix], source[~in_matrix], value[~in_matrix]
    v = sp.csr_array((value, (i, source)), shape=(m, constant + 1))

    fixed = v[:, [constant]].toarray().ravel()
    keep = np.flatnonzero((np.arange(m) < p) | ~(fixed >= INFINITE))
    affine = sp.vstack([cost[:n], -v[:p], v[keep[p:]], cost[n:]], format="csr")
    if not all(np.isfinite(part.data).all() for part in (P, M, affine)):
        raise NotAPQPError(
            "a constant in the problem is NaN or infinite, and is not a bound that always holds."
        )
    P = (P + P.T) / 2
    M.eliminate_zeros()
    diagnostics.require_convex(P)
    own, linear = _stack(variables), not P.count_nonzero()
    P += sp.diags_array(regularization_eps * np.bincount(own[own >= 0], minlength=n), dtype=float)
    apqp = APQP(
        narrow(P),
        narrow(M[:p]),
        narrow(-M[keep[p:]]),
        narrow(affine[:, :constant] @ _averaging(_stack(parameters), constant)),
        affine[:, [constant]].toarray().ravel(),
        np.repeat(
            [int(y.is_nonneg()) - int(y.is_nonpos()) for y in problem.parameters()],
            np.array([y.size for y in problem.parameters()], int),
        ),
    )
    kept_at = np.full(m + 1, -1)
    kept_at[keep] = np.arange(len(keep))
    ends = np.cumsum([y.size for y in problem.parameters()], dtype=int)
    loosening = np.split(_loosening(apqp), ends)
    layout = Layout(
        {
            key: ParameterSpec.of(y, parameters[key], ways.reshape(y.shape))
            for key, y, ways in zip(parameters, problem.parameters(), loosening, strict=False)
        },
        variables,
        {key: kept_at[index] for key, index in rows.items()},
        -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0,
        linear,
    )
    return apqp, layout


def _loosening(apqp: APQP) -> np.ndarray:
    """1 or -1 for each entry of θ that does nothing but loosen bounds as it moves that way."""
    signs = apqp.slope.sign()
    loosened, used = signs[apqp.n + apqp.p : -1].sum(axis=0), abs(signs).sum(axis=0)
    return np.where(np.abs(loosened) == used, np.sign(loosened), 0)


def _hessian(form: Any, weights: np.ndarray, start: int, n: int) -> sp.csr_array:
    """Of the weighted sum of a quadratic term's entries, whose variable starts at `start`."""
    scale = np.zeros(form.args[0].size)
    if form.block_indices is None:
        scale[:] = weights
    else:
        scale[np.array(form.block_indices)] = weights[:, None]
    block = sp.coo_array(form.P.value if sp.issparse(form.P.value) else np.atleast_2d(form.P.value))
    place = (block.row + start, block.col + start)
    return sp.csr_array((2 * scale[block.row] * block.data, place), shape=(n, n))


def _entries(tensor: sp.sparray, height: int) -> tuple[np.ndarray, ...]:
    """Row, column, parameter index and value of each non-zero."""
    coo = sp.coo_array(tensor)
    used = coo.data != 0
    column, row = np.divmod(coo.row[used], max(height, 1))
    return row, column, coo.col[used], coo.data[used]


def _positions(leaf: Any, start: int | None) -> np.ndarray:
    """Each entry's canonical index. Symmetric, diagonal and sparse leaves are stored shrunk."""
    if start is None:
        return np.full(leaf.shape, -1)
    if leaf._has_dim_reducing_attr:
        counted = recover_value_for_leaf(leaf, np.arange(1.0, leaf._reduced_size + 1), False)
        counted = counted.toarray() if sp.issparse(counted) else counted
    else:
        counted = np.arange(1, leaf.size + 1).reshape(leaf.shape, order="F")
    return np.where(counted > 0, counted.astype(int) - 1 + start, -1)


def _rows(problem: cp.Problem, program: Any, renamed: dict[int, int]) -> dict[int, np.ndarray]:
    sizes = [constraint.size for constraint in program.constraints]
    starts = dict(zip((c.id for c in program.constraints), np.cumsum([0, *sizes]), strict=False))
    return {
        c.id: starts.get(renamed.get(c.id, c.id), 0) + np.arange(c.size).reshape(c.shape, order="F")
        for c in problem.constraints
    }


def _stack(positions: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(index.ravel() for index in positions.values())])


def _averaging(positions: np.ndarray, size: int) -> sp.csr_array:
    """From the user's entries to CVXPY's. Averaging keeps a symmetric gradient symmetric."""
    used = np.flatnonzero(positions >= 0)
    weight = 1 / np.bincount(positions[used], minlength=size)[positions[used]]
    return sp.csr_array((weight, (positions[used], used)), shape=(size, len(positions)))
