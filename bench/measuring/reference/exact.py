"""One sample's exact solution, its gradients, and the sizes that errors are relative to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bench.measuring.reference.family import NoReferenceError, QPFamily, ScaledSolution
from bench.measuring.reference.kkt import KKT
from bench.measuring.reference.optimum import ZERO
from bench.measuring.reference.units import typical
from bench.model import Arrays, Sizes, StandardForm, Terms, regularized, standard_form
from generators.instance import InputError

# An entry of a random probe of unit size that is smaller than this is rounding error.
NOISE = 1e-7
ADJOINT_RESIDUAL = 1e-6
# Even an exact answer is off by rounding error, which a huge penalty magnifies in the cost.
COST_ROUNDING = 1e-13
# The negative eigenvalue, on a unit diagonal, that rounding to single precision can leave.
INDEFINITE = 1e-5


class Reference:
    """Exact solutions of one problem, which is canonicalised once.

    Args:
        problem: A QP whose vectors and matrices are affine in its parameters.
        regularization_eps: Adds half this times the squares of all variables to the cost.

    Raises:
        InputError: The problem is not such a QP. The message says why.
    """

    def __init__(self, problem: cp.Problem, regularization_eps: float = 0.0) -> None:
        try:
            self.form = form = standard_form(regularized(problem, regularization_eps))
        except ValueError as error:
            raise InputError(f"The problem is not an affine-parametric QP: {error}") from error
        self._family = QPFamily(form.P, form.C, form.n_eq)
        self._matrices = _Matrices(form.P, form.C)

    def solve(self, params: Arrays) -> Exact:
        """The optimum for one sample: each parameter's array by name, with no batch axis.

        Raises:
            NoOptimumError: A verified certificate shows the sample infeasible or unbounded.
            NoReferenceError: Neither an optimum nor a certificate could be verified, or the
                sample's cost is not convex.
        """
        theta = self.form.theta(params)
        q, h = self.form.Q @ theta, self.form.H @ theta
        if (terms := self.form.terms).row.size:
            self._matrices = _Matrices(*self.form.matrices(theta[terms.source]))
            if (terms.row < len(q)).any() and not _is_convex(self._matrices.P):
                raise NoReferenceError("the cost is not convex")
            self._family.set_matrices(self._matrices.P, self._matrices.C)
        return Exact(self, theta, self._matrices, q, h, self._family.solve(q, h))

    @cached_property
    def _kkt_terms(self) -> Terms:
        """What the parameters add to the KKT matrix [P Cᵀ; C 0]."""
        terms = self.form.terms
        in_C = terms.where(terms.row >= self.form.P.shape[0])
        transposed = in_C._replace(row=in_C.column, column=in_C.row)
        return Terms(*map(np.concatenate, zip(terms, transposed, strict=True)))

    def _by_parameter(self, point: np.ndarray, magnitudes: bool = False) -> sp.csr_array:
        """How θ moves the residual [-q; h] - KKT @ point, transposed, with the point held fixed.

        With `magnitudes`, every term counts with its absolute value.
        """
        vectors = self._vector_magnitudes if magnitudes else self.form.by_parameter
        row, column, source, weight = self._kkt_terms
        if not row.size:
            return vectors
        values = abs(weight * point[column]) if magnitudes else -weight * point[column]
        return vectors + sp.csr_array((values, (source, row)), vectors.shape)

    @cached_property
    def _vector_magnitudes(self) -> sp.csr_array:
        return abs(self.form.by_parameter)

    @cached_property
    def _objective_rows(self) -> np.ndarray:
        return _rows_of_the_objective(self.form)


@dataclass(frozen=True)
class _Matrices:
    P: sp.sparray
    C: sp.csr_array

    @cached_property
    def squares(self) -> sp.csr_array:
        return self.C.power(2)


@dataclass(frozen=True)
class Exact:
    """One sample's optimum. All that it returns is in the problem's own units."""

    reference: Reference
    theta: np.ndarray
    matrices: _Matrices
    q: np.ndarray
    h: np.ndarray
    solution: ScaledSolution

    @property
    def form(self) -> StandardForm:
        return self.reference.form

    @cached_property
    def z(self) -> np.ndarray:
        return self.solution.z

    @cached_property
    def primal(self) -> dict[str, np.ndarray]:
        """Each variable's optimal value, by name."""
        return self.form.variables.unpack(self.z)

    @property
    def objective(self) -> float:
        form, z = self.form, self.z
        return form.sign * float(z @ (self.matrices.P @ z / 2 + self.q) + form.c @ self.theta)

    @cached_property
    def sizes(self) -> Sizes:
        """How large each variable and row is, and the cost. They rescale with the problem."""
        z, terms, rows = self.z, self._cost_terms, np.maximum(self._row_sizes, abs(self.h))
        curved = z @ (self.matrices.P @ z) / 2
        # A constant is left out, as it would hide errors. The rest is for an optimum near zero.
        cost = max(
            abs(curved + self.q @ z),
            curved,
            abs(self.q) @ abs(z) / 100,
            terms[terms > 0].min() if terms.any() else 1.0,
            COST_ROUNDING * max(terms.max(), abs(self.form.c @ self.theta)),
        )
        # An entry with no place or no row, such as a bound at infinity, can have any size.
        variables = self.form.variables.unpack(self._variable_sizes, typical(self._variable_sizes))
        return Sizes(variables, np.append(rows, 1.0)[self.form.written_rows], float(cost))

    @property
    def parameter_sizes(self) -> dict[str, np.ndarray]:
        """The change in each entry that moves the rows and costs that hold it by their size."""
        terms, usual = self._cost_terms, typical(self._cost_terms)
        prices = np.where(terms > 0, np.minimum(terms, usual), usual) / self._variable_sizes
        effect = self._magnitudes @ (1 / np.concatenate([prices, self._row_sizes]))
        effect = np.where(effect > 0, effect, abs(self.form.c) / self.sizes.cost)
        return self.form.parameters.unpack(1 / np.where(effect > 0, effect, np.inf))

    def value_gradient(self) -> dict[str, np.ndarray]:
        """The gradient of the optimal value, by the envelope theorem."""
        return self.form.parameters.spread(self._lagrangian_slope(self.solution.y))

    def gradient(self, cotangent: Arrays) -> dict[str, np.ndarray]:
        """The gradient of the sum of cotangent[name] * primal[name] over the names given.

        Returns an array for each parameter, by name. Raises NoReferenceError where that sum differs
        between optima, and so has no gradient.
        """
        weights = self.solution.units.variable * self.form.variables.accumulate(cotangent)
        size = abs(weights).max() or 1.0
        u, v, residual = self._adjoint(weights / size)
        if not residual <= ADJOINT_RESIDUAL:
            raise NoReferenceError(
                "the loss depends on a part of the solution that is not unique, or nearly so"
            )
        return self.form.parameters.spread(size * (self._by_parameter @ self._unscaled(u, v)))

    def objective_slopes(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The objective's partial derivatives by the variables, and by the parameters.

        An atom such as `abs` becomes auxiliary variables and rows. With those rows' multipliers,
        the slopes are one joint subgradient, which is all that the chain rule needs at a kink.
        """
        form, y = self.form, self.solution.y * self.reference._objective_rows
        by_variable = self.matrices.P @ self.z + self.q + self.matrices.C.T @ y
        return (
            form.variables.spread(form.sign * by_variable),
            form.parameters.spread(self._lagrangian_slope(y)),
        )

    @property
    def unique_primal(self) -> dict[str, np.ndarray]:
        """By variable: True for each entry that is the same at every optimum."""
        return self.form.variables.unpack(self._null_probe[0] == 0, True)

    @cached_property
    def unique_gradient(self) -> dict[str, np.ndarray]:
        """By parameter: True for each entry along which the solution has one derivative.

        An entry fails if it moves the cost along a face of optima, moves dependent active rows
        against each other, or moves a row that is tight with a multiplier of zero. In a
        matrix, it also fails if it multiplies a variable or a multiplier that is not unique.
        """
        qp, probes = self.solution.qp, [self._null_probe]
        weak = ~self._kkt.rows & (qp.slack(self.solution.point.z, 1.0) <= ZERO)
        if weak.any():
            mix = weak * np.random.default_rng(1).uniform(1, 2, len(weak))
            u, v, _ = self._adjoint(qp.C.T @ mix)
            probes.append((_zero_rounding_noise(u), _zero_rounding_noise(v - mix)))
        moved = np.zeros(len(self.theta), bool)
        terms = self.reference._kkt_terms
        moved[terms.source[np.concatenate(self._null_probe)[terms.column] != 0]] = True
        for probe in (self._unscaled(*each) for each in probes):
            size = self._magnitudes @ abs(probe)
            moved |= abs(self._by_parameter @ probe) > 10 * NOISE * size
        return self.form.parameters.unpack(~moved, True)

    @cached_property
    def _by_parameter(self) -> sp.csr_array:
        return self.reference._by_parameter(np.concatenate([self.z, self.solution.y]))

    @cached_property
    def _magnitudes(self) -> sp.csr_array:
        point = np.concatenate([self._variable_sizes, self.solution.y])
        return self.reference._by_parameter(point, magnitudes=True)

    @cached_property
    def _variable_sizes(self) -> np.ndarray:
        """A variable that happens to be near zero is judged as one of the usual size."""
        z = self.solution.point.z
        usual = typical(z * (abs(z) > NOISE))
        return self.solution.units.variable * np.maximum(abs(z), usual)

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        sizes = np.sqrt(self.matrices.squares @ self._variable_sizes**2)
        return np.where(sizes > 0, sizes, self.solution.units.row)

    @cached_property
    def _cost_terms(self) -> np.ndarray:
        """What each variable would cost at its size."""
        qp, units = self.solution.qp, self.solution.units
        size = self._variable_sizes / units.variable
        return units.cost * size * (abs(qp.q) + qp.P.diagonal() * size / 2)

    def _lagrangian_slope(self, y: np.ndarray) -> np.ndarray:
        # The Lagrangian holds the KKT matrix as ½ pointᵀ KKT point.
        form, point = self.form, np.concatenate([self.z, y])
        return form.sign * (form.c - self.reference._by_parameter(point / 2) @ point)

    @property
    def _kkt(self) -> KKT:
        if self.solution.point.kkt is None:
            raise NoReferenceError("the active rows could not be told from the others")
        return self.solution.point.kkt

    def _adjoint(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        no_rows = np.zeros(len(self.h))
        return self._kkt.solve(weights, no_rows, np.zeros_like(weights), no_rows)

    def _unscaled(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        units = self.solution.units
        return np.concatenate([u * units.variable / units.cost, v / units.row])

    @cached_property
    def _null_probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A random vector of the KKT matrix's null space: non-zero wherever any of them is."""
        rng, n, m = np.random.default_rng(0), len(self.q), len(self.h)
        u, v, _ = self._kkt.solve(np.zeros(n), np.zeros(m), rng.normal(size=n), rng.normal(size=m))
        return _zero_rounding_noise(u), _zero_rounding_noise(v)


def _zero_rounding_noise(probe: np.ndarray) -> np.ndarray:
    return np.where(abs(probe) > NOISE, probe, 0.0)


def _is_convex(P: sp.sparray) -> bool:
    """At a saddle point the KKT conditions hold too, so they alone would not tell."""
    diagonal = P.diagonal()
    (coupled,) = np.nonzero(abs(P).sum(axis=1) > abs(diagonal))
    if (diagonal < 0).any() or not diagonal[coupled].all():
        return False
    roots = np.sqrt(diagonal[coupled])
    unit = P[coupled][:, coupled].toarray() / np.outer(roots, roots)
    return bool(np.linalg.eigvalsh(unit).min(initial=0) > -INDEFINITE)


def _rows_of_the_objective(form: StandardForm) -> np.ndarray:
    """The rows that tie costed auxiliary variables, directly or through others, to the user's."""
    auxiliary = form.variables.counts == 0
    # At random parameters, no entry that they reach is zero.
    P, C = form.matrices(np.random.default_rng(0).uniform(1, 2, len(form.terms.row)))
    ties = abs(C[:, auxiliary])
    _, group = connected_components(sp.block_array([[None, ties], [ties.T, None]]))
    costed = (abs(P).sum(axis=1) + abs(form.Q).sum(axis=1))[auxiliary] > 0
    n_rows = ties.shape[0]
    return np.isin(group[:n_rows], group[n_rows:][costed])
