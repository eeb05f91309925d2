"""The reference and its verdicts in odd units, on problems whose answers are known by design.

For a long run: REFERENCE_SEEDS=2000 pytest tests/bench/measuring/test_units.py
"""

import os
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from bench.measuring.checks import Answer, check_answers
from bench.measuring.expected import compute_expected
from bench.measuring.reference import Reference
from bench.measuring.reference.family import NoOptimumError, QPFamily
from bench.model import Evaluator
from generators.instance import Instance

SEEDS = range(int(os.environ.get("REFERENCE_SEEDS", 12)))
KINDS = ("qp", "lp", "flat", "whole", "redundant", "penalty", "paid", "far", "spread")


@dataclass
class Planted:
    """Minimise ½xᵀPx + qᵀx with C x = h in the first rows and ≤ below. Only x is optimal."""

    P: np.ndarray
    q: np.ndarray
    C: np.ndarray
    h: np.ndarray
    n_eq: int
    x: np.ndarray
    y: np.ndarray

    def in_odd_units(self, rng):
        d, e = (10 ** rng.uniform(-6, 8, size) for size in (len(self.q), len(self.h)))
        c = 10 ** rng.uniform(-6, 8)
        P, C = c * self.P / d / d[:, None], e[:, None] * self.C / d
        twin = Planted(P, c * self.q / d, C, e * self.h, self.n_eq, d * self.x, c * self.y / e)
        return twin, d, e, c

    def solve(self):
        return QPFamily(sp.csc_array(self.P), sp.csr_array(self.C), self.n_eq).solve(self.q, self.h)

    def instance(self):
        x, k = cp.Variable(len(self.q), name="x"), self.n_eq
        q, h = cp.Parameter(len(self.q), name="q"), cp.Parameter(len(self.h), name="h")
        cost = cp.quad_form(x, cp.psd_wrap(self.P)) / 2 + q @ x
        rows = [self.C[k:] @ x <= h[k:], *([self.C[:k] @ x == h[:k]] if k else [])]
        batch = {"q": self.q[None], "h": self.h[None]}
        return Instance(cp.Problem(cp.Minimize(cost), rows), batch, batch)

    def gradient(self, weights):
        """Of weightsᵀx, for independent active rows."""
        active, n = self.y != 0, len(self.q)
        C = self.C[active]
        kkt = np.block([[self.P, C.T], [C, np.zeros((len(C), len(C)))]])
        adjoint, by_h = np.linalg.solve(kkt, np.r_[weights, np.zeros(len(C))]), 0 * self.h
        by_h[active] = adjoint[n:]
        return {"q": -adjoint[:n], "h": by_h}


