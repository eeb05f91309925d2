"""Exact solutions and gradients of any APQP. None of this is shared with the layer.

exact = Reference(problem).solve(params)    # one sample, with no batch axis
exact.primal, exact.objective
exact.gradient({"x": weights})              # of sum(weights * x), by parameter name
exact.value_gradient()
exact.unique_gradient                       # which of their entries are determined
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bench.measuring.form import Form, standard_form
from bench.measuring.model import Arrays, regularized
from bench.measuring.optimum import (
    KKT,
    QP,
    ZERO,
    NoReferenceError,
    Optimum,
    equilibrate,
    find_optimum,
)

__all__ = ["Exact", "NoReferenceError", "Reference"]

# An entry of a random probe of unit size that is smaller than this is rounding error.
NOISE = 1e-7
ADJOINT_RESIDUAL = 1e-9


class Reference:
    """One problem, canonicalised and scaled once. Its regulariser is the layer's."""

    def __init__(self, problem: cp.Problem, regularization_eps: float = 0.0) -> None:
        self.form = standard_form(regularized(problem, regularization_eps))
        self._row_scale, self._column_scale = equilibrate(self.form.C)
        rows, columns = sp.diags_array(self._row_scale), sp.diags_array(self._column_scale)
        self._P = sp.csc_array(columns @ self.form.P @ columns)
        self._C = sp.csr_array(rows @ self.form.C @ columns)

    def solve(self, params: Arrays) -> Exact:
        """One sample's optimum. Raises NoReferenceError if there is none, or none was verified."""
        theta = self.form.theta(params)
        q, h = self._column_scale * (self.form.Q @ theta), self._row_scale * (self.form.H @ theta)
        # A typical coefficient and not the largest, which is often a penalty that is never paid.
        coefficients = abs(np.r_[q, self._P.diagonal()])
        cost = np.exp(np.log(coefficients[coefficients > 0]).mean()) if coefficients.any() else 1.0
        qp = QP(self._P / cost, q / cost, self._C, h, self.form.n_eq)
        scales = self._column_scale, self._row_scale, float(cost)
        return Exact(self.form, theta, qp, find_optimum(qp), *scales)


@dataclass(frozen=True)
class Exact:
    """One sample's optimum. `qp` and `optimum` are scaled; all that it returns is not."""

    form: Form
    theta: np.ndarray
    qp: QP
    optimum: Optimum
    column_scale: np.ndarray
    row_scale: np.ndarray
    cost_scale: float

    @property
    def z(self) -> np.ndarray:
        return self.column_scale * self.optimum.z

    @property
    def y(self) -> np.ndarray:
        return self.cost_scale * self.row_scale * self.optimum.y

    @property
    def primal(self) -> dict[str, np.ndarray]:
        return self.form.variables.unpack(self.z)

    @property
    def objective(self) -> float:
        form, z = self.form, self.z
        return form.sign * float(z @ (form.P @ z / 2 + form.Q @ self.theta) + form.c @ self.theta)

    def value_gradient(self) -> dict[str, np.ndarray]:
        """The gradient of the optimal value, by the envelope theorem."""
        return self.form.parameters.spread(self._lagrangian_slope(self.y))

    def gradient(self, cotangent: Arrays) -> dict[str, np.ndarray]:
        """The gradient of the sum of cotangent[name] * primal[name] over the names given.

        Raises NoReferenceError where that sum differs between optima, and so has no gradient.
        """
        weights = self.column_scale * self.form.variables.accumulate(cotangent)
        u, v, residual = self._adjoint(weights)
        if not residual <= ADJOINT_RESIDUAL:
            raise NoReferenceError(
                "the loss depends on a part of the solution that is not unique, or nearly so"
            )
        Q, H = self._scaled_maps
        return self.form.parameters.spread(H.T @ v - Q.T @ u)

    def objective_slopes(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The objective's partial derivatives by the variables, and by the parameters.

        An atom such as `abs` becomes auxiliary variables and rows. With those rows' multipliers,
        the slopes are one joint subgradient, which is all that the chain rule needs at a kink.
        """
        form = self.form
        y = self.y * _rows_of_the_objective(form)
        by_variable = form.P @ self.z + form.Q @ self.theta + form.C.T @ y
        return (
            form.variables.spread(form.sign * by_variable),
            form.parameters.spread(self._lagrangian_slope(y)),
        )

    @property
    def unique_primal(self) -> dict[str, np.ndarray]:
        """By variable: True for each entry that is the same at every optimum."""
        free = self.form.variables.unpack(self._null_probe[0] != 0)
        return {name: ~entries for name, entries in free.items()}

    @cached_property
    def unique_gradient(self) -> dict[str, np.ndarray]:
        """By parameter: True for each entry along which the solution has one derivative.

        An entry fails if it moves the cost along a face of optima, moves dependent active rows
        against each other, or moves a row that is tight with a multiplier of zero.
        """
        Q, H = self._scaled_maps
        weak = ~self._kkt.rows & (self.qp.slack(self.optimum.z) <= ZERO)
        mix = weak * np.random.default_rng(1).uniform(1, 2, len(weak))
        u, v, _ = self._adjoint(self.qp.C.T @ mix)
        moved = np.zeros(len(self.theta), bool)
        for top, bottom in (self._null_probe, (_denoised(u), _denoised(v - mix))):
            size = abs(H).T @ abs(bottom) + abs(Q).T @ abs(top)
            moved |= abs(H.T @ bottom - Q.T @ top) > 10 * NOISE * size
        return {name: ~entries for name, entries in self.form.parameters.unpack(moved).items()}

    def _lagrangian_slope(self, y: np.ndarray) -> np.ndarray:
        form = self.form
        return form.sign * (form.Q.T @ self.z + form.c - form.H.T @ y)

    @property
    def _kkt(self) -> KKT:
        if self.optimum.kkt is None:
            raise NoReferenceError("the active rows could not be told from the others")
        return self.optimum.kkt

    @property
    def _scaled_maps(self) -> tuple[sp.csr_array, sp.csr_array]:
        Q = sp.diags_array(self.column_scale / self.cost_scale) @ self.form.Q
        return Q, sp.diags_array(self.row_scale) @ self.form.H

    def _adjoint(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        no_rows = np.zeros(len(self.qp.h))
        return self._kkt.solve(weights, no_rows, np.zeros_like(weights), no_rows)

    @cached_property
    def _null_probe(self) -> tuple[np.ndarray, np.ndarray]:
        """A random vector of the KKT matrix's null space: non-zero wherever any of them is."""
        rng, n, m = np.random.default_rng(0), len(self.qp.q), len(self.qp.h)
        u, v, _ = self._kkt.solve(np.zeros(n), np.zeros(m), rng.normal(size=n), rng.normal(size=m))
        return _denoised(u), _denoised(v)


def _denoised(probe: np.ndarray) -> np.ndarray:
    return np.where(abs(probe) > NOISE, probe, 0.0)


def _rows_of_the_objective(form: Form) -> np.ndarray:
    """The rows that tie costed auxiliary variables, directly or through others, to the user's."""
    auxiliary = form.variables.counts == 0
    ties = abs(form.C[:, auxiliary])
    _, group = connected_components(sp.block_array([[None, ties], [ties.T, None]]))
    costed = (abs(form.P).sum(axis=1) + abs(form.Q).sum(axis=1))[auxiliary] > 0
    n_rows = ties.shape[0]
    return np.isin(group[:n_rows], group[n_rows:][costed])
