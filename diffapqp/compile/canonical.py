"""From a CVXPY problem to an APQP, once, with the way back to its variables and constraints."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf

from ..errors import NotAPQPError
from ..problem.apqp import APQP, INFINITE
from ..problem.matrices import diagonal, narrow
from ..problem.matrix_map import MatrixMap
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
    # The parameters that make up θ, in the vectors, and φ, in the matrices. One may be in both.
    in_vectors: dict[str, ParameterSpec]
    in_matrices: dict[str, ParameterSpec]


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


def canonicalise(
    problem: cp.Problem, regularization_eps: float
) -> tuple[APQP, MatrixMap | None, Layout]:
    """The APQP, with the constant parts of the matrices; what φ adds to those; and the layout."""
    compiled = diagnostics.compile_or_raise(problem)
    program, chain = compiled.program, compiled.chain
    m, constant = program.constr_size, program.total_param_size
    renamed = chain.compose_var_id_map() | chain.compose_param_id_map()

    def locate(leaves: list[Any], starts: dict[int, int]) -> dict[str, np.ndarray]:
        return {
            key: _positions(leaf, starts.get(renamed.get(leaf.id, [leaf.id])[0]))
            for key, leaf in zip(_keys(leaves), leaves, strict=True)
        }

    # The stand-ins for quadratic terms give up their columns.
    real = np.ones(program.x.size, bool)
    for key, form in compiled.quadratics.items():
        real[program.var_id_to_col[key] :][: form.size] = False
    column, n = np.cumsum(real) - real, int(real.sum())
    starts = {
        key: column[start] for key, start in program.var_id_to_col.items() if start < len(real)
    }
    variables = locate(problem.variables(), starts)
    parameters = locate(problem.parameters(), program.param_id_to_col)
    rows = _rows(
        [*problem.constraints, *compiled.matrices.values()], program, chain.compose_constr_id_map()
    )

    # Each tensor maps (parameters, 1) to a matrix by columns: [qᵀ c], and [M v] for Mx + v ≥ 0.
    cost, (i, j, source, value) = sp.csr_array(program.q), _entries(program.A, m)
    in_v = j == len(real)
    v = sp.csr_array((value[in_v], (i[in_v], source[in_v])), shape=(m, constant + 1))
    terms = []  # of P stacked on M: row, column, parameter and coefficient
    equal = np.arange(m) < program.cone_dims.zero
    keep = equal | ~(v[:, [constant]].toarray().ravel() >= INFINITE)
    for key, form in compiled.quadratics.items():
        matrix = None
        if key in compiled.matrices:
            carriers = rows.pop(compiled.matrices[key].id)
            matrix, keep[carriers] = v[carriers], False
        weights = cost[program.var_id_to_col[key] :][: form.size]
        terms += _hessian_terms(form, weights, matrix, starts[form.args[0].id])
    kept_at = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
    sign, used = np.where(equal, 1.0, -1.0), ~in_v & keep[i]
    terms.append((n + kept_at[i[used]], column[j[used]], source[used], (sign[i] * value)[used]))
    own = _stack(variables)
    own, linear = own[own >= 0], not any(term[3].any() for term in terms[:-1])
    terms.append((own, own, np.full(len(own), constant), np.full(len(own), regularization_eps)))
    i, j, source, value = map(np.concatenate, zip(*terms, strict=True))
    cost = cost[np.flatnonzero(np.append(real, True))]
    affine = sp.vstack([cost[:n], (diagonal(-sign) @ v)[keep.nonzero()[0]], cost[n:]], format="csr")
    if not (np.isfinite(value).all() and np.isfinite(affine.data).all()):
        raise NotAPQPError(
            "a constant in the problem is NaN or infinite, and is not a bound that always holds."
        )

    fixed, varied = source == constant, (source != constant) & (value != 0)
    stacked = narrow(sp.csr_array((value[fixed], (i[fixed], j[fixed])), (n + keep.sum(), n)))
    stacked.eliminate_zeros()
    places, entry = np.unique(i[varied].astype(np.int64) * n + j[varied], return_inverse=True)
    if not (places < n * n).any() and not diagnostics.is_convex(stacked[:n]):
        raise NotAPQPError("the objective is not convex: its matrix has a negative eigenvalue.")
    averaging = _averaging(_stack(parameters), constant)
    slope = narrow(affine[:, :constant] @ averaging)
    matrix_slope = sp.csr_array((value[varied], (entry, source[varied])), (len(places), constant))
    matrix_slope = narrow(matrix_slope @ averaging)

    p, leaves = int((equal & keep).sum()), problem.parameters()
    owner = np.repeat(np.arange(len(leaves)), np.array([y.size for y in leaves], int))
    signs = np.array([int(y.is_nonneg()) - int(y.is_nonpos()) for y in leaves], int)[owner]
    in_matrices = np.isin(np.arange(len(leaves)), owner[matrix_slope.indices])
    in_vectors = np.isin(np.arange(len(leaves)), owner[slope.indices]) | ~in_matrices
    loosening = _loosening(slope, n + p) * ~in_matrices[owner]
    specs = {
        key: ParameterSpec.of(y, parameters[key], loosening[owner == k].reshape(y.shape))
        for k, (key, y) in enumerate(zip(parameters, leaves, strict=True))
    }
    theta, phi = in_vectors[owner].nonzero()[0], in_matrices[owner].nonzero()[0]
    offset = affine[:, [constant]].toarray().ravel()
    apqp = APQP(
        stacked[:n],
        stacked[n : n + p],
        stacked[n + p :],
        narrow(slope[:, theta]),
        offset,
        signs[theta],
    )
    matrices = MatrixMap(places // n, places % n, narrow(matrix_slope[:, phi]), signs[phi], n)
    layout = Layout(
        specs,
        variables,
        {key: kept_at[index] for key, index in rows.items()},
        -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0,
        linear,
        dict(compress(specs.items(), in_vectors)),
        dict(compress(specs.items(), in_matrices)),
    )
    return apqp, matrices if len(places) else None, layout


def _loosening(slope: sp.csr_array, first_bound: int) -> np.ndarray:
    """1 or -1 for each parameter entry that does nothing but loosen bounds as it moves that way."""
    signs = slope.sign()
    loosened, used = signs[first_bound:-1].sum(axis=0), abs(signs).sum(axis=0)
    return np.where(np.abs(loosened) == used, np.sign(loosened), 0)


def _hessian_terms(
    form: Any, weights: sp.csr_array, matrix: sp.csr_array | None, start: int
) -> list[tuple]:
    """Of the weighted sum of a quadratic form's entries, whose variable starts at `start`.

    The weights, and the form's `matrix` if it has parameters, map (parameters, 1) to their entries.
    The rules of DPP let only one of the two vary.
    """
    size = form.args[0].size
    weight_of = np.arange(size) % form.size
    if form.block_indices is not None:
        weight_of[np.array(form.block_indices)] = np.arange(form.size)[:, None]
    if matrix is None:
        values = form.P.value
        block = sp.coo_array(values if sp.issparse(values) else np.atleast_2d(values))
        terms = weights[weight_of[block.row]].tocoo()
        i, j, value = block.row[terms.row], block.col[terms.row], terms.data * block.data[terms.row]
    else:
        terms = matrix.tocoo()
        j, i = np.divmod(terms.row, size)
        value = terms.data * weights[:, [-1]].toarray().ravel()[weight_of[i]]
    return [(start + i, start + j, terms.col, value), (start + j, start + i, terms.col, value)]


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


def _rows(constraints: list[Any], program: Any, renamed: dict[int, int]) -> dict[int, np.ndarray]:
    sizes = [constraint.size for constraint in program.constraints]
    starts = dict(zip((c.id for c in program.constraints), np.cumsum([0, *sizes]), strict=False))
    return {
        c.id: starts.get(renamed.get(c.id, c.id), 0) + np.arange(c.size).reshape(c.shape, order="F")
        for c in constraints
    }


def _stack(positions: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(index.ravel() for index in positions.values())])


def _averaging(positions: np.ndarray, size: int) -> sp.csr_array:
    """From the user's entries to CVXPY's. Averaging keeps a symmetric gradient symmetric."""
    used = np.flatnonzero(positions >= 0)
    weight = 1 / np.bincount(positions[used], minlength=size)[positions[used]]
    return sp.csr_array((weight, (positions[used], used)), shape=(size, len(positions)))
