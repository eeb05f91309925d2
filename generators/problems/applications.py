"""Small problems that decision-focused learning and control solve in large batches.

Each is a function of a random generator, and returns a `Family`: the problem, and how to draw its
parameters. Where they can be, sums of squares are of whole variables, so a QP solver receives them
with no auxiliary variable, and a conic solver as one cone for each variable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from generators.instance import Instance

# The timed batch is the base batch with every value moved by this share, as a forecast moves
# between two epochs of training.
MOVE = 0.05

ASSETS, FACTORS = 50, 5
RISK_AVERSION = 0.1  # Returns are in percent a month.
LARGEST_HOLDING = 0.1

MASSES, STEPS, STEP_SECONDS = 6, 10, 0.5
ACTUATORS = ((0, 1), (2, 4), (3, 5))  # Each pulls two masses toward each other.
LARGEST_FORCE, LARGEST_DISPLACEMENT = 0.5, 4.0

HOURS = 24
POWER_MW, CAPACITY_MWH = 1.0, 4.0
EFFICIENCY = 0.95  # Each way.
WEAR = 4.0  # $/MW²h
RESERVE = 0.5  # $/MWh²h, for each hour's distance from half full.

SIDE = 5
PATH_REGULARIZATION = 1.0

OBSTACLES, SAFE_DISTANCE, LARGEST_SPEED = 20, 1.0, 1.0
BARRIER_RATE = 0.5  # The share of the barrier that may be lost in a second.

UNITS, LEARNED_ROWS = 50, 50
RIDGE = 0.1


@dataclass(frozen=True)
class Family:
    """A problem, and a way to draw one sample's data, which is usually its one parameter."""

    problem: cp.Problem
    draw: Callable[[np.random.Generator], np.ndarray]
    # From a batch of that data, and the weights by name, to the parameters by name.
    parameters: Callable[..., dict[str, np.ndarray]] | None = None
    # What the whole batch shares.
    weights: dict[str, np.ndarray] = field(default_factory=dict)


def application_instance(name: str, batch: int, seed: int) -> Instance:
    # A stream for the model and one for each sample, so that no sample depends on the batch.
    rng, *streams = np.random.default_rng(seed).spawn(1 + batch)
    family = _FAMILIES[name](rng)
    base = np.stack([family.draw(stream) for stream in streams])
    moved = np.stack([_moved(data, stream) for data, stream in zip(base, streams, strict=True)])
    if family.parameters is None:
        (parameter,) = family.problem.param_dict
        return Instance(family.problem, {parameter: base}, {parameter: moved})
    weights = {name: _moved(values, rng) for name, values in family.weights.items()}
    return Instance(
        family.problem,
        family.parameters(base, **family.weights),
        family.parameters(moved, **weights),
    )


def _moved(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # Noise beyond four deviations is cut off, so that a family can promise feasible samples.
    return values * (1 + MOVE * np.clip(rng.standard_normal(values.shape), -4, 4))


def portfolio(rng: np.random.Generator) -> Family:
    """Long-only mean-variance weights for predicted returns, under a factor model of risk."""
    exposure, specific = _market(rng)
    covariance = exposure @ exposure.T + np.diag(specific)
    usual = 0.2 * exposure[:, 0]

    weight, returns = cp.Variable(ASSETS, name="weight"), cp.Parameter(ASSETS, name="returns")
    risk = cp.quad_form(weight, cp.psd_wrap(covariance))
    problem = cp.Problem(
        cp.Minimize(RISK_AVERSION * risk - returns @ weight),
        [cp.sum(weight) == 1, weight >= 0, weight <= LARGEST_HOLDING],
    )
    return Family(problem, lambda rng: usual + 0.5 * rng.standard_normal(ASSETS))


def portfolio_covariance(rng: np.random.Generator) -> Family:
    """The same choice, where each sample also has its own predicted exposures to the factors."""
    usual, specific = _market(rng)
    weight, returns = cp.Variable(ASSETS, name="weight"), cp.Parameter(ASSETS, name="returns")
    exposure = cp.Parameter((ASSETS, FACTORS), name="exposure")
    risk = cp.sum_squares(exposure.T @ weight) + cp.quad_form(weight, sp.diags_array(specific))
    problem = cp.Problem(
        cp.Minimize(RISK_AVERSION * risk - returns @ weight),
        [cp.sum(weight) == 1, weight >= 0, weight <= LARGEST_HOLDING],
    )
    mean = np.column_stack([0.2 * usual[:, 0], usual])
    return Family(
        problem,
        lambda rng: mean + 0.5 * rng.standard_normal(mean.shape),
        lambda data: {"returns": data[..., 0].copy(), "exposure": data[..., 1:].copy()},
    )


def _market(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's exposures to the factors, and the variance that is its own."""
    exposure = 1.5 * rng.standard_normal((ASSETS, FACTORS))
    exposure[:, 0] += 4  # The market, which moves every asset.
    return exposure, rng.uniform(4, 10, ASSETS) ** 2


def mpc(rng: np.random.Generator) -> Family:
    """Bring a row of masses on springs to rest, with the states as variables."""
    A, B = _masses()
    start = cp.Parameter(len(A), name="start")
    state = cp.Variable((STEPS, len(A)), name="state")
    force = cp.Variable((STEPS, len(ACTUATORS)), name="force")
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(state) + cp.sum_squares(force)),
        [
            state[0] == A @ start + B @ force[0],
            state[1:] == state[:-1] @ A.T + force[1:] @ B.T,
            *_within(force, LARGEST_FORCE),
            *_within(state[:, :MASSES], LARGEST_DISPLACEMENT),
        ],
    )
    return Family(problem, _starts(_responses(A, B)[0]))


