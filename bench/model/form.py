"""The harness's own standard form of a problem, written apart from the layer's.

minimise ½ zᵀPz + qᵀz + c   subject to   Cz = h in the first `n_eq` rows, and Cz ≤ h below

With θ the parameters and a trailing 1, the vectors are q = Qθ, h = Hθ and c = cᵀθ. The matrices
are affine in θ too: `P` and `C` are their constant parts, and `terms` has the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cvx_attr2constr import recover_value_for_leaf

from bench.model.evaluation import Arrays, dense

# Parameters with these keep fewer entries than they show, so they get no stand-in.
STRUCTURES = ("symmetric", "diag", "sparsity", "PSD", "NSD")
NOT_DPP = "its data is not affine in its parameters, by CVXPY's rules (DPP)."


@dataclass(frozen=True)
class Layout:
    """Where the entries of named CVXPY leaves sit in a vector of length `size`.

    Mirrored entries of a symmetric leaf share a place, and structural zeros have place -1.
    """

    places: dict[str, np.ndarray]
    size: int

    def unpack(self, vector: np.ndarray, structural: float = 0) -> dict[str, np.ndarray]:
        padded = np.append(vector, np.array(structural, vector.dtype))
        return {name: np.asarray(padded[places]) for name, places in self.places.items()}

    def accumulate(self, arrays: Arrays) -> np.ndarray:
        """The transpose of `unpack`. A leaf that is left out counts as zero."""
        total = np.zeros(self.size + 1)
        for name, values in arrays.items():
            np.add.at(total, self.places[name], values)
        return total[:-1]

    @cached_property
    def counts(self) -> np.ndarray:
        """How many entries share each place: none for an auxiliary variable."""
        return self.accumulate({name: np.ones(p.shape) for name, p in self.places.items()})

    def pack(self, arrays: Arrays) -> np.ndarray:
        return self.accumulate(arrays) / np.maximum(self.counts, 1)

    def packing(self, names: list[str]) -> sp.csr_array:
        """`pack` as a matrix, on the named leaves flattened and joined."""
        places = np.concatenate([np.zeros(0, int), *(self.places[name].ravel() for name in names)])
        (entries,) = np.nonzero(places >= 0)
        shares = 1 / self.counts[places[entries]]
        return sp.csr_array((shares, (places[entries], entries)), (self.size, len(places)))

    def spread(self, gradient: np.ndarray) -> dict[str, np.ndarray]:
        """The transpose of `pack`: entries that share a place share its gradient equally."""
        return self.unpack(gradient / np.maximum(self.counts, 1))


class Terms(NamedTuple):
    """Each term adds weight × θ[source] to a matrix's entry at (row, column)."""

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    weight: np.ndarray

    def where(self, chosen: np.ndarray) -> Terms:
        return Terms(*(each[chosen] for each in self))

    def matrix(self, shape: tuple[int, int], factors: np.ndarray | float = 1.0) -> sp.csr_array:
        """The sum of the terms, with each one's weight times its factor."""
        return sp.csr_array((self.weight * factors, (self.row, self.column)), shape)


@dataclass(frozen=True)
class StandardForm:
    P: sp.csc_array
    C: sp.csr_array
    n_eq: int
    Q: sp.csr_array
    H: sp.csr_array
    c: np.ndarray
    # -1 for Maximize, whose objective is the negative of the form's.
    sign: float
    variables: Layout
    parameters: Layout
    # For each entry of the problem's constraints in turn, its row here, or -1 if it has none.
    written_rows: np.ndarray
    # What the parameters add to P stacked on C.
    terms: Terms

    def matrices(self, factors: np.ndarray | float) -> tuple[sp.csr_array, sp.csr_array]:
        """P and C, given each term's parameter: `factors` is θ[terms.source]."""
        m, n = self.C.shape
        added = self.terms.matrix((n + m, n), factors)
        return added[:n] + self.P, added[n:] + self.C

    @cached_property
    def by_parameter(self) -> sp.csr_array:
        """How θ moves the right side of the KKT system, [-q; h], transposed."""
        return sp.csr_array(sp.vstack([-self.Q, self.H]).T)

    def theta(self, params: Arrays) -> np.ndarray:
        theta = self.parameters.pack(params)
        theta[-1] = 1.0
        return theta


