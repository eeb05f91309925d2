"""The interface that `auto` and the named solvers share: a batch in, and its solutions out."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np


class Status(IntEnum):
    """Only the first two come with an answer."""

    OPTIMAL = 0
    INACCURATE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    ITERATION_LIMIT = 4
    FAILED = 5


class Settings(NamedTuple):
    """What a solver is built from."""

    name: str
    options: dict[str, Any]
    update: bool  # whether a workspace serves more than one sample
    one_piece: bool  # whether, at a kink, the multipliers should be those of one piece


class Batch(NamedTuple):
    theta: np.ndarray  # a row for each sample
    rounding: np.ndarray  # of each entry of θ, relative to its size
    phi: np.ndarray  # the parameters in the matrices: a row for each sample, or one for all

    def phi_of(self, sample: int) -> np.ndarray:
        return self.phi[sample % len(self.phi)]


class Starts(NamedTuple):
    """Each sample's row of an earlier `Solved.restart`, and whether it has one."""

    rows: np.ndarray
    known: np.ndarray


# Solves K(x, y) = (u, v), with the KKT matrix K of a sample's active rows. It takes the number of a
# sample for each right-hand side, and the right-hand sides, in which v may be left out if it is 0.
# It returns the solutions, and a complaint by the place of each one that is inexact.
KKTSolver = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, dict[int, str]]]


class Solutions(NamedTuple):
    """A row for each sample. The numbers of a sample that has no answer are NaN."""

    status: np.ndarray
    iterations: np.ndarray
    residual: np.ndarray
    warm_started: np.ndarray
    reused_workspace: np.ndarray
    route: np.ndarray
    value: np.ndarray
    point: np.ndarray  # x and y
    held: np.ndarray  # true for the rows that are taken to be active

    @classmethod
    def blank(cls, count: int, variables: int, rows: int, route: str) -> Solutions:
        """With every sample failed, and its numbers not yet written."""
        routes = np.empty(count, object)
        routes.fill(route)
        return cls(
            status=np.full(count, int(Status.FAILED), np.int8),
            iterations=np.zeros(count, np.int64),
            residual=np.empty(count),
            warm_started=np.zeros(count, bool),
            reused_workspace=np.zeros(count, bool),
            route=routes,
            value=np.empty(count),
            point=np.empty((count, variables + rows)),
            held=np.zeros((count, rows), bool),
        )

    def put(self, sample: int, **fields: object) -> None:
        for name, value in fields.items():
            getattr(self, name)[sample] = value


class Solved(NamedTuple):
    solutions: Solutions
    solve_kkt: KKTSolver  # exact, on one piece of the solution map
    restart: Callable[[], Starts]  # what a later solve of these samples can start from


class Solver(Protocol):
    """Serves one problem with one `Settings`, and spreads each batch over the cores itself."""

    settings: Settings

    def solve(self, batch: Batch, starts: Starts | None) -> Solved: ...
