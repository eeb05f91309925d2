"""One table of solvers drives every test of the adapters."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import SolMapLayer, SolveError, ValueFuncLayer, unavailable_reason

TIGHT = {"eps_abs": 1e-9, "eps_rel": 1e-9}
# Options for a tight solve, and for one that stops after an iteration.
SOLVERS = {
    "auto": ({}, None),
    "OSQP": (TIGHT, {"max_iter": 1}),
    "SCS": (TIGHT, {"max_iters": 1}),
    "QPALM": (TIGHT, {"max_iter": 1}),
    "CLARABEL": ({}, {"max_iter": 1}),
    "GUROBI": ({}, {"BarIterLimit": 1, "IterationLimit": 1, "Presolve": 0}),
    "PIQP": ({}, {"max_iter": 1}),
}
MODES = {"cs": (False, False), "ws": (True, False), "up": (False, True), "wu": (True, True)}
BACKWARD = {
    "full": {"reduced_kkt": False, "mode_args": {"atol": 1e-12, "btol": 1e-12}},
    "full-direct": {"reduced_kkt": False, "mode": "spsolve"},
    "reduced": {"reduced_kkt": True},
    "reduced-lsqr": {"reduced_kkt": True, "mode": "lsqr", "mode_args": {"atol": 0, "btol": 1e-10}},
    "direct": {},
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    if reason := unavailable_reason(request.param):
        pytest.skip(reason)
    return request.param


def by_cvxpy(problem, sample):
    for name, value in sample.items():
        problem.param_dict[name].value = value
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    duals = [constraint.dual_value for constraint in problem.constraints]
    return np.concatenate([[problem.value], problem.var_dict["x"].value, *duals])


@cache
def truth(random_qp):
    """CVXPY's (value, x, nu, lam) for each sample, and their central differences."""
    problem, values = random_qp()
    samples = [{name: value[i] for name, value in values.items()} for i in range(3)]

    def slope(sample, name, step):
        ends = [by_cvxpy(problem, sample | {name: sample[name] + way * step}) for way in (1, -1)]
        return (ends[0] - ends[1]) / 2e-4

    jacobians = {
        name: np.array([[slope(s, name, step) for step in 1e-4 * np.eye(size)] for s in samples])
        for name, (_, size) in ((name, value.shape) for name, value in values.items())
    }
    return np.array([by_cvxpy(problem, sample) for sample in samples]), jacobians


@pytest.mark.parametrize("mode", MODES)
def test_answers_and_gradients(random_qp, leaves, solver, mode):
    (problem, values), (expected, jacobians) = random_qp(), truth(random_qp)
    call = {"idx_list": [5, 6, 7], "solver": solver, "solver_args": SOLVERS[solver][0]}
    call["warm_start"], call["update"] = MODES[mode]
    weights = np.random.default_rng(1).standard_normal(expected.shape)
    for backward, options in [*BACKWARD.items(), ("value", {})]:
        layer = (ValueFuncLayer if backward == "value" else SolMapLayer)(problem, max_n_cores=2)
        layer({name: value + 0.01 for name, value in values.items()}, **call)
        params = leaves(**values)
        out = layer(params, **call, **options)
        if backward == "value":
            part, got = slice(1), out.value[:, None]
        else:
            part = slice(1, None)
            got = torch.cat([out.primal["x"], *map(out.dual, problem.constraints)], dim=1)
        assert_allclose(got.detach(), expected[:, part], atol=1e-4, err_msg=backward)
        (got * torch.tensor(weights[:, part])).sum().backward()
        for name, jacobian in jacobians.items():
            wanted = np.einsum("bij,bj->bi", jacobian[:, :, part], weights[:, part])
            assert_allclose(params[name].grad, wanted, atol=1e-3, rtol=1e-3, err_msg=backward)