def standard_form(problem: cp.Problem) -> StandardForm:
    """Raises ValueError unless `problem` is a QP whose data is affine in its parameters."""
    fresh, stand_ins = _with_stand_ins(problem)
    try:
        data, chain, _ = fresh.get_problem_data("OSQP", enforce_dpp=True, canon_backend="COO")
    except (cp.SolverError, cp.error.DCPError, cp.error.DPPError) as error:
        raise ValueError(_why_not(problem)) from error
    program = data["param_prob"]
    n, m, width = program.x.size, program.constr_size, program.total_param_size + 1

    # CVXPY's tensors have a column for each entry of its θ, and a row for each entry of a matrix.
    rows = _entries(program.A, width)
    in_matrix = rows.row < m * n
    H = sp.csr_array(
        (rows.data[~in_matrix], (rows.row[~in_matrix] - m * n, rows.col[~in_matrix])), (m, width)
    )
    in_C, in_P = _terms(rows, in_matrix, m), _terms(_entries(program.P, width), slice(None), n)
    C = -in_C.where(in_C.source == width - 1).matrix((m, n))
    P = in_P.where(in_P.source == width - 1).matrix((n, n))

    columns = _places(
        fresh.variables(), chain.compose_var_id_map(), program.var_id_to_col, program.id_to_var
    )
    entries = _places(
        fresh.parameters(),
        chain.compose_param_id_map(),
        program.param_id_to_col,
        program.id_to_param,
    )
    parameters = _all_parameters(problem.parameters(), entries, width)
    # CVXPY's θ is the end of ours, and each stand-in's value is taken from ours too.
    theirs = sp.eye_array(width, parameters.size, k=parameters.size - width, format="csr")
    taken = np.full(n, -1)
    for parameter, variable in stand_ins.items():
        if variable.id in columns:
            taken[columns[variable.id]] = parameters.places[parameter.name()]
    real = taken < 0
    H = H @ theirs - C[:, ~real] @ sp.eye_array(parameters.size, format="csr")[taken[~real]]
    cost = sp.csr_array(program.q) @ theirs

    n_eq = program.cone_dims.zero
    bounded = (np.arange(m) < n_eq) | (H @ np.ones(parameters.size) != np.inf)
    renumbered = np.append(np.cumsum(real) - 1, -1)
    variables = {x.name(): np.asarray(renumbered[columns[x.id]]) for x in problem.variables()}
    # P is made symmetric, and C has the opposite sign of CVXPY's matrix.
    half = in_P._replace(weight=in_P.weight / 2)
    mirrored = half._replace(row=half.column, column=half.row)
    below = in_C._replace(row=n + in_C.row, weight=-in_C.weight).where(bounded[in_C.row])
    terms = Terms(*map(np.concatenate, zip(half, mirrored, below, strict=True)))
    terms = terms.where(terms.source < width - 1)
    if not real[terms.column].all():
        raise ValueError(NOT_DPP)  # One parameter multiplies another's stand-in.
    stacked = np.cumsum(np.concatenate([real, bounded])) - 1
    source = terms.source + parameters.size - width
    return StandardForm(
        P=sp.csc_array((P + P.T)[real][:, real] / 2),
        C=C[bounded][:, real],
        n_eq=n_eq,
        Q=cost[:n][real],
        H=H[bounded],
        c=cost[[n]].toarray().ravel(),
        sign=1.0 if isinstance(problem.objective, cp.Minimize) else -1.0,
        variables=Layout(variables, int(real.sum())),
        parameters=parameters,
        written_rows=_written_rows(problem, chain.compose_constr_id_map(), program, bounded),
        terms=Terms(stacked[terms.row], stacked[terms.column], source, terms.weight),
    )


