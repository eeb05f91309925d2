"""Parameters in P, A and G."""

import os

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import func

from diffapqp import QPLayer, SolMapLayer, ValueFuncLayer
from diffapqp.auto import analysis, family, solver

SEEDS = range(*map(int, os.environ.get("DIFFAPQP_SEEDS", "0:3").split(":")))
pytestmark = pytest.mark.filterwarnings("error::diffapqp.ConvergenceWarning")


def everywhere(seed, n=3, batch=2):
    """A parameter in every matrix and vector. P is given by its root, to keep it symmetric."""
    rng = np.random.default_rng(seed)
    x = cp.Variable(n, name="x")
    shapes = {"A": (1, n), "G": (3, n), "F": (1, n), "q": (n,), "b": (1,), "h": (3,)}
    p = {name: cp.Parameter(shape, name=name) for name, shape in shapes.items()}
    P, risk = cp.Parameter((n, n), name="P", PSD=True), cp.Parameter(name="risk", nonneg=True)
    cost = cp.quad_form(x - p["q"], P) + risk * cp.sum_squares(x) + cp.sum_squares(p["F"] @ x - 1)
    rows = [p["A"] @ x == p["b"] + risk / 10, p["G"] @ x <= p["h"] + risk * x[0] / 10]
    cost += cp.norm1(x) / 10 if seed % 2 else 0
    values = {name: rng.standard_normal((batch, *shape)) for name, shape in shapes.items()}
    values |= {"P": rng.standard_normal((batch, n, n)), "risk": rng.uniform(0.1, 0.5, batch)}
    values |= {"h": 0.3 + 0.1 * np.abs(values["h"]), "b": values["b"] / 30, "q": 2 * values["q"]}
    shared = [[], ["P", "A", "G", "F", "risk"], ["G", "q"]][seed % 3]
    values = {name: value[0] if name in shared else value for name, value in values.items()}
    return cp.Problem(cp.Minimize(cost), rows), values


def with_P(values):
    return values | {"P": values["P"] @ values["P"].swapaxes(-1, -2)}


def by_cvxpy(problem, values, sample):
    for name, parameter in problem.param_dict.items():
        value = np.asarray(values[name])
        parameter.value = value[sample] if value.ndim > parameter.ndim else value
    problem.solve(solver=cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return np.concatenate(
        [[problem.value], problem.var_dict["x"].value, problem.constraints[1].dual_value]
    )


def outputs_of(problem, values, **options):
    layer = ValueFuncLayer(problem, max_n_cores=1)

    def outputs(*tensors):
        out = layer(with_P(dict(zip(values, tensors, strict=True))), [0, 1], **options)
        return torch.cat([out.value[:, None], out.primal["x"], out.dual(problem.constraints[1])], 1)

    return outputs


@pytest.mark.parametrize("seed", SEEDS)
def test_first_and_second_derivatives_match_finite_differences(leaves, route, seed):
    problem, values = everywhere(seed)
    outputs, inputs = outputs_of(problem, values), tuple(leaves(**values).values())
    expected = [by_cvxpy(problem, with_P(values), sample) for sample in (0, 1)]
    assert_allclose(outputs(*inputs).detach(), expected, atol=1e-4)
    torch.manual_seed(seed)
    assert torch.autograd.gradcheck(outputs, inputs, check_forward_ad=True, fast_mode=True)
    if route == "dense" or seed % 3 == 1:  # the sparse routes analyse each sample at every call
        assert torch.autograd.gradgradcheck(
            outputs, inputs, check_fwd_over_rev=True, fast_mode=True
        )


@pytest.mark.parametrize("seed", range(3))
def test_torch_func_agrees_with_itself(leaves, seed):
    problem, values = everywhere(seed)
    outputs, inputs = outputs_of(problem, values), leaves(**values)

    def loss(G):
        return outputs(*(inputs | {"G": G}).values()).sin().sum()

    G = inputs["G"].detach()
    expected = torch.autograd.functional.hessian(loss, G)
    assert expected.abs().max() > 1e-3
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            assert_allclose(outer(inner(loss))(G).detach(), expected, atol=1e-8)
    several = torch.stack([G, 1.1 * G, 0.9 * G])
    each = torch.stack([func.grad(loss)(one) for one in several]).detach()
    assert_allclose(func.vmap(func.grad(loss))(several).detach(), each, atol=1e-10)
    total = func.grad(lambda stack: func.vmap(loss)(stack).sum())(several)
    assert_allclose(total.detach(), each, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ("OSQP", "SCS", "QPALM", "CLARABEL", "PIQP")),
        {"reduced_kkt": True},
        {"reduced_kkt": False, "mode": "direct"},
    ],
)
@pytest.mark.parametrize("seed", [0, 4])
def test_named_solvers_and_the_papers_passes(leaves, options, seed):
    problem, values = everywhere(seed)
    results = []
    for outputs in (outputs_of(problem, values), outputs_of(problem, values, **options)):
        outputs(*(1.01 * leaf for leaf in leaves(**values).values()))
        inputs = leaves(**values)
        found = outputs(*inputs.values())
        found.sum().backward()
        results.append(
            torch.cat([found.detach().ravel(), *(y.grad.ravel() for y in inputs.values())])
        )
    assert_allclose(*results, atol=2e-3, rtol=2e-3)


