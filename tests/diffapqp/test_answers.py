"""Small problems whose answers are known by hand."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import SolMapLayer, SolveError, ValueFuncLayer


def jacobian(output, parameter):
    rows = [torch.autograd.grad(y, parameter, retain_graph=True)[0] for y in output.ravel()]
    return torch.stack(rows).numpy()


def close(actual, expected):
    assert_allclose(torch.as_tensor(actual).detach(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("d", "g", "value", "by_d", "by_u", "prices"),
    [
        (3, (2, 1), 3, (2 / 3, 1 / 3), (0, 0), (2, 0)),
        (9, (4, 5), 33, (0, 1), (1, -1), (10, -6)),
        (12, (4, 8), 72, (0, 1), (1, -1), (16, -12)),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_two_units(two_units, leaves, d, g, value, by_d, by_u, prices, sign):
    problem, params = two_units(maximise=sign < 0), leaves(d=d, u=4)
    solution = SolMapLayer(problem)(params).primal["g"]
    close(solution, g)
    close(jacobian(solution, params["d"]), by_d)
    close(jacobian(solution, params["u"]), by_u)
    optimum = ValueFuncLayer(problem)(params).value
    close(optimum, sign * value)
    close(torch.stack(torch.autograd.grad(optimum, list(params.values()))), sign * np.array(prices))


@pytest.mark.parametrize(
    ("d", "change", "by_d"),
    [
        (5.9994, {}, (2 / 3, 1 / 3)),
        (5.9999994, {}, (2 / 3, 1 / 3)),
        (6.0000006, {}, (0, 1)),
        (3, {"row": 1e-4}, (2 / 3, 1 / 3)),
        (3, {"cost": 1e-6}, (2 / 3, 1 / 3)),
        (3, {"cost": 1e6}, (2 / 3, 1 / 3)),
        (9, {"cost": 1e-9, "row": 1e6}, (0, 1)),
        (9, {"extra": lambda g, d, u: [cp.sum(g) == d]}, (0, 1)),
        (9, {"extra": lambda g, d, u: [0.3 * cp.sum(g) == 0.3 * d]}, (0, 1)),
        (9, {"extra": lambda g, d, u: [np.zeros(2) @ g <= 0]}, (0, 1)),
        (9, {"extra": lambda g, d, u: [g[0] >= u]}, (0, 1)),
        (9, {"extra": lambda g, d, u: [g <= np.array([np.inf, 1e20])]}, (0, 1)),
    ],
)
def test_awkward_spellings(two_units, leaves, d, change, by_d):
    params = leaves(d=d, u=4)
    g = SolMapLayer(two_units(**change))(params).primal["g"]
    close(g, (min(2 * d / 3, 4), d - min(2 * d / 3, 4)))
    close(jacobian(g, params["d"]), by_d)
    close(jacobian(g, params["u"]), (1, -1) if d > 6 else (0, 0))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_the_variables_does_not_matter(leaves, unit):
    x, y = cp.Variable(3, name="x"), cp.Parameter(3, name="y")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * y @ x), [x >= 0, x <= unit])
    params = leaves(y=unit * np.array([-0.01, 0.99, 1.01]))
    solution = SolMapLayer(problem)(params).primal["x"]
    close(solution / unit, (0, 0.99, 1))
    close(jacobian(solution, params["y"]), np.diag([0, 1, 0]))


def test_a_shared_parameter_sums_its_gradient(two_units, leaves):
    params = leaves(d=(3, 9, 12), u=4)
    loss = SolMapLayer(two_units())(params).primal["g"].square().sum()
    loss.backward()
    close(loss, 126)
    close(params["d"].grad, (10 / 3, 10, 16))
    close(params["u"].grad, -10)


def test_an_infeasible_sample_spares_the_rest(two_units, leaves):
    layer, params = SolMapLayer(two_units()), leaves(d=(3, 20, 9), u=4)
    with pytest.raises(SolveError, match="sample 1: infeasible") as caught:
        layer(params, [0, 1, 2])
    assert caught.value.statuses == {1: "infeasible"}
    out = layer(params, [0, 1, 2], on_failure="nan")
    close(out.primal["g"], [(2, 1), (np.nan, np.nan), (4, 5)])
    assert out.dual_eq[1].isnan().all()
    out.primal["g"].square().sum().backward()
    close(params["d"].grad, (10 / 3, 0, 10))
    close(params["u"].grad, -2)
    close(layer(leaves(d=(3, 12, 9), u=4), [0, 1, 2]).primal["g"], [(2, 1), (4, 8), (4, 5)])


@pytest.mark.parametrize("maximise", [False, True])
def test_duals_are_cvxpys_and_differentiable(two_units, leaves, maximise):
    problem, params = two_units(maximise=maximise), leaves(d=9, u=4)
    out = SolMapLayer(problem)(params)
    problem.param_dict["d"].value, problem.param_dict["u"].value = 9, 4
    problem.solve(solver=cp.CLARABEL)
    for constraint in problem.constraints:
        assert_allclose(out.dual(constraint).detach(), constraint.dual_value, atol=1e-6)
    close(jacobian(out.dual(problem.constraints[0]), params["d"]), [-2])
    close(jacobian(out.dual(problem.constraints[1]), params["u"]), [-3])
    with pytest.raises(ValueError, match="not a constraint"):
        out.dual(problem.var_dict["g"] >= 0)


def test_projection(leaves):
    x, y = cp.Variable(2, name="x"), cp.Parameter(2, name="y")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x[0] + 2 * x[1] <= 2])
    params = leaves(y=(2, 2.5))
    out = ValueFuncLayer(problem)(params)
    close(out.primal["x"], (1, 0.5))
    close(out.value, 5)
    close(jacobian(out.value, params["y"]), [(2, 4)])
    close(jacobian(out.primal["x"], params["y"]), [(0.8, -0.4), (-0.4, 0.2)])


@pytest.mark.parametrize("solver", ["auto", "OSQP", "SCS", "QPALM", "Clarabel", "PIQP"])
def test_no_constraints_and_a_parametric_constant(leaves, solver):
    x, y = cp.Variable(name="x"), cp.Parameter(name="y")
    layer = ValueFuncLayer(cp.Problem(cp.Minimize(cp.square(x) + y * x + 3 * y + 7)))
    for _ in range(2):
        params = leaves(y=2)
        value, *_ = layer(params, [0], solver=solver)
        value.backward()
        assert_allclose([value.item(), params["y"].grad], [12, 2], atol=1e-4)


@pytest.mark.filterwarnings("ignore::diffapqp.ZeroGradientWarning")
@pytest.mark.parametrize(
    ("eps", "x", "slope"), [(0, (0, 1, 0), 0), (1e-3, (0, 1, 0), 0), (0.25, (0.1, 0.9, 0), 2)]
)
def test_simplex(leaves, eps, x, slope):
    w, r = cp.Variable(3, name="w"), cp.Parameter(3, name="r")
    problem = cp.Problem(cp.Maximize(r @ w), [w >= 0, cp.sum(w) == 1])
    params = leaves(r=(0.3, 0.5, 0.1))
    out = ValueFuncLayer(problem, regularization_eps=eps)(params)
    close(out.primal["w"], x)
    close(out.value, np.dot(x, (0.3, 0.5, 0.1)) - eps / 2 * np.dot(x, x))
    close(jacobian(out.primal["w"], params["r"]), slope * np.outer([1, -1, 0], [1, -1, 0]))


@pytest.mark.filterwarnings("ignore::diffapqp.ZeroGradientWarning")
def test_a_tie_has_a_modest_repeatable_gradient(leaves):
    w, r = cp.Variable(3, name="w"), cp.Parameter(3, name="r")
    problem = cp.Problem(cp.Maximize(r @ w), [w >= 0, cp.sum(w) == 1])
    params = leaves(r=(0.5, 0.5, 0.1))
    first, second = (jacobian(SolMapLayer(problem)(params).primal["w"], params["r"]) for _ in "12")
    assert (first == second).all()
    assert np.abs(first).max() < 1


def test_the_regulariser_leaves_auxiliary_variables_alone(leaves):
    x, y = cp.Variable(name="x"), cp.Parameter(name="y")
    layer = ValueFuncLayer(cp.Problem(cp.Minimize(cp.abs(x - y))), regularization_eps=1.0)
    out = layer(leaves(y=3))
    close(out.primal["x"], 1)
    close(out.value, 2.5)


def test_a_problem_without_parameters():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x == np.array([1, 2])])
    close(ValueFuncLayer(problem)({}).value, 5)
