import csv

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import generators
from bench.measuring.expected import compute_expected
from bench.measuring.reference import NoReferenceError, Reference
from bench.measuring.reference.family import is_ray
from bench.measuring.reference.kkt import QP
from bench.model import sample_of


def dispatch(extra=lambda g, d, u: [], cost=1.0, row=1.0, maximize=False):
    g, d, u = cp.Variable(2, name="g"), cp.Parameter(name="d"), cp.Parameter(name="u")
    objective = cost * (cp.square(g[0]) / 2 + cp.square(g[1]))
    rows = [cp.sum(g) == d, g >= 0, row * g[0] <= row * u, g[1] <= 10, *extra(g, d, u)]
    return cp.Problem(cp.Maximize(-objective) if maximize else cp.Minimize(objective), rows)


def at(problem, d, u=4.0):
    return Reference(problem).solve({"d": np.array(float(d)), "u": np.array(u)})


def jacobian(exact, parameter):
    return [exact.gradient({"g": row})[parameter] for row in np.eye(2)]


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({}, 1),
        ({"cost": 1e-6}, 1e-6),
        ({"cost": 1e6}, 1e6),
        ({"row": 1e-4}, 1),
        ({"maximize": True}, -1),
        ({"extra": lambda g, d, u: [cp.sum(g) == d]}, 1),
        ({"extra": lambda g, d, u: [np.zeros(2) @ g <= 0, g <= np.inf]}, 1),
    ],
)
@pytest.mark.parametrize(
    ("d", "g", "value", "by_d", "by_u", "prices"),
    [
        (3, (2, 1), 3, (2 / 3, 1 / 3), (0, 0), (2, 0)),
        (5.9994, (3.9996, 1.9998), 5.9994**2 / 3, (2 / 3, 1 / 3), (0, 0), (3.9996, 0)),
        (9, (4, 5), 33, (0, 1), (1, -1), (10, -6)),
    ],
)
def test_known_dispatch(options, scale, d, g, value, by_d, by_u, prices):
    exact = at(dispatch(**options), d)
    assert exact.primal["g"] == pytest.approx(g, abs=1e-9)
    assert exact.objective / scale == pytest.approx(value)
    assert jacobian(exact, "d") == pytest.approx(by_d, abs=1e-8)
    assert jacobian(exact, "u") == pytest.approx(by_u, abs=1e-8)
    gradient = exact.value_gradient()
    assert [gradient["d"] / scale, gradient["u"] / scale] == pytest.approx(prices, abs=1e-7)
    assert exact.unique_gradient == {"d": True, "u": True}


def test_a_must_run_unit_has_dependent_rows_and_one_derivative():
    exact = at(dispatch(lambda g, d, u: [g[0] >= u]), 9)
    assert jacobian(exact, "u") == pytest.approx((1, -1))
    assert exact.unique_gradient == {"d": True, "u": True}


def test_a_limit_that_is_just_reached_is_a_kink():
    assert at(dispatch(), 6).unique_gradient == {"d": False, "u": False}


def test_a_capacity_of_zero_is_one_sided_and_spares_the_rest():
    exact = at(dispatch(), 3, u=0.0)
    assert exact.unique_gradient == {"d": True, "u": False}
    assert jacobian(exact, "d") == pytest.approx((0, 1))


def test_a_face_of_optima_is_found_and_the_rest_is_differentiated():
    x, q, total = cp.Variable(3, name="x"), cp.Parameter(3, name="q"), cp.Parameter(name="total")
    problem = cp.Problem(cp.Minimize(q @ x + cp.square(x[2])), [cp.sum(x) == total, x >= 0])
    exact = Reference(problem).solve({"q": np.array([1.0, 1.0, 0.0]), "total": np.array(2.0)})
    assert exact.unique_primal["x"].tolist() == [False, False, True]
    assert exact.unique_gradient["q"].tolist() == [False, False, True]
    assert exact.gradient({"x": np.array([0.0, 0.0, 1.0])})["q"][2] == pytest.approx(-0.5)
    with pytest.raises(NoReferenceError, match="not unique"):
        exact.gradient({"x": np.array([1.0, 0.0, 0.0])})


def test_parameters_in_a_quadratic_form_in_bounds_and_times_zero():
    r, top = cp.Parameter(2, name="r"), cp.Parameter(name="top", nonneg=True)
    x = cp.Variable(2, name="x", bounds=[None, top])
    cost = cp.quad_form(x - r, np.array([[3.0, 1.0], [1.0, 2.0]])) + top * x[0]
    problem = cp.Problem(cp.Minimize(cost), [3 * (x - np.zeros((2, 2)) @ r) >= -9])
    exact = Reference(problem).solve({"r": np.array([4.0, -1.0]), "top": np.array(2.0)})
    assert exact.primal["x"] == pytest.approx([2, 0])
    assert exact.objective == pytest.approx(14)
    assert exact.value_gradient()["r"] == pytest.approx([10, 0])
    assert exact.value_gradient()["top"] == pytest.approx(-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, a: a * cp.sum_squares(a * x - 1), "not affine in its parameters"),
        (lambda x, a: cp.norm(x - a), "needs a cone.*CvxpyLayers"),
        (lambda x, a: cp.sum_squares(x - a * a), "not affine in its parameters"),
        (lambda x, a: -cp.sum_squares(x - a), "not convex"),
    ],
)
def test_what_is_not_an_apqp_is_refused_with_its_cause(cost, message):
    problem = cp.Problem(cp.Minimize(cost(cp.Variable(2), cp.Parameter(nonneg=True))))
    with pytest.raises(generators.InputError, match=message) as refusal:
        Reference(problem)
    assert "OSQP" not in str(refusal.value)