def plant(kind, rng):
    n = int(rng.integers(2, 9))
    rank = {"lp": 0, "flat": n // 2, "spread": 0}.get(kind, n)
    active = int(rng.integers(max(1, n - rank), n + 1))
    m, n_eq = active + int(rng.integers(1, 8)), int(rng.integers(0, active))

    def draw(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if kind == "whole" else rng.normal(size=shape)

    root, x, C = draw(rank, n), draw(n), draw(m, n)
    C[active:] *= rng.random((m - active, n)) < 0.5
    P = root.T @ root + (rank == n) * np.eye(n)
    is_active = np.arange(m) < active
    y, slack = rng.uniform(0.2, 2, m) * is_active, rng.uniform(0.2, 2, m) * ~is_active
    if kind == "whole":
        y, slack = np.round(y) * (rng.random(m) < 0.7), np.round(slack) * (rng.random(m) < 0.7)
    if kind == "far":
        C, y = np.vstack([C, np.eye(n), -np.eye(n)]), np.r_[y, np.zeros(2 * n)]
        slack = np.r_[slack, np.full(2 * n, 10 ** rng.uniform(6, 20))]
    if kind == "redundant":
        C, y = np.vstack([C, 3 * C[:active], -C[:active]]), np.r_[y, np.zeros(2 * active)]
        slack = np.r_[slack, np.zeros(2 * active)]
    if kind in ("penalty", "paid", "spread"):
        # Each new variable s ≥ 0 relaxes a row, at a price that is far above or below the others.
        for row in rng.permutation(active)[: rng.integers(1, active + 1)]:
            price = 10 ** rng.uniform(3, 13) if kind == "penalty" else 10 ** rng.uniform(0, 8)
            P, C = np.pad(P, (0, 1)), np.pad(C, (0, 1))
            C[row, -1] = C[-1, -1] = -1
            paid = kind == "paid"
            y[row] = price if paid else y[row]
            x, slack, y = (
                np.r_[x, 1.0 * paid],
                np.r_[slack, 1.0 * paid],
                np.r_[y, price * ~np.bool(paid)],
            )
    return Planted(P, -P @ x - C.T @ y, C, C @ x + slack, n_eq, x, y)


@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_optimum_is_found_in_any_units(kind):
    for seed in SEEDS:
        rng = np.random.default_rng([seed, KINDS.index(kind)])
        plain = plant(kind, rng)
        twin, d, _, _ = plain.in_odd_units(rng)
        found = twin.solve()
        assert found.point.kkt, seed
        assert found.z / d == pytest.approx(plain.x, abs=1e-5 if kind == "paid" else 1e-8), seed


@pytest.mark.parametrize("fault", ["infeasible", "unbounded"])
def test_a_problem_with_no_optimum_is_proved_so_in_any_units(fault):
    # With seed 182, a point 1e14 away meets every row of the infeasible problem to rounding error.
    for seed in [*SEEDS, 182]:
        rng = np.random.default_rng(seed)
        each = plant(KINDS[seed % 3], rng)
        if fault == "infeasible":
            each.C, each.y = np.vstack([each.C, -each.C[0]]), np.r_[each.y, 0]
            each.h = np.r_[each.h, -each.h[0] - 10 ** rng.uniform(-3, 0)]
        else:
            each.P, each.x = np.pad(each.P, (0, 1)), np.r_[each.x, 0]
            each.C = np.c_[each.C, -1.0 * (np.arange(len(each.h)) >= len(each.h) - 1)]
            each.q = np.r_[each.q, -(10 ** rng.uniform(-8, 0))]
        with pytest.raises(NoOptimumError, match=fault):
            each.in_odd_units(rng)[0].solve()


@pytest.mark.parametrize("kind", ["qp", "lp", "flat", "penalty", "far"])
def test_gradients_and_verdicts_are_the_same_in_any_units(kind):
    for seed in SEEDS[: len(SEEDS) // 4]:
        rng = np.random.default_rng([seed, 1])
        plain, noise = plant(kind, rng), rng.normal(size=(2, 60))
        figures = []
        for each, d, e, c in ((plain, 1, 1, 1), plain.in_odd_units(rng)):
            instance = each.instance()
            expected, evaluate = compute_expected(instance, 0.0, 0), Evaluator(instance.problem)
            slopes = plain.gradient(expected.linear_weights["x"][0] * d)

            def judged(x, q, h, d=d, e=e, c=c, expected=expected, evaluate=evaluate):
                answer = Answer({"x": (x * d)[None]}, {"q": (q * d / c)[None], "h": (h / e)[None]})
                return check_answers(expected, evaluate, [answer], "linear", exact=True)

            right = judged(plain.x, **slopes)
            assert (right["status"], right["gradient_coverage"]) == ("ok", [1]), seed
            assert right["gradient_error"][0] < 1e-6, seed
            assert judged(plain.x, 0 * plain.q, 0 * plain.h)["gradient_error"] == pytest.approx([1])
            off = judged(plain.x + 0.3 * noise[0, : len(plain.x)], **slopes)
            assert off["status"] == "wrong", seed
            figures.append(
                [off[name][0] for name in ("violation", "objective_gap", "solution_error")]
            )
        # Units are rounded to powers of two, which moves a size by up to that much.
        assert figures[1] == pytest.approx(figures[0], rel=3), seed
        assert figures[0] == pytest.approx(figures[1], rel=3), seed


def test_a_badly_conditioned_cost():
    rng = np.random.default_rng(5)
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    P, x, C = turn * np.logspace(0, -10, 6) @ turn.T, rng.normal(size=6), rng.normal(size=(4, 6))
    y = np.array([1.0, 0, 0, 0])
    found = Planted((P + P.T) / 2, -P @ x - C.T @ y, C, C @ x + 1 - y, 0, x, y).solve()
    assert found.z == pytest.approx(x, abs=1e-5)


def one_sample(problem, **params):
    batch = {name: np.array([value], float) for name, value in params.items()}
    expected = compute_expected(Instance(problem, batch, batch), 0.0, 0)

    def judged(gradient=None, loss="linear", exact=False, **primal):
        answer = Answer({k: np.array([v], float) for k, v in primal.items()}, gradient)
        return check_answers(expected, Evaluator(problem), [answer], loss, exact=exact)

    return expected, judged


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dollar", [1e-6, 1e8])
def test_a_dispatch_in_watts(unit, dollar):
    g, d = cp.Variable(2, name="g"), cp.Parameter(name="d")
    cost = dollar * (cp.square(g[0] / unit) + 3 * cp.square(g[1] / unit))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(g) == d, g >= 0, g <= 7 * unit])
    expected, judged = one_sample(problem, d=4 * unit)
    best, weights = np.array([3, 1]) * unit, expected.linear_weights["g"]
    assert judged({"d": weights @ [0.75, 0.25]}, g=best)["gradient_error"][0] < 1e-9
    halves = judged({"d": weights @ [0.5, 0.5]}, g=best, exact=True)
    assert (halves["status"], halves["gradient_error"][0] > 0.1) == ("wrong", True)
    assert judged(g=best * 1.0001)["status"] == "ok"
    assert "violated" in judged(g=best * 1.1)["reason"]
    assert "off the optimum" in judged(g=[2 * unit, 2 * unit])["reason"]
    nearly = np.array([2.93, 1.07]) * unit
    assert [judged(g=nearly, exact=exact)["status"] for exact in (False, True)] == ["ok", "wrong"]


def test_a_cheap_unit_is_not_lost_beside_dear_ones():
    x, need = cp.Variable(3, name="x", bounds=[0, 7e5]), cp.Parameter(name="need")
    problem = cp.Problem(cp.Minimize(np.array([9, 5e4, 2e-4]) @ x), [cp.sum(x) >= need])
    expected, judged = one_sample(problem, need=2000)
    assert expected.optimum == pytest.approx([0.4])
    assert [judged(x=[0, 0, x])["status"] for x in (2000, 2100, 4e5)] == ["ok", "wrong", "wrong"]


def test_an_unpaid_penalty_hides_nothing():
    x, s, r = cp.Variable(2, name="x"), cp.Variable(name="s"), cp.Parameter(2, name="r")
    cost = 1e-4 * (cp.sum_squares(x) / 2 - r @ x + cp.norm1(x)) + 1e9 * s
    expected, judged = one_sample(
        cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 9 + s, s >= 0]), r=[3, 5]
    )
    assert expected.optimum == pytest.approx([-1e-3], rel=1e-9)
    assert [judged(x=[2, x], s=0)["status"] for x in (4, 3)] == ["ok", "wrong"]
    assert judged(x=[2, 4], s=1e-6)["status"] == "wrong"


