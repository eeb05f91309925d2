"""Users' models, loaded by path as `models.py:function`."""

import cvxpy as cp
import numpy as np


def atoms(rng, batch):
    """Kinks in the cost and in a constraint, attributes, a matrix, a scalar, and Maximize."""
    X = cp.Variable((3, 2), name="X", nonneg=True)
    t = cp.Variable(name="t", bounds=[-1, 0.2])
    Y, r = cp.Parameter((3, 2), name="Y"), cp.Parameter(name="a/b:c")
    cost = cp.sum_squares(X - Y) + cp.norm1(X[:, 0] - Y[:, 1]) + cp.square(t) + r * t + 3 * r
    cost += cp.norm_inf(X[:, 1]) + cp.sum(cp.multiply(Y, X)) / 4
    rows = [cp.norm1(X[0] - 1) <= 0.5 + r / 10, cp.sum(X) >= t, cp.sum(X[2]) == 4 + r]
    problem = cp.Problem(cp.Maximize(-cost), rows)
    base = {"Y": rng.uniform(0, 2, (batch, 3, 2)), "a/b:c": rng.uniform(0, 1, batch)}
    return problem, base, {name: 1.05 * values for name, values in base.items()}


def symmetric(rng, batch):
    S, M = (
        cp.Variable((3, 3), name="S", symmetric=True),
        cp.Parameter((3, 3), name="M", symmetric=True),
    )
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(S - M)), [cp.trace(S) == 2 + M[0, 1], S >= -0.3]
    )
    half = rng.normal(size=(batch, 3, 3))
    values = half + half.swapaxes(1, 2)
    return problem, {"M": values}, {"M": 1.1 * values}


def _dispatch(base, perturbed, capacity=4.0):
    g, d, u = cp.Variable(2, name="g"), cp.Parameter(name="d"), cp.Parameter(name="u")
    cost = cp.square(g[0]) / 2 + cp.square(g[1])
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(g) == d, g >= 0, g[0] <= u, g[1] <= 10])
    limit = np.full(len(base), capacity)
    return problem, {"d": np.array(base), "u": limit}, {"d": np.array(perturbed), "u": limit}


def dispatch(rng, batch):
    return _dispatch([4.0, 8.0], [3.0, 9.0])


def infeasible(rng, batch):
    return _dispatch([4.0, 8.0], [3.0, 20.0])


def infeasible_base(rng, batch):
    return _dispatch([4.0, 20.0], [3.0, 9.0])


def no_capacity(rng, batch):
    return _dispatch([4.0, 8.0], [3.0, 9.0], capacity=0.0)


def unseeded(rng, batch):
    x, q = cp.Variable(3, name="x"), cp.Parameter(3, name="q")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.random.default_rng().random(3)) + q @ x))
    return problem, {"q": np.ones((batch, 3))}, {"q": 2 * np.ones((batch, 3))}


def not_affine(rng, batch):
    x, a = cp.Variable(name="x"), cp.Parameter(name="a")
    values = {"a": np.ones(batch)}
    return cp.Problem(cp.Minimize(cp.square(x)), [a * a * x >= 1]), values, values


def matrices(rng, batch, shared=()):
    """A parameter in every matrix and vector, inside and outside `quad_form`, and Maximize."""
    x = cp.Variable(4, name="x")
    shapes = {"A": (1, 4), "G": (3, 4), "F": (2, 4), "centre": (4,), "h": (3,)}
    p = {name: cp.Parameter(shape, name=name) for name, shape in shapes.items()}
    S, risk = cp.Parameter((4, 4), name="S", PSD=True), cp.Parameter(name="risk", nonneg=True)
    cost = cp.quad_form(x - p["centre"], S) + risk * cp.sum_squares(x)
    cost += cp.sum_squares(p["F"] @ x - 1) + p["centre"] @ x
    rows = [p["A"] @ x == risk / 10, p["G"] @ x <= p["h"], x <= 1e20, cp.sum(x) <= 1]
    roots = rng.normal(size=(batch, 4, 4))
    base = {name: rng.normal(size=(batch, *shape)) for name, shape in shapes.items()}
    base |= {"S": roots @ roots.swapaxes(1, 2), "risk": rng.uniform(0.5, 1, batch)}
    base |= {"h": rng.uniform(0.2, 0.4, (batch, 3)), "centre": 3 * base["centre"]}
    base |= {name: base[name][0] for name in shared}
    moved = {name: np.asarray(1.05 * values) for name, values in base.items()}
    return cp.Problem(cp.Maximize(-cost), rows), base, moved


def learned(rng, batch):
    return matrices(rng, batch, shared=("S", "G", "h", "risk"))
