"""What one core does with one sample: solve it, or differentiate it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .adjoint import Adjoint, full_kkt, reduced_kkt
from .apqp import APQP, Restart, Vectors
from .auto.reduction import Reduction
from .solvers import backend_class
from .solvers.base import Backend


@dataclass(frozen=True)
class Info:
    """What happened to one sample."""

    status: str
    iterations: int
    residual: float
    warm_started: bool
    reused_workspace: bool
    route: str


@dataclass(frozen=True)
class Request:
    """The settings of one forward call."""

    solver: str
    options: dict[str, Any]
    update: bool
    tolerances: tuple[float, float] | None  # the paper's absolute and relative active-row test


class Answer(NamedTuple):
    info: Info
    value: float
    x: np.ndarray
    nu: np.ndarray
    lam: np.ndarray
    active: np.ndarray  # rows of G, largest multiplier first
    restart: Restart | None


class Worker:
    """Holds at most one solver workspace. Not shared between threads."""

    def __init__(self, apqp: APQP) -> None:
        self.apqp = apqp
        self.reduction: Reduction | None = None
        self.reset()

    def reset(self) -> None:
        self._backend: Backend | None = None
        self._settings: tuple[str, dict[str, Any]] | None = None

    def solve(self, request: Request, theta: np.ndarray, start: Restart | None) -> Answer:
        data, constant = self.apqp.vectors(theta)
        settings = (request.solver, request.options)
        backend = self._backend if request.update and settings == self._settings else None
        reused = backend is not None and backend.reusable
        # A solve that fails or is interrupted may leave its workspace in any state.
        self.reset()
        if backend is None:
            backend = backend_class(request.solver)(self.apqp, *settings, self.reduction)
        solution = backend.solve(data, start)
        residual, value, active = np.nan, np.nan, np.zeros(0, int)
        if solution.solved and not np.isfinite(np.concatenate([solution.x, solution.lam])).all():
            solution = self.apqp.failure("failed", solution.iterations)
        if solution.solved:
            if request.update:
                self._backend, self._settings = backend, settings
            check = solution.check or self.apqp.check(data, solution)
            residual, value = check.residual, check.value + constant
            if request.tolerances is not None:
                absolute, relative = request.tolerances
                limit = np.maximum(absolute, relative * (1 + np.abs(data.h)))
                active = np.flatnonzero(np.abs(check.slack) <= limit)
            else:
                known = solution.active
                active = np.flatnonzero(check.binding) if known is None else known
            active = active[np.argsort(-solution.lam[active], kind="stable")]
        route = solution.route or request.solver
        info = Info(
            solution.status, int(solution.iterations), residual, start is not None, reused, route
        )
        return Answer(info, value, solution.x, solution.nu, solution.lam, active, solution.restart)

    def differentiate(
        self,
        how: Adjoint,
        seeds: list[np.ndarray | None],
        active: np.ndarray,
        point: tuple[np.ndarray, np.ndarray, np.ndarray] | None,
    ) -> tuple[np.ndarray, str]:
        """The gradient with respect to θ. The full system needs the `point` (θ, x, lam)."""
        apqp = self.apqp
        sizes = (matrix.shape[0] for matrix in (apqp.P, apqp.A, apqp.G))
        seed = Vectors(
            *(np.zeros(k) if s is None else s for s, k in zip(seeds, sizes, strict=True))
        )
        if point is not None:
            theta, x, lam = point
            slack = apqp.vectors(theta)[0].h - apqp.G @ x
            gradient, complaint = full_kkt(apqp, lam, slack, seed, how)
        elif how.mode == "direct":
            assert self.reduction is not None
            gradient, complaint = self.reduction.adjoint(active, seed), ""
        else:
            gradient, complaint = reduced_kkt(apqp, active, seed, how)
        return apqp.pull_back(gradient, 0.0), complaint
