"""Each route of solver="auto" against Clarabel, on seeded problems with planted solutions."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from diffapqp.apqp import APQP, Solution, Vectors
from diffapqp.auto.reduction import reduce
from diffapqp.matrices import narrow
from diffapqp.solvers import backend_class

KINDS = [
    "nearly-active",
    "ill-conditioned",
    "plain",
    "degenerate",
    "rank-deficient",
    "badly-scaled",
    "linear",
    "defined",
    "many-rows",
]


def planted(kind, seed):
    """An APQP, data whose unique solution is x, and a direction that keeps the active set."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, p, m = (30, 3, 400) if kind == "many-rows" else (14, 4, 12)
    root = rng.standard_normal(({"rank-deficient": 6, "linear": 0}.get(kind, n + 2), n))
    A = rng.standard_normal((p, n))
    G = np.vstack([rng.standard_normal((m, n)), np.diag(rng.choice([-1.0, 1.0], n))])
    active = rng.choice(len(G), n - p if kind == "linear" else 6, replace=False)
    if kind == "degenerate":
        A = np.vstack([A, A[0] - 2 * A[1], 3 * A[2]])
        extra = [G[active[0]] + G[active[1]], 2 * G[active[2]], -G[active[3]], np.zeros(n)]
        active, G = np.r_[active, len(G) + np.arange(4)], np.vstack([G, *extra])
    if kind == "defined":  # two cost-free variables with one equality each, and a free block of two
        root, G = np.pad(root, ((0, 0), (0, 4))), np.pad(G, ((0, 0), (0, 4)))
        G[:m, n:] = rng.standard_normal((m, 4))
        defining = np.triu(rng.uniform(1, 2, (4, 4))) + np.diag([0, 0, 0.5], -1)
        defining[0, 1] = 0
        A = np.block([[A, np.zeros((p, 4))], [rng.standard_normal((4, n)), defining]])
    if kind == "ill-conditioned":
        root *= 10 ** rng.uniform(-4, 0, (len(root), 1))
    P = root.T @ root
    slack, lam = rng.uniform(0.1, 2, len(G)), np.zeros(len(G))
    slack[active], lam[active] = 0, rng.uniform(0.5, 2, len(active))
    if kind == "nearly-active":
        slack, lam = (part * 10 ** rng.uniform(-7, 0, len(G)) for part in (slack, lam))
    x, dx = rng.standard_normal((2, len(P)))
    (nu, dnu), dlam = rng.standard_normal((2, len(A))), lam * rng.standard_normal(len(G))
    if kind == "defined":
        nu[p:], dnu[p:] = (np.linalg.solve(defining.T, -G[:, n:].T @ y) for y in (lam, dlam))
    if kind == "badly-scaled":
        columns, a, g = (10 ** rng.uniform(-3, 3, size) for size in (n, len(A), len(G)))
        cost = 10 ** rng.uniform(-6, 6)
        P, A, G = (
            cost * np.outer(columns, columns) * P,
            a[:, None] * A * columns,
            g[:, None] * G * columns,
        )
        x, dx, slack = x / columns, dx / columns, slack * g
        nu, dnu, lam, dlam = cost * nu / a, cost * dnu / a, cost * lam / g, cost * dlam / g
    data, step = (
        Vectors(-(P @ z + A.T @ v + G.T @ w), A @ z, G @ z + s)
        for z, v, w, s in ((x, nu, lam, slack), (dx, dnu, dlam, 0))
    )
    size = len(P) + len(A) + len(G) + 1
    slope = sp.eye_array(size, n, format="csr")  # the first n variables have a cost
    return APQP(narrow(P), narrow(A), narrow(G), slope, np.zeros(size)), data, x, step, dx


def solve(reduction, data, start=None, name="auto"):
    return backend_class(name)(reduction.apqp, name, {}, reduction).solve(data, start)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_cold_warm_and_misled_starts_are_exact(kind, dense):
    routes = Counter()
    for seed in range(10):
        apqp, data, x, step, dx = planted(kind, seed)
        reduction, rng = reduce(apqp, dense), np.random.default_rng(seed)
        assert dense or kind != "defined" or reduction.T.shape == (18, 14)
        general = solve(reduction, data, name="clarabel")
        elsewhere = data._replace(q=data.q * rng.uniform(-1, 3), h=data.h + np.abs(data.h))
        cold = solve(reduction, data)
        for start in (None, cold.restart, solve(reduction, elsewhere).restart):
            answer = solve(reduction, data, start)
            routes[answer.route] += 1
            assert answer.status == "optimal"
            assert answer.check.residual <= 1e-7
            assert_allclose(answer.x, x, rtol=1e-6)
            if general.status == "optimal" and kind != "badly-scaled":
                assert_allclose(answer.check.value, apqp.check(data, general).value, rtol=1e-6)
            weights = rng.standard_normal(len(x)) / np.abs(x)
            gradient = reduction.adjoint(answer.active, Vectors(weights, 0 * data.b, 0 * data.h))
            slope = np.concatenate(gradient) @ np.concatenate(step)
            assert abs(slope - weights @ dx) <= 1e-6 * np.abs(weights) @ np.abs(dx)
    assert not routes["fallback"]
    assert ("working-set" in routes) != dense


@pytest.mark.parametrize("dense", [True, False])
def test_infeasible_and_unbounded_samples_are_named_even_when_warm(dense):
    for seed in range(5):
        apqp, data, *_ = planted("degenerate", seed)
        reduction = reduce(apqp, dense)
        start = solve(reduction, data).restart
        for part, row in (("b", -1), ("b", -2), ("h", -1), ("h", -2)):
            broken = getattr(data, part).copy()
            broken[row] -= 0.01
            assert solve(reduction, data._replace(**{part: broken}), start).status == "infeasible"
    matrices = map(narrow, (np.zeros((2, 2)), np.zeros((0, 2)), -np.eye(2)))
    cone = APQP(*matrices, sp.eye_array(5, 2, format="csr"), np.zeros(5))
    reduction, data = reduce(cone, dense), Vectors(np.ones(2), np.zeros(0), np.zeros(2))
    start = solve(reduction, data).restart
    assert solve(reduction, data._replace(q=np.array([1, -1e-3])), start).status == "unbounded"


def test_the_check_sees_each_kind_of_fault():
    apqp, data, *_ = planted("plain", 0)
    good = solve(reduce(apqp), data)
    held, loose = good.lam.argmax(), good.check.slack.argmax()

    def residual(part, index, change):
        moved = getattr(data, part).copy()
        moved[index] += change
        return apqp.check(data._replace(**{part: moved}), good).residual

    assert min(residual("q", 0, 1e-3), residual("b", 0, 1e-4)) > 1e-6
    assert min(residual("h", held, -1e-4), residual("h", held, 1e-2)) > 1e-6
    assert residual("h", loose, 1.0) < 1e-12
    lam = good.lam - 1e-3 * (np.arange(len(good.lam)) == loose)
    stationary = data._replace(q=data.q - apqp.G.T @ (lam - good.lam))
    assert apqp.check(stationary, Solution("optimal", good.x, good.nu, lam)).residual > 1e-6