def test_leaving_out_far_rows_of_a_large_problem_changes_nothing(monkeypatch):
    instance = generators.build("ed-tight-angles", batch=1, seed=1, hours=3)
    whole = compute_expected(instance, 0.0, 0)
    monkeypatch.setattr("bench.measuring.reference.optimum.LARGE", 0)
    assert compute_expected(instance, 0.0, 0).optimum == pytest.approx(whole.optimum, rel=1e-10)


def test_an_infeasible_sample_has_no_reference():
    with pytest.raises(NoReferenceError, match="infeasible"):
        at(dispatch(), 20)


@pytest.mark.parametrize(
    ("name", "options", "eps"),
    [
        ("qp-dense-random", {"size": (12, 18, 5)}, 0.0),
        ("lp-sparse-conditioned", {"size": (20, 30, 10)}, 0.0),
        ("lp-dense-random", {"size": (12, 18, 5)}, 1e-3),
        ("ed", {"hours": 2}, 0.0),
        ("rd", {"hours": 1}, 0.0),
    ],
)
def test_gradients_match_finite_differences(name, options, eps):
    instance = generators.build(name, batch=1, seed=3, **options)
    expected = compute_expected(instance, eps, seed=3)
    reference, params = Reference(instance.problem, eps), sample_of(instance.perturbed, 0)
    rng, step = np.random.default_rng(0), 1e-5
    direction = {
        key: rng.normal(size=value.shape) * expected.unique_gradient[key][0]
        for key, value in params.items()
    }
    ahead, behind = (
        reference.solve({key: params[key] + sign * step * direction[key] for key in params})
        for sign in (1, -1)
    )

    def dot(batch, arrays):
        return sum(np.sum(batch[key][0] * arrays[key]) for key in batch)

    moved = {key: (ahead.primal[key] - behind.primal[key]) / (2 * step) for key in ahead.primal}
    linear = dot(expected.linear_gradient, direction)
    assert abs(linear) > 1e-3
    assert linear == pytest.approx(dot(expected.linear_weights, moved), rel=1e-5)
    slope = (ahead.objective - behind.objective) / (2 * step)
    assert dot(expected.objective_gradient, direction) == pytest.approx(slope, rel=1e-5)


# As published with the test set.
HARD = {
    "LISWET12": 1736.9274,
    "LISWET7": 498.84089,
    "QSCSD1": 8.6666667,
    "QSHIP08S": 2385728.9,
    "STADAT1": -28526864.0,
}


@threadpool_limits.wrap(limits=1)
def test_every_public_problem_has_its_published_optimum(shared_data):
    with (shared_data / "maros_meszaros" / "optima.csv").open() as file:
        optima = {row["problem"]: float(row["optimum"]) for row in csv.DictReader(file)}
    found = {
        path.stem: compute_expected(generators.build(str(path), batch=1, seed=0), 0.0, 0).optimum[0]
        for folder in ("maros_meszaros", "hard")
        for path in (shared_data / folder).glob("*.mat")
    }
    assert found == pytest.approx(optima | HARD, rel=1e-7, abs=1e-7)


def test_rounding_noise_in_the_right_side_proves_nothing():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        half = rng.normal(size=(12, 30)) * (rng.random((12, 30)) < 0.3)
        x, b = cp.Variable(60, name="x", nonneg=True), cp.Parameter(12, name="b")
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [np.c_[half, -half] @ x == b])
        reference, clean = Reference(problem), np.eye(12)[0]
        noisy = reference.solve({"b": clean + 2e-16 * rng.normal(size=12)})
        assert noisy.objective == pytest.approx(reference.solve({"b": clean}).objective)


@pytest.mark.parametrize(
    ("d", "proves"),
    [([1, 1], True), ([1e-30, 1e-30], True), ([0, 0], False), ([2e-30, 1e-30], False)],
)
def test_a_certificate_is_judged_by_its_own_terms(d, proves):
    # The multipliers of x ≤ -1 and -x ≤ 0.
    rows, signs = sp.csr_array([[1.0, -1.0]]), -sp.eye_array(2)
    assert is_ray(np.array(d, float), np.array([-1.0, 0.0]), rows, signs) == proves


def test_violated_rows_do_not_cancel_slack_ones_in_the_duality_gap():
    # Two rows that nearly oppose each other need huge multipliers, which magnify a tiny violation.
    C, y = np.array([[1.0, 0.0], [-1.0, 0.0]]), np.array([1e7, 1e7])
    qp = QP(np.eye(2), np.array([-1e-7, -1.0]), C, np.zeros(2), 0)
    assert qp.interior_error(np.array([1e-7, 1.0]), y) > 1
