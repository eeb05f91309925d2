"""Seeded models whose optimum is known, solved in odd units, cold and warm.

CI runs a few seeds. For a long run, which prints its tally:

    DIFFAPQP_SEEDS=0:200 .venv/bin/pytest -s tests/diffapqp/test_properties.py
"""

import os
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch

from diffapqp import SolMapLayer, ValueFuncLayer
from diffapqp.auto import analysis, dense, working_set

SEEDS = range(*map(int, os.environ.get("DIFFAPQP_SEEDS", "0:4").split(":")))
STEP = 1e-5


class Model(NamedTuple):
    """`build(unit)` writes the model with `unit(shape)` as the size of each variable, row and cost.

    It returns the problem, whose parameter is "t", and the sizes of "x", "t" and the cost.
    """

    build: object
    theta: np.ndarray
    x: np.ndarray | None = None
    status: str = "optimal"


def plain(shape=()):
    return np.ones(shape)


def odd_units(rng):
    def unit(shape=()):
        together = rng.random() < 0.3
        return 10 ** rng.uniform(-6, 8, () if together else shape) * np.ones(shape)

    return unit


def matrix_model(P, A, G, data, slopes):
    """Each of q, b and h is its entry of `data`, plus its entry of `slopes` times t."""

    def build(unit):
        n, k = slopes[0].shape
        d, s, c = unit(n), unit(k), unit()
        x, t = cp.Variable(n, name="x"), cp.Parameter(k, name="t")
        q, b, h = (datum + (slope / s) @ t for datum, slope in zip(data, slopes, strict=True))
        cost = cp.multiply(q, 1 / d) @ x
        if P.any():
            cost += 0.5 * cp.quad_form(x, P / np.outer(d, d), assume_PSD=True)
        rows, e = [], unit(len(A))
        if len(A):
            rows.append((e[:, None] * A / d) @ x == cp.multiply(e, b))
        e = unit(len(G))
        rows.append((e[:, None] * G / d) @ x <= cp.multiply(e, h))
        return cp.Problem(cp.Minimize(c * cost), rows), d, s, c

    return build