def test_a_huge_variable_hides_nothing():
    x, low = cp.Variable(2, name="x"), cp.Parameter(name="low")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] >= low, x[0] <= 0, x[1] == 3e9])
    assert "infeasible" in one_sample(problem, low=2e-4)[1](x=[1e-4, 3e9])["reason"]
    problem = cp.Problem(problem.objective, [x[0] >= low, x[1] == 3e9])
    judged = one_sample(problem, low=2e-4)[1]
    assert [judged(x=[x, 3e9])["status"] for x in (2e-4, 1e-4)] == ["ok", "wrong"]


def test_an_answer_to_an_unbounded_problem_is_wrong():
    x, price = cp.Variable(2, name="x", nonneg=True), cp.Parameter(2, name="price")
    row = one_sample(cp.Problem(cp.Minimize(price @ x)), price=[3e4, -2e-4])[1](x=[0, 5e6])
    assert (row["status"], "unbounded" in row["reason"]) == ("wrong", True)


def test_one_reference_follows_samples_of_very_different_sizes():
    g, d, u = cp.Variable(2, name="g"), cp.Parameter(name="d"), cp.Parameter(name="u")
    cost = cp.square(g[0]) + 2 * cp.square(g[1])
    reference = Reference(cp.Problem(cp.Minimize(cost), [cp.sum(g) == d, g >= 0, g[0] <= u]))
    for demand, limit in ((9, 4), (9, 1e20), (9e-8, 1), (9e7, 4e7), (9, 1e15), (9e-15, 4e-15)):
        first = min(2 * demand / 3, limit)
        exact = reference.solve({"d": np.array(demand), "u": np.array(limit)})
        assert exact.primal["g"] == pytest.approx([first, demand - first], rel=1e-10, abs=0)