def condensed_mpc(rng: np.random.Generator) -> Family:
    """The same control problem with the states eliminated: only the forces are variables."""
    free, forced = _responses(*_masses())
    start = cp.Parameter(free.shape[1], name="start")
    force = cp.Variable(forced.shape[1], name="force")
    curvature = forced.T @ forced + np.eye(force.size)
    # The cost of the unforced motion is left out: no force changes it.
    cost = cp.quad_form(force, cp.psd_wrap(curvature)) + (2 * forced.T @ free @ start) @ force
    displacement = _displacements(free) @ start + _displacements(forced) @ force
    problem = cp.Problem(
        cp.Minimize(cost),
        [*_within(force, LARGEST_FORCE), *_within(displacement, LARGEST_DISPLACEMENT)],
    )
    return Family(problem, _starts(free))


def _masses() -> tuple[np.ndarray, np.ndarray]:
    """A and B of x' = Ax + Bu for unit masses between two walls. x is displacements and speeds."""
    n = 2 * MASSES
    rates = np.zeros((n + len(ACTUATORS),) * 2)
    rates[:MASSES, MASSES:n] = np.eye(MASSES)
    rates[MASSES:n, :MASSES] = np.eye(MASSES, k=1) + np.eye(MASSES, k=-1) - 2 * np.eye(MASSES)
    for column, (left, right) in enumerate(ACTUATORS, start=n):
        rates[[MASSES + left, MASSES + right], column] = 1, -1
    step = scipy.linalg.expm(STEP_SECONDS * rates)
    return step[:n, :n], step[:n, n:]