def planted(rng, kind):
    """A unique optimum at t = 0. Whole numbers make rows dependent and multipliers zero."""
    whole = kind in ("whole", "redundant") or (kind != "ill-conditioned" and rng.random() < 0.4)

    def draw(*shape, filled=0.6):
        values = rng.integers(-2, 3, shape) if whole else rng.standard_normal(shape)
        return 1.0 * values * (rng.random(shape) < filled)

    n, k = rng.integers(2, 12), rng.integers(1, 4)
    while True:
        root = draw(rng.choice([0, n // 2, n, 2 * n]), n)
        if kind == "ill-conditioned":
            axes = np.linalg.qr(rng.standard_normal((n, n))).Q
            root = np.logspace(0, -rng.uniform(2, 5), n)[:, None] * axes
        A = draw(rng.integers(0, n // 2 + 1), n)
        G = np.vstack([draw(rng.integers(1, n + 3), n), np.diag(rng.choice([-1.0, 1.0], n))])
        G = G[rng.random(len(G)) < 0.9]
        active = rng.random(len(G)) < rng.uniform(0.2, 0.8)
        if not whole:  # generic rows cannot meet in one point more often than there is room for
            active &= np.cumsum(active) <= n - len(A)
        strong = active & (rng.random(len(G)) < 0.8)
        pinned = np.vstack([root, A, G[strong]])
        sizes = np.linalg.svd(pinned, compute_uv=False) if len(pinned) >= n else [0]
        if len(G) and sizes[-1] > (1e-6 if kind == "ill-conditioned" else 0.05):
            break
    x, nu = draw(n, filled=0.8), draw(len(A))
    lam, slack = strong * (1 + np.abs(draw(len(G)))), ~active * (1 + np.abs(draw(len(G))))
    # Along `inside` the active rows stay feasible, so that t has room to move.
    inside = draw(n, k)
    slopes = [draw(n, k, filled=0.3), A @ inside, G @ inside]
    slopes[2] += np.abs(draw(len(G), k, filled=0.3)) * rng.choice([-1, 1], k)
    if kind == "ill-conditioned":
        slopes[0] = root.T @ root @ slopes[0]
    if kind == "redundant":
        again, mix = rng.choice(len(G), 3), np.abs(draw(2, len(G))) * active
        mix = np.vstack([np.eye(len(G)), 2 * np.eye(len(G))[again], mix])
        G, slack, slopes[2], lam = mix @ G, mix @ slack, mix @ slopes[2], np.pad(lam, (0, 5))
        mix = np.vstack([np.eye(len(A)), draw(2, len(A))])
        A, slopes[1], nu = mix @ A, mix @ slopes[1], np.pad(nu, (0, 2))
    P = root.T @ root
    data = [-(P @ x + A.T @ nu + G.T @ lam), A @ x, G @ x + slack]

    def extend(count, cost):
        nonlocal P, A, G, x
        P, A, G = (
            np.pad(P, (0, count)),
            np.pad(A, [(0, 0), (0, count)]),
            np.pad(G, [(0, 0), (0, count)]),
        )
        x, data[0] = np.pad(x, (0, count)), np.append(data[0], cost)
        slopes[0] = np.pad(slopes[0], [(0, count), (0, 0)])

    def limit(rows, h):
        nonlocal G
        G, data[2] = np.vstack([G, rows]), np.append(data[2], h)
        slopes[2] = np.pad(slopes[2], [(0, len(rows)), (0, 0)])

    status = "optimal"
    if kind == "penalty":  # dear slack variables that stay at zero, and bounds that are never near
        extend(2, 10 ** rng.uniform(3, 12, 2))
        G[rng.choice(len(G), 2), [-2, -1]] = -1
        limit(-np.eye(n + 2)[n:], [0, 0])
        limit(np.eye(n + 2), 10 ** rng.uniform(3, 21, n + 2))
    if kind == "defined":  # cost-free variables that equalities define, with limits of their own
        extend(3, np.zeros(3))
        defining = np.hstack([draw(3, n), [[1, 1, 0], [0, 2, 1], [0, 1, -1]]])
        x[n:] = draw(3)
        A, data[1] = np.vstack([A, defining]), np.append(data[1], defining @ x)
        slopes[1] = np.vstack([slopes[1], defining[:, :n] @ inside])
        limit(np.eye(n + 3)[n : n + 2], x[n : n + 2] + rng.integers(0, 2, 2))
    if kind == "infeasible":
        status, weights = "infeasible", np.abs(draw(len(G))) + (np.arange(len(G)) == 0)
        size = 1 + weights @ np.abs(data[2])
        limit([-weights @ G], -weights @ data[2] - size * 10 ** rng.uniform(-5, 0))
    if kind == "unbounded":
        status = "unbounded"
        extend(2, [1, -1 - 10 ** rng.uniform(-5, 0)])
        G[:, -2] = draw(len(G))
        G[:, -1] = -G[:, -2] - np.abs(draw(len(G)))
        limit(-np.eye(n + 2)[n:], [0, 0])
    return Model(matrix_model(P, A, G, data, slopes), np.zeros(k), x, status)


def atoms(rng, kind):
    """Strictly convex, and written with CVXPY's atoms and attributes, mostly on whole numbers."""
    n, k = rng.integers(2, 6), rng.integers(1, 4)
    M, B, C, aim = (rng.integers(-2, 3, shape) for shape in [(n, n), (n, k), (n, k), n])
    terms, limits, attribute = rng.choice(8, 3), rng.choice(6, 2), rng.integers(4)
    weights = rng.integers(1, 4, 3) * 10.0 ** rng.choice([0, 0, 0, 3], 3)
    theta = rng.integers(0, 3, k) + (rng.random() < 0.3) * rng.random(k)

    def build(unit):
        d, s, c = unit(n), unit(k), unit()
        attributes = [{}, {"nonneg": True}, {"nonpos": True}, {"bounds": [-d, 2 * d]}][attribute]
        raw, given = cp.Variable(n, name="x", **attributes), cp.Parameter(k, name="t", nonneg=True)
        x, t = cp.multiply(raw, 1 / d), cp.multiply(given, 1 / s)
        u, e = float(unit()), unit(2)  # u is the unit of the auxiliary variables
        costs = [
            cp.norm1(u * (x - B @ t)) / u,
            cp.sum(cp.pos(u * (M @ x - C @ t))) / u,
            cp.max(u * x) / u,
            cp.sum(cp.huber(u * (x - C @ t), u)) / u**2,
            cp.sum(cp.abs(u * cp.diff(x))) / u,
            cp.norm_inf(u * (M @ x - B @ t)) / u,
            cp.sum(cp.maximum(u * x, u * (C @ t))) / u + (B @ t) @ x,
            cp.quad_form(x - B @ t, 1.0 * M.T @ M + np.eye(n), assume_PSD=True),
        ]
        sign = -1 if attribute == 2 else 1
        rows = [
            lambda e: e * cp.sum(x) <= e * t[0],
            lambda e: e * cp.abs(x) <= e * (1 + t[-1]),
            lambda e: e * x[0] == e * sign * t[0] / 4,
            lambda e: e * cp.cumsum(x) >= -e * (1 + t[0]),
            lambda e: e * cp.norm1(x) <= e * (1 + cp.sum(t)),
            lambda e: e * sign * x[-1] <= e * t[-1],
        ]
        cost = cp.sum_squares(u * (x - aim)) / u**2 + weights @ cp.hstack([costs[i] for i in terms])
        constraints = [rows[i](scale) for i, scale in zip(limits, e, strict=True)]
        return cp.Problem(cp.Minimize(c * cost), constraints), d, s, c

    return Model(build, theta)


KINDS = dict.fromkeys(
    [
        "plain",
        "whole",
        "redundant",
        "penalty",
        "defined",
        "ill-conditioned",
        "infeasible",
        "unbounded",
    ],
    planted,
) | {"atoms": atoms}


# These models are small, so the limits are moved to send them along the large problems' routes too.
ROUTES = {
    "dense": [],
    "sparse": [(analysis, "DENSE_ENTRIES", 0)],
    "large-dense": [(dense, "GRAM_ENTRIES", 0)],
    "large-sparse": [
        (analysis, "DENSE_ENTRIES", 0),
        (working_set, "LONG_ROW", 3),
        (working_set, "HEAVY", 0),
        (working_set, "SPARE", 0),
    ],
}


def by_clarabel(problem, theta):
    problem.param_dict["t"].value = theta
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.var_dict["x"].value, problem.value


def trial(kind, seed):
    """The outcome of each solve."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    model = KINDS[kind](rng, kind)
    twin_problem = model.build(plain)[0]
    problem, d, s, c = model.build(odd_units(rng) if seed % 4 else plain)
    k, close = len(s), 1e-4 if kind == "ill-conditioned" else 1e-7

    # The well-scaled twin, at θ and just around it, shows every piece that meets there.
    ways = rng.standard_normal((12 * k, k)) * 10 ** rng.uniform(-1, 0, (12 * k, k))
    ways = np.where((model.theta == 0) & (kind == "atoms"), np.abs(ways), ways)
    moves = np.abs(model.theta + rng.integers(-1, 2, (2, k)))
    near = np.vstack([model.theta, moves, model.theta + STEP * ways])
    twin = ValueFuncLayer(twin_problem, 1)
    known = twin({"t": near[: None if model.status == "optimal" else 1]}, on_failure="nan")
    xs, values = known.primal["x"].numpy(), known.value.numpy()
    if model.x is None:
        x, value = by_clarabel(twin_problem, model.theta)
        agree = np.allclose(xs[0], x, atol=1e-3) and np.isclose(values[0], value, 1e-7, 1e-7)
        assert agree or twin_problem.status == cp.OPTIMAL_INACCURATE, seed
    expected = xs[0] if model.x is None else model.x

    layer = (SolMapLayer if seed % 3 else ValueFuncLayer)(problem, 1)
    for turn in [0, 1, 0, 2, 0, 0] if model.status == "optimal" else [0, 0]:
        t = torch.tensor(near[turn] * s, requires_grad=True)
        out = layer({"t": t}, ["same"], on_failure="nan")
        status, x = out.info[0].status, out.primal["x"] / torch.tensor(d)
        wanted = known.info[turn].status if turn else model.status
        if {status, wanted} & {"failed", "inaccurate"}:
            yield "given up"
        elif status != wanted:
            yield f"wrong: {status} for {wanted}"
        elif status != "optimal":
            yield "right"
        elif turn:  # away from the planted point, the optimum need not be unique
            twin_problem.var_dict["x"].project_and_assign(x.detach().numpy())
            twin_problem.param_dict["t"].value = near[turn]
            cost = twin_problem.objective.value
            yield "right" if np.isclose(cost, values[turn], 1e-7, 1e-7) else "wrong: value"
        elif not np.allclose(x.detach(), expected, close, close):
            yield "wrong: answer"
        elif hasattr(out, "value") and not np.isclose(out.value.item() / c, values[0], 1e-7, 1e-7):
            yield "wrong: value"
        else:
            slopes, step = (xs[3:] - xs[0]) / STEP, layer._engine.family.typical.problem.step / s
            yield judge_gradient(x, t, s, ways, slopes, twin, model, close, step)


def judge_gradient(x, t, s, ways, slopes, twin, model, close, step):
    """It must be the slope in some generic direction, which is then that of a whole piece."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = [torch.autograd.grad(entry, t, retain_graph=True)[0].numpy() * s for entry in x]
    if any("inexact" in str(warning.message) for warning in caught):
        return "given up"
    jacobian, tolerance = np.array(rows), 1e-1 if close > 1e-6 else 1e-4
    rng = np.random.default_rng(0)
    for count in (0, 40, 400):
        if count:  # a narrow piece, which most likely lies around the layer's own step
            ways = rng.standard_normal((count, len(s)))
            if count == 40:
                ways = step / np.abs(step).max() * np.sign(ways) * rng.uniform(0.9, 1, ways.shape)
            else:
                ways *= 10 ** rng.uniform(-2, 0, ways.shape)
            if model.x is None:
                ways = np.where(model.theta == 0, np.abs(ways), ways)
            ends = twin({"t": model.theta + STEP * ways}, on_failure="nan").primal["x"].numpy()
            slopes = (ends - twin({"t": model.theta}).primal["x"].numpy()) / STEP
        errors = np.abs(slopes - ways @ jacobian.T).max(axis=1)
        if model.x is not None:
            errors = np.fmin(
                errors,
                off_the_optima(twin._engine.family.typical.problem, model, ways, slopes, jacobian),
            )
        allowed = np.abs(ways).min(axis=1).clip(0.1) * (1 + np.abs(slopes).max(axis=1))
        if (errors <= tolerance * allowed).any():
            return "right"
    return "wrong: gradient" if np.isfinite(errors).any() else "right"


def off_the_optima(problem, model, ways, slopes, jacobian):
    """Beside the planted point the optimum need not be unique. Another one is feasible too, and
    differs from the twin's only where there is neither curvature nor cost."""
    moves = ways @ jacobian.T
    apqp, apart = problem.apqp, moves - slopes
    q, r = problem.split(apqp.offset + problem.push(model.theta))
    dq, dr = problem.split(problem.push(ways))
    if np.linalg.svd(apqp.P.toarray(), compute_uv=False)[-1] > 1e-12:
        return np.nan
    excess = (apqp.M @ moves.T).T - dr - (r - apqp.M @ model.x) / STEP
    excess[:, : apqp.p] = np.abs(excess[:, : apqp.p])
    costs = [np.abs(apqp.P @ apart.T).max(axis=0), np.abs(apart @ q), np.abs(np.vecdot(apart, dq))]
    return np.max([excess.max(axis=1), *costs], axis=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "route", "seed"),
    [
        pytest.param("defined", "large-dense", 2000054, id="dependent rows that all pull"),
        pytest.param("whole", "sparse", 1000060, id="a multiplier left by rounding"),
        pytest.param("atoms", "large-sparse", 3000078, id="a tie between multipliers"),
        pytest.param("atoms", "large-sparse", 3000100, id="a nonnegative parameter at zero"),
        pytest.param("atoms", "dense", 202, id="a row whose terms are all rounding"),
    ],
)
def test_a_rare_kink(kind, route, seed, monkeypatch):
    for change in ROUTES[route]:
        monkeypatch.setattr(*change)
    assert set(trial(kind, seed)) == {"right"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_wrong_is_called_optimal(kind, route, monkeypatch):
    for change in ROUTES[route]:
        monkeypatch.setattr(*change)
    seeds = [seed + 10**6 * list(ROUTES).index(route) for seed in SEEDS]
    outcomes = [(seed, outcome) for seed in seeds for outcome in trial(kind, seed)]
    tally = Counter(outcome for _, outcome in outcomes)
    print(kind, route, dict(tally), sorted({pair for pair in outcomes if pair[1] != "right"}))
    assert not [pair for pair in outcomes if pair[1].startswith("wrong")]
    assert tally["given up"] <= 0.005 * len(outcomes)
