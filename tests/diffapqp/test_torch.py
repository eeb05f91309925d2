"""Higher derivatives, torch.func, torch.compile, and CvxpyLayer's signature."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from numpy.testing import assert_allclose
from torch import func

from diffapqp import QPLayer, SolMapLayer, SolutionOutput, ValueFuncLayer, ZeroGradientWarning
from diffapqp.auto import analysis


@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_gradcheck_to_second_order_in_both_modes(random_qp, leaves, route, monkeypatch):
    if route == "sparse":
        monkeypatch.setattr(analysis, "DENSE_ENTRIES", 0)
    problem, values = random_qp(n=4, m=5, p=1, batch=2)
    layer = ValueFuncLayer(problem, max_n_cores=1)

    def outputs(*tensors):
        out = layer(dict(zip(values, tensors, strict=True)), [0, 1])
        return out.value, out.primal["x"] ** 2, out.dual_eq, out.dual_ineq

    inputs = tuple(leaves(**values).values())
    assert torch.autograd.gradcheck(outputs, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("solver", ["auto", "Clarabel"])
def test_the_hessian_of_the_value(two_units, solver):
    layer, d = ValueFuncLayer(two_units()), torch.tensor(3.0, dtype=torch.float64)

    def value(d):
        return layer({"d": d, "u": 4.0}, solver=solver).value

    routes = [func.hessian(value), func.grad(func.grad(value)), func.jacfwd(func.jacfwd(value))]
    assert_allclose([route(d) for route in routes], 2 / 3)
    assert_allclose(torch.autograd.functional.hessian(value, d), 2 / 3)


def test_torch_func(two_units):
    layer, d = SolMapLayer(two_units()), torch.tensor([3.0, 9.0, 12.0], dtype=torch.float64)
    slopes = np.array([(2 / 3, 1 / 3), (0, 1), (0, 1)])

    def dispatch(d):
        return layer({"d": d, "u": 4.0}).primal["g"]

    assert_allclose(func.vmap(dispatch)(d), [(2, 1), (4, 5), (4, 8)])
    assert layer.counters["solves"] == 3
    for jacobian in (func.jacrev, func.jacfwd):
        assert_allclose(func.vmap(jacobian(dispatch))(d), slopes, atol=1e-12)
        assert_allclose(jacobian(dispatch)(d), slopes[..., None] * np.eye(3)[:, None], atol=1e-12)
        assert_allclose(jacobian(func.vmap(dispatch))(d).sum(-1), slopes, atol=1e-12)
    assert_allclose(func.jvp(dispatch, (d,), (d,))[1], slopes * d.numpy()[:, None], atol=1e-12)
    grid = torch.stack([d, d.flip(0)], dim=1)
    assert_allclose(
        func.vmap(dispatch, in_dims=1)(grid), torch.stack([dispatch(d), dispatch(d.flip(0))])
    )
    primal = func.vmap(lambda d: layer({"d": d, "u": 4.0}, ["id"]).primal)(d)
    assert_allclose(primal["g"], dispatch(d))
    with pytest.raises(ValueError, match="'d' is NaN or infinite in sample 1"):
        func.vmap(dispatch)(torch.tensor([1, np.nan]))


def test_compile_leaves_the_solver_alone(two_units, leaves):
    layer, graphs = SolMapLayer(two_units()), []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    @torch.compile(backend=backend)
    def loss(d):
        return layer({"d": 3 * d, "u": 4.0}).primal["g"].square().sum()

    d = leaves(d=1)["d"]
    loss(d).backward()
    assert_allclose(d.grad, 10)
    assert sum(len(graph.graph.nodes) for graph in graphs) < 12


@pytest.mark.parametrize("reduced", [False, True])
def test_the_papers_passes_refuse_what_they_cannot_do(two_units, reduced):
    layer, d = SolMapLayer(two_units()), torch.tensor(3.0, dtype=torch.float64)

    def loss(d):
        return layer({"d": d, "u": 4.0}, reduced_kkt=reduced).primal["g"].square().sum()

    assert_allclose(func.grad(loss)(d), 10 / 3, 1e-5)
    for route in (func.jacfwd(loss), func.grad(func.grad(loss))):
        with pytest.raises(NotImplementedError, match="first derivatives in reverse mode only"):
            route(d)


def test_qp_layer_stands_in_for_cvxpy_layer(random_qp, leaves):
    problem, values = random_qp()
    parameters = [problem.param_dict[name] for name in "hqb"]
    variables = [problem.constraints[1].dual_variables[0], *problem.variables()]
    results = []
    for kind in (QPLayer, CvxpyLayer):
        params = leaves(**values | {"q": values["q"][0]})
        layer = kind(
            problem, parameters=parameters, variables=variables, solver_args={"eps": 1e-10}
        )
        lam, x = layer(*(params[name] for name in "hqb"))
        x.square().sum().backward()
        results.append(torch.cat([part.detach().ravel() for part in (lam, x, params["q"].grad)]))
    assert_allclose(*results, atol=1e-4)
    with pytest.raises(ValueError, match="must list each"):
        QPLayer(problem, parameters[:2], variables)
    with pytest.raises(ValueError, match="neither a variable"):
        QPLayer(problem, parameters, [cp.Variable()])


def test_a_variable_is_a_key(two_units):
    problem = two_units()
    g, out = problem.var_dict["g"], SolMapLayer(problem)({"d": 3, "u": 4})
    assert isinstance(out, SolutionOutput)
    assert g in out.primal and out.primal[g] is out.primal.get(g) is out.primal["g"]
    with pytest.raises(KeyError, match="no variable is named 'other'"):
        out.primal[cp.Variable(name="other")]


@pytest.mark.parametrize("matrix", [{}, {"a": (1.0, 1.0, 1.0)}])
@pytest.mark.parametrize(("eps", "count"), [(0, 1), (1e-3, 1), (1, 0)])
def test_costs_that_cannot_learn_warn_once(leaves, eps, count, matrix):
    w, r = cp.Variable(3, name="w"), cp.Parameter(3, name="r")
    total = cp.Parameter(3, name="a") @ w if matrix else cp.sum(w)
    layer = SolMapLayer(
        cp.Problem(cp.Maximize(r @ w), [w >= 0, total == 1]), regularization_eps=eps
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            layer(leaves(r=(0.3, 0.5, 0.1), **matrix)).primal[w][1].backward()
    assert [(item.category, "regularization_eps" in str(item.message)) for item in caught] == [
        (ZeroGradientWarning, True)
    ] * count