def _with_stand_ins(problem: cp.Problem) -> tuple[cp.Problem, dict[cp.Parameter, cp.Variable]]:
    """The problem with a variable standing in for each parameter that is only added.

    For a quadratic cost, CVXPY fills a dense array of variables by parameters, which for a day on
    a large grid takes tens of gigabytes. It also refuses a parameter in the bounds of a variable
    that has a price. A stand-in avoids both, and its columns in the matrices are the map from the
    parameter to the right sides. A parameter in the argument of `quad_form`, which CVXPY refuses
    too, moves to an equality. Variables and constraints keep their ids.
    """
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

    forms, ties = {}, []
    for form in _quadratic_forms(problem.objective):
        argument = cp.Variable(form.args[0].shape)
        forms[id(form)] = form.copy([argument, form.args[1]])
        ties.append(form.args[0] == argument)
    objective = _replaced(problem.objective, forms | unbounded)
    constraints = problem.constraints + ties + [bound for x in bounded for bound in x.domain]
    return cp.Problem(objective, list(map(swapped, constraints))), stand_ins


def _quadratic_forms(part: Any) -> list[cp.Expression]:
    """Those whose argument holds both variables and parameters."""
    if isinstance(part, cp.QuadForm) and (inner := part.args[0]).is_affine():
        return [part] if inner.variables() and inner.parameters() else []
    return [form for arg in part.args for form in _quadratic_forms(arg)]


def _replaced(part: Any, by_id: dict[int, Any]) -> Any:
    if id(part) in by_id:
        return by_id[id(part)]
    return part.copy([_replaced(arg, by_id) for arg in part.args]) if part.args else part


def _why_not(problem: cp.Problem) -> str:
    """CVXPY's own message would blame the solver whose format is borrowed."""
    if not problem.is_dcp():
        return "it is not convex by CVXPY's rules (DCP)."
    if problem.is_mixed_integer():
        return "it has integer variables."
    if not problem.is_qp():
        return "it needs a cone that a QP does not have. Use CvxpyLayers directly."
    return NOT_DPP


def _written_rows(
    problem: cp.Problem, renamed: dict[int, int], program: Any, kept: np.ndarray
) -> np.ndarray:
    ends = np.cumsum([constraint.size for constraint in program.constraints], dtype=int)
    places = np.split(np.where(kept, np.cumsum(kept) - 1, -1), ends)
    by_id = {each.id: rows for each, rows in zip(program.constraints, places, strict=False)}
    found = [by_id.get(renamed.get(c.id, c.id), np.full(c.size, -1)) for c in problem.constraints]
    return np.concatenate([np.zeros(0, int), *found])


def _entries(tensor: sp.sparray | None, width: int) -> sp.coo_array:
    entries = sp.coo_array((0, width)) if tensor is None else sp.coo_array(tensor, copy=True)
    entries.eliminate_zeros()
    return entries


def _terms(entries: sp.coo_array, chosen: np.ndarray | slice, height: int) -> Terms:
    column, row = np.divmod(entries.row[chosen], max(height, 1))
    return Terms(row, column, entries.col[chosen], entries.data[chosen])


def _places(
    leaves: list[cp.Variable] | list[cp.Parameter],
    renamed: dict[int, list[int]],
    starts: dict[int, int],
    lowered: dict[int, cp.Variable] | dict[int, cp.Parameter],
) -> dict[int, np.ndarray]:
    """By leaf's id: where each entry sits in CVXPY's vector, or -1 for a structural zero."""
    places = {}
    for leaf in leaves:
        (key,) = renamed.get(leaf.id, [leaf.id])
        # Expanding the numbers 1, 2, ... as if they were values shows where each one goes.
        numbers = starts[key] + 1.0 + np.arange(lowered[key].size)
        expanded = recover_value_for_leaf(leaf, numbers, project=False)
        places[leaf.id] = dense(expanded).reshape(leaf.shape, order="F").astype(int) - 1
    return places


def _all_parameters(leaves: list[cp.Parameter], kept: dict[int, np.ndarray], width: int) -> Layout:
    """Those that only their stand-ins represent come first, and then CVXPY's own θ."""
    start, extra = 0, sum(leaf.size for leaf in leaves if leaf.id not in kept)
    places = {}
    for leaf in leaves:
        if leaf.id in kept:
            places[leaf.name()] = np.where(kept[leaf.id] < 0, -1, extra + kept[leaf.id])
        else:
            places[leaf.name()] = np.arange(start, start + leaf.size).reshape(leaf.shape)
            start += leaf.size
    return Layout(places, extra + width)