@pytest.mark.parametrize("solver", ["auto", "OSQP", "SCS", "QPALM"])
@pytest.mark.parametrize("mode", MODES)
def test_the_switches_are_independent(random_qp, solver, mode):
    problem, values = random_qp(n=20, m=40, p=5, batch=4)
    warm, update = MODES[mode]
    layer = SolMapLayer(problem, max_n_cores=1 if solver == "auto" else 2)
    first, second = (layer(values, torch.arange(4), warm, update, solver).info for _ in "12")
    assert not any(info.warm_started for info in first)
    assert all((info.warm_started, info.reused_workspace) == (warm, update) for info in second)
    assert layer.counters["warm_starts"] == 4 * warm
    assert layer.counters["workspaces"] == (8 if not update else 1 if solver == "auto" else 2)
    cold, again = ([info.iterations for info in call] for call in (first, second))
    if warm:
        assert all(a < c for a, c in zip(again, cold, strict=True))
    elif not update:
        assert again == cold
    layer.reset()
    assert [info.iterations for info in layer(values, range(4), warm, update, solver).info] == cold


@pytest.mark.parametrize("solver", ["auto", "OSQP", "SCS", "QPALM"])
def test_a_reused_workspace_does_not_start_warm_by_itself(random_qp, solver):
    problem, values = random_qp(n=20, m=40, p=5, batch=1)
    layer = SolMapLayer(problem)
    _, warm, cold = (layer(values, [key], solver=solver).info[0] for key in "aab")
    assert cold.reused_workspace
    assert not cold.warm_started
    assert cold.iterations >= 2 * max(warm.iterations, 1)


def test_new_options_apply_and_unknown_ones_are_refused(random_qp, solver):
    problem, values = random_qp()
    layer = SolMapLayer(problem)
    layer(values, solver=solver)
    if stop := SOLVERS[solver][1]:
        with pytest.raises(SolveError, match="sample 0: iteration_limit"):
            layer(values, solver=solver, solver_args=stop)
    with pytest.raises(ValueError, match="no_such_option"):
        layer(values, solver=solver, solver_args={"no_such_option": 1})
    assert {info.status for info in layer(values, solver=solver).info} == {"optimal"}


@pytest.mark.parametrize("value", ["many", -1, 10**30, None])
def test_a_bad_value_for_an_option_is_refused_like_an_unknown_option(random_qp, solver, value):
    problem, values = random_qp()
    name = next(iter(SOLVERS[solver][1] or ["tolerance"]))
    try:
        SolMapLayer(problem)(values, solver=solver, solver_args={name: value}, on_failure="nan")
    except ValueError as error:
        assert "refused solver_args" in str(error)
    else:  # some solvers take a number out of range to its nearest limit
        assert value != "many"


def test_gurobi_claims_a_warm_start_only_where_it_takes_one(random_qp):
    if reason := unavailable_reason("gurobi"):
        pytest.skip(reason)
    x = cp.Variable(2)
    linear = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1]), {}
    for (problem, values), warm in ((random_qp(batch=1), False), (linear, True)):
        layer = SolMapLayer(problem)
        assert [layer(values, [0], solver="gurobi").info[0].warm_started for _ in "12"] == [0, warm]


def test_failures_are_named_and_leave_no_trace(solver):
    x, q, top = cp.Variable(2, name="x"), cp.Parameter(name="q"), cp.Parameter(name="top")
    cost = cp.square(x[0]) + q * x[1]
    layer = SolMapLayer(cp.Problem(cp.Minimize(cost), [x >= 1, x[0] <= top]), max_n_cores=1)
    out = layer({"q": [1, 1, 1, -1, 1], "top": [2, 0, 2, 2, 2]}, solver=solver, on_failure="nan")
    statuses = [info.status for info in out.info]
    assert statuses == ["optimal", "infeasible", "optimal", "unbounded", "optimal"]
    assert_allclose(out.primal["x"][::2], 1, atol=1e-3)


def test_the_papers_active_row_test(two_units, leaves):
    """With a fixed tolerance, a limit that is nearly active counts as active."""
    for options, slope in [
        ({}, 2 / 3),
        ({"act_ineq_tol": 1e-3}, 0),
        ({"act_ineq_tol_rel": 1e-4}, 0),
    ]:
        params = leaves(d=5.9994, u=4)
        SolMapLayer(two_units(), **options)(params, reduced_kkt=True).primal["g"][0].backward()
        assert_allclose(params["d"].grad, slope, atol=1e-7)