def filter_problem():
    u, wanted = cp.Variable(2, name="u"), cp.Parameter(2, name="wanted")
    G, h = cp.Parameter((2, 2), name="G"), cp.Parameter(2, name="h")
    return cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), [G @ u <= h])


def test_rows_that_vanish_depend_or_contradict_in_one_sample(leaves, route):
    G = [[[1, 0], [0, 1]], [[1, 0], [0, 0]], [[1, 0], [2, 0]], [[1, 0], [0, 0]], [[1, 0], [-1, 0]]]
    params = leaves(wanted=[2, 3], G=G, h=[[1, 1], [1, 0], [1, 3], [1, -1], [1, -2]])
    out = SolMapLayer(filter_problem())(params, on_failure="nan")
    assert [info.status for info in out.info] == ["optimal"] * 3 + ["infeasible"] * 2
    assert_allclose(out.primal["u"][:3].detach(), [[1, 1], [1, 3], [1, 3]])
    out.primal["u"][:, 0].sum().backward()
    assert_allclose(params["G"].grad[:, 0, 0], [-1, -1, -1, 0, 0], atol=1e-12)
    assert_allclose(params["G"].grad[:, 0, 1], [-1, -3, -3, 0, 0], atol=1e-12)


def test_the_kernel_finishes_a_limit_written_with_abs(leaves, monkeypatch):
    monkeypatch.setattr(solver.AutoSolver, "_share", None)
    w, S = cp.Variable(2, name="w"), cp.Parameter((2, 2), name="S", PSD=True)
    layer = SolMapLayer(cp.Problem(cp.Minimize(cp.quad_form(w, S) - cp.sum(w)), [cp.abs(w) <= 1]))
    params = leaves(S=[np.diag([1, 0.25]), np.diag([0.1, 2])])
    layer(params).primal[w].sum().backward()
    assert_allclose(params["S"].grad.diagonal(0, 1, 2), [[-0.5, 0], [0, -0.125]], atol=1e-12)


def test_a_kink_gets_the_gradient_of_one_piece(leaves, route):
    """Two copies of a row: whichever becomes the tighter one has the whole gradient."""
    params = leaves(wanted=[2, 0], G=[[1, 0], [1, 0]], h=[1, 1])
    SolMapLayer(filter_problem())(params).primal["u"][0].backward()
    assert_allclose(sorted(params["G"].grad[:, 0]), [-1, 0], atol=1e-12)
    assert_allclose(params["h"].grad, -params["G"].grad[:, 0], atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("curved", [0, 2, 5])
def test_each_sample_may_have_its_own_units(route, seed, curved):
    rng, n, m = np.random.default_rng(seed), 5, 14
    x, P = cp.Variable(n, name="x"), cp.Parameter((n, n), name="P", PSD=True)
    q, G, h = cp.Parameter(n, name="q"), cp.Parameter((m, n), name="G"), cp.Parameter(m, name="h")
    layer = SolMapLayer(cp.Problem(cp.Minimize(cp.quad_form(x, P) + q @ x), [G @ x <= h]))
    root = rng.standard_normal((n, n)) * (np.arange(n) < curved)
    rows = np.vstack([rng.standard_normal((m - 1 - n, n)), np.eye(n), -np.ones(n)])
    d, e, c = (10 ** rng.uniform(-6, 6, (8, *shape)) for shape in [(n,), (m,), (1,)])
    d[0], e[0], c[0] = 1, 1, 1
    params = {
        "P": c[:, None] * (root.T @ root) / (d[:, None] * d[..., None]),
        "q": c * 3 * rng.standard_normal(n) / d,
        "G": e[..., None] * rows / d[:, None],
        "h": e * rng.uniform(0.5, 1, m),
    }
    found = layer(params).primal["x"].numpy() / d
    assert_allclose(found, np.tile(found[0], (8, 1)), atol=1e-9)


@pytest.mark.parametrize("n", [3, 210])
def test_a_cost_that_is_not_convex_names_its_parameter(n):
    x, weight = cp.Variable(n), cp.Parameter(name="weight", nonneg=True)
    S = cp.Parameter((3, 3), name="covariance", PSD=True)
    cost = cp.quad_form(x[:3], S) + weight * cp.sum_squares(x)
    layer = QPLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1]), [S, weight], [x])
    factor = torch.tensor([[0.3], [0.7], [-1.1]])
    singular, saddle = factor @ factor.T, torch.tensor([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])
    assert_allclose(layer(singular, torch.tensor(1e-9))[0].sum(), 1, atol=1e-5)
    with pytest.raises(ValueError, match="not convex in sample 1: parameter 'covariance' gives"):
        layer(torch.stack([singular, saddle]), torch.tensor(0.1))


def test_shared_matrices_are_analysed_once_until_they_change(leaves, monkeypatch):
    monkeypatch.setattr(analysis, "DENSE_ENTRIES", 0)
    built, build = [], family.ScaledProblem
    monkeypatch.setattr(family, "ScaledProblem", lambda apqp: built.append(1) or build(apqp))
    layer, counts = SolMapLayer(filter_problem(), max_n_cores=1), []
    for scale in (1, 1, 2):
        params = leaves(wanted=np.arange(8).reshape(4, 2), G=scale * np.eye(2), h=[2.5, 2.5])
        layer(params).primal["u"].sum().backward()
        counts.append(len(built))
    assert np.diff(counts).tolist() == [0, 1] and counts[0] == 2  # one is the pattern's
