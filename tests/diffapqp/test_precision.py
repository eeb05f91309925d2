"""An input is known to its dtype's precision, and a sample owes nothing to any other."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from diffapqp import SolMapLayer, ValueFuncLayer

pytestmark = pytest.mark.usefixtures("route")


def statuses(out):
    return [info.status for info in out.info]


def shares(dtype, *shape):
    torch.manual_seed(len(shape))
    return (3 * torch.randn(*shape, dtype=dtype)).softmax(-1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("limits", [False, True])
def test_shares_that_sum_to_one_by_rounding_are_feasible(dtype, limits):
    """Each of thirty hours must use up its shares, so each may be off its own way."""
    x, share = cp.Variable((30, 5), name="x"), cp.Parameter((30, 5), name="share")
    rows = [x <= share if limits else x == share, cp.sum(x, axis=1) == 1]
    layer, given = (
        SolMapLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)),
        shares(dtype, 3, 30, 5),
    )
    eps = torch.finfo(dtype).eps
    given[2, 7] *= 1 - max(30 * eps, 1e-8)
    out = layer({share: given}, on_failure="nan")
    assert statuses(out) == ["optimal", "optimal", "infeasible"]
    assert_allclose(out.primal[x][:2].double(), given[:2].double(), atol=4 * eps + 1e-15)


def test_costs_that_cancel_by_rounding_are_bounded():
    """The dual of transport, whose potentials may all shift together."""
    u, v, a, b = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(a @ u + b @ v), [u[:, None] + v[None, :] <= 1 - np.eye(3)])
    supply, demand = shares(torch.float32, 2, 8, 3)
    demand[-1] *= 1.001
    out = ValueFuncLayer(problem)({a: supply, b: demand}, on_failure="nan")
    assert statuses(out) == ["optimal"] * 7 + ["unbounded"]
    assert_allclose(out.value[:7], (supply - demand)[:7].abs().sum(1) / 2, atol=1e-6)


@pytest.mark.filterwarnings("ignore::diffapqp.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["auto", "OSQP", "SCS", "QPALM", "CLARABEL"])
@pytest.mark.parametrize("clock", [0, 1.8e9, 1.8e12])
def test_a_far_origin_hides_no_shortfall(solver, clock):
    start, window = cp.Variable(4, name="start"), cp.Parameter(2, name="window")
    rows = [cp.diff(start) >= 300, start[0] >= window[0], start[-1] <= window[1]]
    layer = SolMapLayer(cp.Problem(cp.Minimize(start[-1]), rows))
    out = layer({window: clock + np.array([[0, 900], [0, 840]])}, solver=solver, on_failure="nan")
    if solver == "auto":
        assert statuses(out) == ["optimal", "infeasible"]
        assert_allclose(out.primal[start][0] - clock, [0, 300, 600, 900], atol=1e-3)
    assert statuses(out)[1] != "optimal"


@pytest.mark.filterwarnings("ignore::diffapqp.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["OSQP", "SCS", "QPALM", "CLARABEL"])
@pytest.mark.parametrize("curvature", [0, 0.02])
@pytest.mark.parametrize("penalty", [1e4, 1e6, 1e9])
def test_a_penalty_hides_no_wrong_dispatch(solver, curvature, penalty):
    g, shed = cp.Variable(3, name="g"), cp.Variable(3, nonneg=True)
    cost = np.array([2, 2.1, 2.5]) @ g + curvature * cp.sum_squares(g) + penalty * cp.sum(shed)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(g + shed) == 5, g >= 0, g <= 3])
    out = SolMapLayer(problem)({}, solver=solver, on_failure="nan")
    assert statuses(out) != ["optimal"] or np.allclose(out.primal[g], [3, 2, 0], atol=0.05)


@pytest.mark.filterwarnings("ignore::diffapqp.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["auto", "SCS"])
def test_a_sample_is_the_same_after_any_other(two_units, solver):
    demands = np.array([1e-30, 9e-7, 9, 9e12])
    given = {"d": demands, "u": demands / 2.25}
    call = {"solver": solver, "update": False, "on_failure": "nan"}
    together = SolMapLayer(two_units(), 1)(given, **call)
    for i in range(4):
        alone = SolMapLayer(two_units(), 1)(
            {name: value[i] for name, value in given.items()}, **call
        )
        assert statuses(alone) == statuses(together)[i : i + 1]
        np.testing.assert_array_equal(alone.primal["g"], together.primal["g"][i])
        if statuses(alone) == ["optimal"]:
            assert_allclose(alone.primal["g"] / demands[i], [4 / 9, 5 / 9], atol=1e-2)
    assert solver != "auto" or statuses(together) == ["optimal"] * 3 + ["infeasible"]


@pytest.mark.parametrize(("steps", "by_abs"), [(120, True), (400, False)])
@pytest.mark.filterwarnings("error::diffapqp.ConvergenceWarning")
def test_a_solution_may_decay_to_nothing(leaves, steps, by_abs):
    A, B = np.array([[0.9, 0.3], [0, 1]]), np.array([[0.1], [0.7]])
    u, s, start = (
        cp.Variable((steps, 1), name="u"),
        cp.Variable((steps + 1, 2)),
        cp.Parameter(2, name="start"),
    )
    limits = [cp.abs(u) <= 2] if by_abs else [u <= 2, u >= -2]
    rows = [s[0] == start, s[1:] == s[:-1] @ A.T + u @ B.T, *limits]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u) + cp.sum_squares(s)), rows)
    params = leaves(start=[0.4, -0.2])
    out = SolMapLayer(problem)(params)
    out.primal[u][0, 0].backward()
    cost = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    assert_allclose(params["start"].grad, -(B.T @ cost @ A)[0] / (1 + B.T @ cost @ B)[0], 1e-9)
    assert out.info[0].route != "fallback"


def test_a_smoothed_spike_decays_too(leaves):
    n = 300
    x, y, spike = cp.Variable(n, name="x"), cp.Parameter(n, name="y"), np.eye(n)[5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.sum_squares(cp.diff(x))), [x >= -1])
    params, D = leaves(y=spike), np.diff(np.eye(n), axis=0)
    found = SolMapLayer(problem)(params).primal[x]
    found[5].backward()
    expected = np.linalg.solve(np.eye(n) + D.T @ D, spike)
    assert_allclose(torch.stack([found.detach(), params["y"].grad]), [expected] * 2, atol=1e-12)