def _responses(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that give all steps' states from the start, and from all steps' forces."""
    powers = [np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]
    forced = sum(np.kron(np.eye(STEPS, k=-k), powers[k] @ B) for k in range(STEPS))
    return np.vstack(powers[1:]), np.asarray(forced)


def _displacements(response: np.ndarray) -> np.ndarray:
    return response[np.arange(len(response)) % (2 * MASSES) < MASSES]


def _starts(free: np.ndarray) -> Callable[[np.random.Generator], np.ndarray]:
    drift = _displacements(free)

    def draw(rng: np.random.Generator) -> np.ndarray:
        # Shrunk until the masses stay in bounds with zero force, even after the largest move.
        start = rng.standard_normal(free.shape[1])
        reach = np.abs(drift @ start) + 4 * MOVE * np.abs(drift) @ np.abs(start)
        return start * np.minimum(1, LARGEST_DISPLACEMENT / reach.max())

    return draw


def battery(rng: np.random.Generator) -> Family:
    """Trade a battery through a day of predicted prices, starting and ending half full."""
    price = cp.Parameter(HOURS, name="price")
    charge, discharge = cp.Variable(HOURS, name="charge"), cp.Variable(HOURS, name="discharge")
    surplus = cp.Variable(HOURS, name="surplus")  # The energy above half full.
    stored = EFFICIENCY * charge - discharge / EFFICIENCY
    wear = WEAR * (cp.sum_squares(charge) + cp.sum_squares(discharge))
    problem = cp.Problem(
        cp.Minimize(price @ (charge - discharge) + wear + RESERVE * cp.sum_squares(surplus)),
        [
            surplus == cp.hstack([0, surplus[:-1]]) + stored,
            surplus[-1] == 0,
            *_within(surplus[:-1], CAPACITY_MWH / 2),
            *[limit for x in (charge, discharge) for limit in (x >= 0, x <= POWER_MW)],
        ],
    )
    hour = np.arange(HOURS)
    morning, evening = (np.exp(-0.5 * ((hour - peak) / 2) ** 2) for peak in (8, 19))

    def draw(rng: np.random.Generator) -> np.ndarray:
        day = np.array([35, 20, 40]) * rng.lognormal(0, 0.3, 3)
        return (day[0] + day[1] * morning + day[2] * evening) * rng.lognormal(0, 0.1, HOURS)

    return Family(problem, draw)


def shortest_path(rng: np.random.Generator) -> Family:
    """Send one unit across a square grid, east and south, at predicted costs.

    The squared term spreads the flow over nearly shortest paths. Without it the flow would sit on
    one path, and its gradient by the costs would be zero.
    """
    step, same = sp.eye_array(SIDE, SIDE - 1) - sp.eye_array(SIDE, SIDE - 1, k=-1), np.eye(SIDE)
    leaving = sp.hstack([sp.kron(same, step), sp.kron(step, same)], format="csr")
    edges = leaving.shape[1]
    flow, cost = cp.Variable(edges, name="flow"), cp.Parameter(edges, name="cost")
    # The last corner's balance follows from the others', and a dependent row upsets some solvers.
    supply = np.eye(SIDE**2 - 1)[0]
    problem = cp.Problem(
        cp.Minimize(cost @ flow + PATH_REGULARIZATION / 2 * cp.sum_squares(flow)),
        [leaving[:-1] @ flow == supply, flow >= 0],
    )
    return Family(problem, lambda rng: rng.lognormal(0, 0.5, edges))


def safety_filter(rng: np.random.Generator) -> Family:
    """The velocity nearest to a policy's that keeps a drone clear of the obstacles around it.

    An obstacle at the offset d has the control barrier function b = |d|² - SAFE_DISTANCE², and the
    row 2 d·velocity ≤ BARRIER_RATE b. Standing still is always safe.
    """
    velocity, wanted = cp.Variable(3, name="velocity"), cp.Parameter(3, name="wanted")
    G, h = cp.Parameter((OBSTACLES, 3), name="G"), cp.Parameter(OBSTACLES, name="h")
    problem = cp.Problem(
        # The squared distance from the wanted velocity, less a constant.
        cp.Minimize(cp.sum_squares(velocity) - 2 * wanted @ velocity),
        [G @ velocity <= h, *_within(velocity, LARGEST_SPEED)],
    )

    def draw(rng: np.random.Generator) -> np.ndarray:
        offsets = rng.standard_normal((OBSTACLES, 3))
        distances = SAFE_DISTANCE * rng.uniform(1.3, 4, OBSTACLES)
        offsets *= (distances / np.linalg.norm(offsets, axis=1))[:, None]
        return np.vstack([LARGEST_SPEED * rng.standard_normal(3), offsets])

    def parameters(data: np.ndarray) -> dict[str, np.ndarray]:
        barriers = (data[:, 1:] ** 2).sum(axis=2) - SAFE_DISTANCE**2
        return {"wanted": data[:, 0].copy(), "G": 2 * data[:, 1:], "h": BARRIER_RATE * barriers}

    return Family(problem, draw, parameters)


def learned_constraints(rng: np.random.Generator) -> Family:
    """An OptNet layer: P, G and h are weights that the batch shares, and q is a sample's input."""
    x, q = cp.Variable(UNITS, name="x"), cp.Parameter(UNITS, name="q")
    P = cp.Parameter((UNITS, UNITS), name="P", PSD=True)
    G, h = cp.Parameter((LEARNED_ROWS, UNITS), name="G"), cp.Parameter(LEARNED_ROWS, name="h")
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h])
    weights = {
        "root": rng.standard_normal(P.shape) / np.sqrt(UNITS),
        "G": rng.standard_normal(G.shape) / np.sqrt(UNITS),
        "h": rng.uniform(0.5, 1.5, h.shape),  # Positive, so that x = 0 is feasible.
    }

    def parameters(data: np.ndarray, root: np.ndarray, **rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"q": data, "P": root @ root.T + RIDGE * np.eye(UNITS), **rows}

    return Family(problem, lambda rng: rng.standard_normal(UNITS), parameters, weights)


def _within(x: cp.Expression, limit: float) -> list[cp.Constraint]:
    return [x >= -limit, x <= limit]


_FAMILIES = {
    "portfolio": portfolio,
    "mpc": mpc,
    "mpc-condensed": condensed_mpc,
    "battery": battery,
    "shortest-path": shortest_path,
    "portfolio-covariance": portfolio_covariance,
    "safety-filter": safety_filter,
    "learned-constraints": learned_constraints,
}
