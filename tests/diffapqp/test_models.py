"""Generated CVXPY models with matrix variables, attributes and ordinary atoms."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import SolMapLayer, ValueFuncLayer

PATTERN = ([0, 1, 2, 2], [1, 1, 0, 2])
ATTRIBUTES = [{}, {"nonneg": True}, {"symmetric": True}, {"diag": True}, {"sparsity": PATTERN}]


def generate(seed):
    """Strictly convex, and feasible at zero."""
    rng = np.random.default_rng(seed)
    X = cp.Variable((3, 3), name="X", **ATTRIBUTES[seed % 5])
    Y = cp.Parameter((3, 3), name="Y", **ATTRIBUTES[seed // 5 % 5])
    cap, C = cp.Parameter(nonneg=True, name="cap"), cp.Parameter((2, 3), name="C")
    Z, M = cp.Variable((2, 3), name="Z", bounds=(-0.5, cap)), rng.standard_normal((2, 3))
    terms = [
        cp.norm1(Z - C),
        cp.sum(cp.maximum(M @ X, Z)),
        cp.sum(cp.abs(X - Y.T)),
        cp.sum(cp.huber(Z + C, 0.5)),
        cp.max(Z) + np.array([1, 2, 3]) @ cp.sum_squares(Z - C, axis=0),
        cp.sum(cp.multiply(np.abs(M), cp.square(Z))) + cp.quad_form(Z[0], M.T @ M, assume_PSD=True),
        cp.sum(cp.pos(M @ X - C)),
        cp.sum_squares(C) + 2 * cap,
    ]
    limits = [
        cp.sum(Z, axis=0) <= cap,
        cap + 0.2 * np.abs(M) >= M @ X,
        cp.abs(X[0, 1] - Z[1, 2]) <= cap / 4,
        cp.norm_inf(Z) <= 0.7,
        cp.cumsum(Z, axis=1) >= -cap,
        Z[:, 1] == M @ X[:, 1],
    ]
    cost = cp.sum_squares(X - Y) + cp.sum_squares(Z) + cp.sum(cp.multiply(C, Z))
    cost += sum(0.3 * terms[i] for i in rng.choice(len(terms), 3, replace=False))
    objective = cp.Maximize(-cost) if seed % 2 else cp.Minimize(cost)
    problem = cp.Problem(objective, [limits[i] for i in rng.choice(len(limits), 3, replace=False)])

    def draw():
        full = rng.uniform(0.1, 2, (3, 3))
        shaped = [full - 1, full, full + full.T, np.diag(np.diag(full)), np.zeros((3, 3))]
        shaped[4][PATTERN] = full[PATTERN]
        return {
            "Y": shaped[seed // 5 % 5],
            "C": rng.normal(size=(2, 3)),
            "cap": rng.uniform(0.3, 1),
        }

    return problem, draw(), draw()


def by_cvxpy(problem, values):
    for name, value in values.items():
        problem.param_dict[name].value = value
    problem.var_dict["X"].value = None
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    X = problem.var_dict["X"].value
    X = X.toarray() if hasattr(X, "toarray") else X
    return np.concatenate([[problem.value], X.ravel(), problem.var_dict["Z"].value.ravel()])


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore:.*not DPP", "ignore:Solution may be inaccurate"
)
@pytest.mark.parametrize("seed", range(25))
def test_generated_model(leaves, seed):
    problem, values, direction = generate(seed)
    params = leaves(**values)
    out = ValueFuncLayer(problem)(params)
    got = torch.cat([out.value[None], out.primal["X"].ravel(), out.primal["Z"].ravel()])
    assert_allclose(got.detach(), by_cvxpy(problem, values), atol=1e-6)
    weights = np.random.default_rng(seed).standard_normal(len(got))
    (got @ torch.tensor(weights)).backward()
    ahead, behind = (
        by_cvxpy(problem, {name: values[name] + step * direction[name] for name in values})
        for step in (1e-4, -1e-4)
    )
    slope = sum(np.sum(params[name].grad.numpy() * direction[name]) for name in values)
    assert_allclose(slope, weights @ (ahead - behind) / 2e-4, atol=1e-4, rtol=1e-4)


def test_matrix_duals_keep_their_shape():
    X, Y = cp.Variable((2, 3), name="X"), cp.Parameter((2, 3), name="Y")
    cap = np.array([[0, np.inf, 1], [2, 0, np.inf]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [cap >= X])
    targets = np.arange(12.0).reshape(2, 2, 3)
    out = SolMapLayer(problem)({Y: targets})
    assert_allclose(out.dual(problem.constraints[0]), 2 * np.maximum(targets - cap, 0), atol=1e-9)
    assert X.value is None and Y.value is None


def test_many_parameters_take_little_memory():
    n = 100_000
    x, y = cp.Variable(n, name="x"), cp.Parameter(n, name="y")
    tracemalloc.start()
    layer = SolMapLayer(cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * y @ x), [x >= 0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * n
    target = np.linspace(-1, 1, n)
    assert_allclose(layer({y: target}).primal["x"], np.maximum(target, 0), atol=1e-9)
