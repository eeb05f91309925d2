"""Odd units, spread costs, far bounds and kinks, on problems small enough to solve by hand."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import SolMapLayer, SolveError, ValueFuncLayer

pytestmark = [
    pytest.mark.filterwarnings("error::diffapqp.ConvergenceWarning"),
    pytest.mark.usefixtures("route"),
]
NAMED = ["OSQP", "SCS", "QPALM", "CLARABEL"]


def in_watts():
    g, d = cp.Variable(2, name="g"), cp.Parameter(name="d")
    cost = 0.5 * cp.square(g[0] / 1e6) + cp.square(g[1] / 1e6)
    return cp.Problem(cp.Minimize(cost), [cp.sum(g) == d, g >= 0, g[0] <= 4e6])


def test_a_dispatch_in_watts_cold_and_warm(leaves):
    layer = SolMapLayer(in_watts())
    for demand in (3e6, 3.3e6):
        params = leaves(d=demand)
        g = layer(params, [0]).primal["g"]
        g[0].backward()
        assert_allclose([*g.detach(), params["d"].grad], [demand / 1.5, demand / 3, 2 / 3], 1e-12)


@pytest.mark.filterwarnings("ignore::diffapqp.ConvergenceWarning")
@pytest.mark.parametrize("solver", NAMED)
def test_a_named_solver_is_right_in_watts_or_not_optimal(leaves, solver):
    params = leaves(d=3e6)
    out = SolMapLayer(in_watts())(params, solver=solver, on_failure="nan")
    if out.info[0].status == "optimal":
        out.primal["g"][0].backward()
        assert_allclose(out.primal["g"].detach(), (2e6, 1e6), 2e-2)
        assert_allclose(params["d"].grad, 2 / 3, 1e-12)
    else:
        assert out.info[0].status in ("inaccurate", "failed", "iteration_limit")


def test_costs_that_span_eight_orders():
    x = cp.Variable(4, name="x")
    rows = [x[0] + x[2] + x[3] >= 1200, np.array([1, 2, 3, 1]) @ x >= 1500]
    bounds = [x >= 0, x <= np.array([4e5, 60, 1e4, 6e5])]
    cost = np.array([7, 4e4, 4e4, 4e-4]) @ x
    out = ValueFuncLayer(cp.Problem(cp.Minimize(cost), rows + bounds))({})
    assert_allclose([*out.primal[x], out.value], (0, 0, 0, 1500, 0.6), 1e-12)


@pytest.mark.parametrize("penalty", [1e9, 1e14])
def test_a_huge_penalty_beside_a_tiny_cost(penalty):
    x, z = cp.Variable(2, name="x"), cp.Variable(nonneg=True)
    cost = 1e-4 * (0.5 * cp.sum_squares(x) - np.array([2, 4]) @ x + cp.norm1(x)) + penalty * z
    out = ValueFuncLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 10 + z]))({})
    assert_allclose([*out.primal[x], out.value], (1, 3, -5e-4), 1e-10)


@pytest.mark.parametrize("solver", ["auto", *NAMED])
def test_a_small_term_is_not_lost_beside_a_large_one(solver):
    x = cp.Variable(2, name="x")
    falling = cp.Problem(cp.Minimize(1e4 * x[0] - 1e-4 * x[1]), [x >= 0])
    clashing = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] >= 1e-4, x[0] <= 0, x[1] == 1e9])
    for problem, status in ((falling, "unbounded"), (clashing, "infeasible")):
        with pytest.raises(SolveError, match=status if solver == "auto" else "sample 0"):
            SolMapLayer(problem)({}, solver=solver)


def test_rounding_in_place_of_zero_is_no_contradiction():
    x, top = cp.Variable(2, name="x"), cp.Parameter(2, name="top")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x >= 0, x <= top, cp.sum(x) == 1])
    assert_allclose(SolMapLayer(problem)({top: [0.3 - 0.1 - 0.2, 2]}).primal[x], (0, 1), atol=1e-15)


@pytest.mark.parametrize("solver", ["auto", *NAMED])
def test_far_bounds_are_alike(two_units, leaves, solver):
    layer = SolMapLayer(two_units())
    for top in (4, 1e12, 1e15, 1e19, 1e20, 1e30, np.inf, 4):
        params = leaves(d=9, u=top)
        g = layer(params, [0], solver=solver).primal["g"]
        g[0].backward()
        assert_allclose(g.detach(), (4, 5) if top == 4 else (6, 3), atol=1e-3)
        slopes = (params["d"].grad, params["u"].grad)
        assert_allclose(slopes, (0, 1) if top == 4 else (2 / 3, 0), atol=1e-12)


def test_a_far_bound_holds_when_it_is_reached():
    x, top = cp.Variable(2, name="x"), cp.Parameter(name="top")
    layer = SolMapLayer(cp.Problem(cp.Maximize(x[0]), [x[0] - x[1] == 1, x[1] <= top]))
    assert_allclose(layer({top: [2, 1e15]}).primal[x], [(3, 2), (1e15 + 1, 1e15)], 1e-15)
    with pytest.raises(SolveError, match="unbounded"):
        layer({top: np.inf})


def kinks():
    b = cp.Parameter(name="b")
    x, y = cp.Variable(2, name="x"), cp.Variable(3, name="x")
    yield -5 * cp.sum(x) + cp.norm1(x - b) + cp.abs(x[1] - x[0]), [x <= 1], 1, [(0, 0)]
    yield cp.sum_squares(y) + cp.sum(cp.pos(y)), [cp.sum(y) == b], 0, [(1 / 3,) * 3]
    merit = x[0] + 2 * x[1] + 0.01 * cp.sum_squares(x)
    yield merit, [cp.sum(x) == b, x >= 0, x <= 4], 4, [(1, 0), (0, 1)]
    yield merit, [cp.sum(x) == b, x >= 0, x <= 4], 8, [(0, 1)]  # no more can be served
    yield merit, [cp.sum(x) == b, x >= 0, x <= 4], 0, [(1, 0)]
    yield cp.sum_squares(x - b), [x <= b / 2, x >= b / 2], 0, [(0.5, 0.5)]
    yield cp.sum_squares(x - np.array([1, -1])), [x >= 0, x <= b], 0, [(1, 0)]  # no sun at night


@pytest.mark.parametrize("solver", ["auto", "OSQP", "CLARABEL"])
@pytest.mark.parametrize(("cost", "constraints", "b", "pieces"), list(kinks()))
def test_a_kink_gets_the_gradient_of_one_piece(cost, constraints, b, pieces, solver):
    layer = SolMapLayer(cp.Problem(cp.Minimize(cost), constraints))
    slope = torch.func.jacrev(lambda b: layer({"b": b}, solver=solver).primal["x"])(
        torch.tensor(float(b))
    )
    assert any(np.allclose(slope, piece, atol=1e-6) for piece in pieces), slope


def test_the_value_at_a_kink_has_one_of_its_two_slopes(leaves):
    x, b = cp.Variable(2, name="x"), cp.Parameter(name="b")
    problem = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [cp.sum(x) == b, x >= 0, x <= 4])
    params = leaves(b=4)
    ValueFuncLayer(problem)(params).value.backward()
    assert round(params["b"].grad.item(), 9) in (1, 2)


def test_an_infeasible_first_sample_spares_the_second():
    x, limit = cp.Variable(2, name="x"), cp.Parameter(3, name="limit")
    rows = np.array([[1, 1], [1, -1], [1, 2]]) @ x
    layer = SolMapLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [rows >= limit, rows <= limit]))
    out = layer({limit: [(2, 0, 4), (2, 0, 3)]}, on_failure="nan")
    assert_allclose(out.primal[x], [(np.nan, np.nan), (1, 1)])
    assert [info.status for info in out.info] == ["infeasible", "optimal"]


def test_a_quad_form_of_a_parameter_and_a_term_of_zeros(leaves):
    x, r = cp.Variable(2, name="x"), cp.Parameter(2, name="r")
    cost = cp.quad_form(x - r, np.array([[2, 0.5], [0.5, 1]]))
    problem = cp.Problem(cp.Minimize(cost), [x <= 1, 2 * (x - np.zeros((2, 2)) @ r) >= 0])
    params = leaves(r=(2, 0))
    out = ValueFuncLayer(problem)(params)
    out.value.backward()
    got = [*out.primal[x].detach(), out.value.item(), *params["r"].grad]
    assert_allclose(got, (1, 0.5, 1.75, 3.5, 0), atol=1e-12)


def test_a_long_chain_of_second_differences():
    """The held rows' smallest singular value is about 1e-6, which the first shifts drown."""
    n = 3000
    x, grid = cp.Variable(n, name="x"), np.linspace(0, 1, n)
    concave = np.sqrt(grid)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * concave @ x), [cp.diff(x, 2) >= 0])
    line = np.polyval(np.polyfit(grid, concave, 1), grid)
    assert_allclose(SolMapLayer(problem)({}).primal[x], line, atol=1e-7)


def test_a_limit_that_cancels_to_rounding_is_zero():
    x, t = cp.Variable(name="x"), cp.Parameter(name="t")
    problem = cp.Problem(cp.Minimize(cp.square(x - 1)), [x >= 0, x <= 0.3 - 0.1 * t])
    out = SolMapLayer(problem)({"t": np.array(3.0)})
    assert (out.info[0].status, out.primal["x"].item()) == ("optimal", 0)
