"""Programs written for CvxpyLayers, with only the import changed."""

import pickle

import cvxpy as cp
import diffcp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import QPLayer, SolMapLayer, SolveError

x, y = cp.Variable((2, 2)), cp.Parameter((2, 2))
Y = torch.tensor([[1.0, -1], [2, 0.5]], dtype=torch.float64)


@pytest.mark.parametrize(
    "cost",
    [
        cp.norm(x - y, "fro") ** 2,
        cp.sum(cp.square(cp.norm(x - y, axis=0))),
        cp.sum_squares(cp.norm(x - y, axis=1, keepdims=True)),
        3 * cp.power(cp.pnorm(x[0] - y[0], 2), 2) + cp.quad_over_lin(cp.norm(x[1] - y[1]), 2),
    ],
)
def test_a_squared_norm_is_a_sum_of_squares(cost):
    assert_allclose(QPLayer(cp.Problem(cp.Minimize(cost), [x >= 0]), [y], [x])(Y)[0], Y.clamp(0))


def test_a_convolution_may_have_a_parameter_on_either_side():
    z, signal, taps = cp.Variable(4), cp.Parameter(3), cp.Parameter(2)
    fixed, values = np.array([1.0, -2]), torch.tensor([1.0, 3, 2], dtype=torch.float64)
    expected = np.convolve(fixed, values)
    for product in (cp.convolve(fixed, signal), cp.convolve(signal, fixed)):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(z - product)))
        assert_allclose(QPLayer(problem, [signal], [z])(values)[0], expected, atol=1e-12)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(cp.convolve(taps, z[:3]) - expected) + z[3] ** 2)
    )
    assert_allclose(QPLayer(problem, [taps], [z])(torch.tensor(fixed))[0][:3], values)


def test_leaves_may_share_a_name():
    xs, ys = [cp.Variable(name="x") for _ in "12"], [cp.Parameter(name="y") for _ in "12"]
    rows = [a >= b for a, b in zip(xs, ys, strict=True)]
    problem = cp.Problem(cp.Minimize(sum(xs)), rows)
    found = QPLayer(problem, ys[::-1], [*xs, rows[0].dual_variables[0]])(Y[0, 0], Y[1, 0])
    assert torch.stack(found).tolist() == [2, 1, 1]
    layer = SolMapLayer(problem)
    assert layer({ys[0]: 3.0, ys[1]: 4.0}).primal[xs[1]] == 4
    with pytest.raises(ValueError, match=r"unknown parameter 'y'.*'y#\d+'"):
        layer({"y": 3.0})


def test_its_solvers_options_are_ignored_and_its_error_is_raised():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, x <= y])
    layer = QPLayer(problem, [y], [x], solver="MPAX", solver_args={"time_limit": 5, "ipm": {}})
    assert layer(Y.abs(), solver_args={"tol": 1e-3})[0].abs().max() == 0
    with pytest.raises(diffcp.SolverError, match="infeasible") as caught:
        layer(Y)
    assert isinstance(caught.value, SolveError)
    assert pickle.loads(pickle.dumps(caught.value)).statuses == {0: "infeasible"}
