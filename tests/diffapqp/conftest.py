import cvxpy as cp
import numpy as np
import pytest
import torch

from diffapqp.auto import analysis, solver


@pytest.fixture(params=["dense", "sparse"])
def route(request, monkeypatch):
    """Small models take the dense route, so a limit is moved to send them along the sparse ones."""
    if request.param == "sparse":
        monkeypatch.setattr(analysis, "DENSE_ENTRIES", 0)
        monkeypatch.setattr(solver, "PROCESS_SECONDS", 1.0)  # starting one takes a second
    return request.param


@pytest.fixture(scope="session")
def two_units():
    """Builds: minimise ½g₁² + g₂² with g₁ + g₂ = d, 0 ≤ g₁ ≤ u and 0 ≤ g₂ ≤ 10."""

    def build(extra=lambda g, d, u: [], row=1.0, cost=1.0, maximise=False):
        g, d, u = cp.Variable(2, name="g"), cp.Parameter(name="d"), cp.Parameter(name="u")
        total = cost * (0.5 * cp.square(g[0]) + cp.square(g[1]))
        constraints = [g[0] + g[1] == d, row * g[0] <= row * u, g >= 0, g[1] <= 10, *extra(g, d, u)]
        return cp.Problem(cp.Maximize(-total) if maximise else cp.Minimize(total), constraints)

    return build


@pytest.fixture(scope="session")
def leaves():
    def build(dtype=torch.float64, **values):
        return {
            name: torch.tensor(np.array(value), dtype=dtype, requires_grad=True)
            for name, value in values.items()
        }

    return build


@pytest.fixture(scope="session")
def random_qp():
    """Builds a strictly convex QP with parameters q, b and h, and a feasible batch for it."""

    def build(n=8, m=12, p=3, batch=3, seed=0):
        rng = np.random.default_rng(seed)
        root, A, G = (rng.standard_normal((rows, n)) for rows in (n, p, m))
        x = cp.Variable(n, name="x")
        q, b, h = (
            cp.Parameter(size, name=name) for name, size in zip("qbh", (n, p, m), strict=True)
        )
        cost = 0.5 * cp.quad_form(x, root.T @ root / n + np.eye(n), assume_PSD=True) + q @ x
        inside = rng.standard_normal((batch, n))
        values = {
            "q": 3 * rng.standard_normal((batch, n)),
            "b": inside @ A.T,
            "h": inside @ G.T + rng.uniform(0.5, 1, (batch, m)),
        }
        return cp.Problem(cp.Minimize(cost), [A @ x == b, G @ x <= h]), values

    return build