@pytest.mark.parametrize("loss", ["linear", "objective"])
def test_a_comparison_of_nothing_is_not_an_error_of_zero(loss):
    x, b = cp.Variable(2, name="x", bounds=[0, 3]), cp.Parameter(name="b")
    problem = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [cp.sum(x) == b])
    row = one_sample(problem, b=3)[1]({"b": np.zeros(1)}, loss, x=[3, 0])
    assert (row["gradient_error"], row["gradient_coverage"]) == ([None], [0])
    assert row["cosine"] == {"b": {"exact": None}}


def test_a_derivative_that_exists_where_kinks_coincide_is_checked():
    x, b = cp.Variable(4, name="x"), cp.Parameter(name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 2 * cp.sum(cp.pos(x))), [cp.sum(x) == b])
    expected, judged = one_sample(problem, b=0)
    right = expected.linear_weights["x"].mean(axis=1)
    errors = [
        judged({"b": share * right}, x=np.zeros(4))["gradient_error"][0] for share in (1, 0.8)
    ]
    assert errors == pytest.approx([0, 0.2], abs=1e-7)


def test_a_loss_that_weighs_little_of_the_solution_is_not_checked():
    x, b = cp.Variable(9, name="x", bounds=[0, 1]), cp.Parameter(name="b")
    expected, judged = one_sample(cp.Problem(cp.Minimize(cp.square(x[0] - b))), b=0.5)
    row = judged({"b": expected.linear_gradient["b"]}, x=np.full(9, 0.5))
    assert (row["gradient_error"], row["gradient_coverage"]) == ([None], [pytest.approx(1 / 9)])


@pytest.mark.parametrize(
    ("loss", "target", "factor", "error"),
    [
        # With no parameter in a constraint, the objective is stationary along the solution map.
        ("objective", [0.5, 2], -100, None),
        ("linear", [0.5, 2], -100, 101),
        ("linear", [0.5, 2], 1, 0),
        # Every entry is at a bound, so the solution does not move.
        ("linear", [-1, 2], -100, None),
    ],
)
def test_a_comparison_that_could_not_have_failed_is_not_checked(loss, target, factor, error):
    x, p = cp.Variable(2, name="x", bounds=[0, 1]), cp.Parameter(2, name="p")
    expected, judged = one_sample(cp.Problem(cp.Minimize(cp.sum_squares(x - p))), p=target)
    best = np.clip(target, 0, 1)
    right = expected.weights(loss)["x"] * (best == target)
    row = judged({"p": factor * right}, loss, x=best)
    if error is None:
        assert (row["gradient_error"], row["gradient_coverage"]) == ([None], [0])
        assert row["cosine"] == {"p": {"exact": None}}
        # A gradient that is not zero is still wrong.
        assert judged({"p": right + 1}, loss, exact=True, x=best)["status"] == "wrong"
    else:
        assert row["gradient_error"] == pytest.approx([error], abs=1e-6)
