"""Seeded degenerate models: flows, transport, identical units, storage and long horizons.

One batch mixes scales from 1e-9 to 1e9, in float64 or float32, and some models have their origin
far away. Every model is homogeneous, so Clarabel's optimum of an ordinary twin gives each answer.
The long run in `test_properties.py` works here too.
"""

import os
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch

from diffapqp import SolMapLayer
from diffapqp.auto import analysis

SEEDS = range(*map(int, os.environ.get("DIFFAPQP_SEEDS", "0:3").split(":")))
BATCH = 8


class Model(NamedTuple):
    """Minimise ½xᵀdiag(curvature)x + cᵀx with Ax = b and Gx ≤ h. `draw` gives c, b and h."""

    curvature: np.ndarray
    A: np.ndarray
    G: np.ndarray
    draw: object


def box(n):
    return np.vstack([-np.eye(n), np.eye(n)])


def flow(rng):
    """Every node has its balance, so one row is redundant, and whole numbers make ties."""
    side = rng.integers(2, 5)
    step, same = np.eye(side, side - 1) - np.eye(side, side - 1, -1), np.eye(side)
    A = np.hstack([np.kron(same, step), np.kron(step, same)])
    n, ends = A.shape[1], np.eye(side**2)[0] - np.eye(side**2)[-1]

    def draw():
        h = np.append(np.zeros(n), rng.integers(1, 4, n))
        return rng.integers(1, 4, n), ends * rng.integers(0, 5), h

    return Model(np.full(n, rng.choice([0, 1.0])), A, box(n), draw)


def transport(rng):
    """Between two softmaxes, as equalities or as limits, and sometimes with too little supply."""
    m, n = rng.integers(2, 7, 2)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), -np.kron(np.ones(m), np.eye(n))])
    equal, spread = rng.random() < 0.6, rng.choice([0, 1, 4])

    def draw():
        a, b = (np.exp(spread * rng.standard_normal(k)) for k in (m, n))
        r = np.append(a / a.sum() * rng.choice([1, 1, 1, 0.99]), -b / b.sum())
        return (
            rng.random(m * n),
            r[: equal * len(r)],
            np.append(np.zeros(m * n), r[equal * len(r) :]),
        )

    A, G = np.split(sums, [equal * len(sums)])
    return Model(np.full(m * n, rng.choice([0, 1.0])), A, np.vstack([-np.eye(m * n), G]), draw)


def identical_units(rng):
    """Demand is often exactly what some units, or all of them, can give."""
    n = rng.integers(2, 12)
    costs = np.sort(rng.integers(1, 4, n))

    def draw():
        return costs, [rng.integers(0, n + 2)], np.repeat([0, 1], n)

    return Model(np.full(n, rng.choice([0, 0.01, 1])), np.ones((1, n)), box(n), draw)


def storage(rng):
    """Charge, discharge and a leaking state, which may have to end out of reach."""
    hours, keeps, gain = rng.choice([4, 12, 48]), rng.choice([0.5, 0.99, 1]), rng.choice([0.9, 1])
    eye = np.eye(hours)
    A = np.hstack([-gain * eye, eye / gain, eye - keeps * np.eye(hours, k=-1)])

    def draw():
        price, size = rng.integers(1, 5, hours), rng.integers(1, 4)
        lowest = np.append(np.zeros(3 * hours - 1), rng.choice([0, 0, 1, 5]))
        h = np.concatenate([-lowest, np.ones(2 * hours), np.full(hours, size)])
        return np.concatenate([price, -price, 0 * price]), eye[0] * rng.integers(0, 2), h

    wear = rng.choice([0, 0.1])
    return Model(np.repeat([wear, wear, rng.choice([0, wear])], hours), A, box(3 * hours), draw)


