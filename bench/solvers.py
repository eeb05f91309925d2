"""The solvers that methods can call, with the options that the paper gives them.

To add one, give it a line in `SOLVERS`. Rows carry its label, so the reports need no change.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import generators
from bench.sources import version

# Cold start, warm start, update of a kept workspace, and warm start with update.
MODES = ("cs", "ws", "up", "wu")


@dataclass(frozen=True)
class Solver:
    label: str
    # The distribution that provides it, and the extra that installs that if it is optional.
    package: str | None = None
    extra: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    # Laid over `options` on the random problems.
    tighter_options: dict[str, Any] = field(default_factory=dict)
    # The option that limits its threads, if it would otherwise take every core.
    threads_option: str | None = None
    # Its modes in our layer, or none if the layer cannot call it.
    modes: tuple[str, ...] = MODES
    in_paper: bool = False
    in_cvxpylayers: bool = False


_GAPS = {"tol_gap_abs": 1e-8, "tol_gap_rel": 1e-8}
SOLVERS = {
    "auto": Solver("auto"),
    "osqp": Solver(
        "OSQP",
        "osqp",
        options={"eps_abs": 1e-4, "eps_rel": 1e-4, "max_iter": 10_000},
        tighter_options={"eps_abs": 1e-5, "eps_rel": 1e-5},
        in_paper=True,
    ),
    "scs": Solver(
        "SCS",
        "scs",
        # The look-back is SCS's default. Left unstated, diffcp and CVXPY may quietly solve twice.
        options={
            "eps_abs": 1e-5,
            "eps_rel": 1e-5,
            "max_iters": 100_000,
            "acceleration_lookback": 10,
        },
        tighter_options={"eps_abs": 1e-6, "eps_rel": 1e-6},
        in_paper=True,
        in_cvxpylayers=True,
    ),
    "qpalm": Solver(
        "QPALM",
        "qpalm",
        options={"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10_000},
        in_paper=True,
    ),
    "clarabel": Solver(
        "Clarabel",
        "clarabel",
        options={**_GAPS, "max_iter": 10_000},
        threads_option="max_threads",
        modes=("cs", "wu"),
        in_paper=True,
        in_cvxpylayers=True,
    ),
    "gurobi": Solver(
        "Gurobi",
        "gurobipy",
        extra="gurobi",
        options={"Threads": 1, "OptimalityTol": 1e-8, "FeasibilityTol": 1e-8, "BarConvTol": 1e-8},
        modes=("cs", "wu"),
        in_paper=True,
    ),
    "moreau": Solver(
        "Moreau",
        "moreau",
        extra="peers",
        # It is an interior-point solver, so it gets the settings that the paper gives Clarabel.
        options={"ipm_settings": _GAPS, "max_iter": 10_000},
        modes=(),
        in_cvxpylayers=True,
    ),
}
PAPER_SOLVERS = tuple(name for name, solver in SOLVERS.items() if solver.in_paper)
PEER_SOLVERS = tuple(name for name, solver in SOLVERS.items() if solver.in_cvxpylayers)
LAYER_LABELS = {name: solver.label for name, solver in SOLVERS.items() if solver.modes}


def solver_named(name: str) -> Solver:
    """Any other name is taken for a solver of CVXPY's, with its own defaults."""
    return SOLVERS.get(name) or Solver(name.upper())


def solver_args(name: str, problem: str) -> dict[str, Any]:
    """The options that every method gives the solver on `problem`."""
    solver = solver_named(name)
    tighter = solver.tighter_options if problem in generators.RANDOM_PROBLEMS else {}
    return deepcopy(solver.options | tighter)


def thread_limit(name: str, threads: int) -> dict[str, Any]:
    option = solver_named(name).threads_option
    return {option: threads} if option else {}


def missing_extra(name: str) -> str | None:
    """Why an optional solver cannot run here."""
    solver = solver_named(name)
    if solver.extra and version(solver.package) is None:
        return f"{solver.package} is not installed: it comes with the '{solver.extra}' extra"
    return None