def long_horizon(rng):
    """A state that is steered to zero, and then decays through every order of magnitude."""
    steps, keeps = rng.choice([30, 100]), rng.choice([0.1, 0.9, 1])
    A = np.hstack([np.eye(steps) - keeps * np.eye(steps, k=-1), -np.eye(steps)])

    def draw():
        start = np.eye(steps)[0] * rng.choice([0.1, 1, 3])
        return np.zeros(2 * steps), start, np.tile(np.repeat([2.5, 0.25], steps), 2)

    return Model(np.ones(2 * steps), A, box(2 * steps), draw)


def by_clarabel(model, c, b, h):
    x = cp.Variable(len(c))
    rows = [model.G @ x <= h, *([model.A @ x == b] if len(b) else [])]
    problem = cp.Problem(cp.Minimize(model.curvature / 2 @ cp.square(x) + c @ x), rows)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def trial(kind, seed):
    """The outcome of each solve."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    model = kind(rng)
    x, n, p = cp.Variable(len(model.curvature), name="x"), len(model.curvature), len(model.A)
    t = cp.Parameter(n + p + len(model.G), name="t")
    rows = [model.G @ x <= t[n + p :], *([model.A @ x == t[n : n + p]] if p else [])]
    cost = t[:n] @ x + (model.curvature / 2 @ cp.square(x) if model.curvature.any() else 0)
    layer = SolMapLayer(cp.Problem(cp.Minimize(cost), rows), 1)

    twins = [[np.array(part, float) for part in model.draw()] for _ in range(BATCH)]
    dtype, distance = [(torch.float32, 0), (torch.float64, 0), (torch.float64, 1e6)][seed % 3]
    origin = np.round(distance * rng.random(n))
    shift = np.concatenate([-model.curvature * origin, model.A @ origin, model.G @ origin])
    scales = 10.0 ** rng.integers(-9, 10, (BATCH, 1))
    theta = torch.tensor(
        scales * (np.array([np.concatenate(d) for d in twins]) + shift), dtype=dtype
    )
    cold = layer({"t": theta}, range(BATCH), on_failure="nan")
    warm = layer({"t": theta}, np.roll(range(BATCH), 1), on_failure="nan")  # from a neighbour
    alone = layer({"t": theta[-1]}, on_failure="nan")
    assert alone.info[0].status == cold.info[-1].status
    np.testing.assert_array_equal(alone.primal["x"], cold.primal["x"][-1])

    close = 2e-5 if dtype == torch.float32 or distance else 1e-7
    for i, (c, b, h) in enumerate(twins):
        best = by_clarabel(model, c, b, h)
        for out in (cold, warm):
            status, z = out.info[i].status, out.primal["x"][i].double().numpy() / scales[i] - origin
            missed = np.append(np.abs(model.A @ z - b), model.G @ z - h).max()
            if status in ("failed", "inaccurate"):
                yield "given up"
            elif status != ("optimal" if best < np.inf else "infeasible"):
                yield f"wrong: {status}"
            elif status == "optimal" and missed > close:
                yield "wrong: not feasible"
            elif abs(model.curvature / 2 @ z**2 + c @ z - best) > 10 * close * (1 + abs(best)):
                yield "wrong: not optimal"
            else:
                yield "right"


KINDS = [flow, transport, identical_units, storage, long_horizon]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("route", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_wrong_is_called_optimal(kind, route, monkeypatch):
    if route == "sparse":
        monkeypatch.setattr(analysis, "DENSE_ENTRIES", 0)
    seeds = [seed + 3 * 10**6 * (route == "sparse") for seed in SEEDS]
    outcomes = [(seed, outcome) for seed in seeds for outcome in trial(kind, seed)]
    tally = Counter(outcome for _, outcome in outcomes)
    print(kind.__name__, route, dict(tally), sorted({o for o in outcomes if o[1] != "right"}))
    assert not [pair for pair in outcomes if pair[1].startswith("wrong")]
    assert tally["given up"] <= 0.001 * len(outcomes)
