"""Solves batches with the solver that a call names, and keeps what lasts from call to call."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .auto.family import Family
from .auto.solver import AutoSolver
from .errors import ConvergenceWarning
from .problem.apqp import APQP
from .problem.matrix_map import MatrixMap
from .runtime.pool import Pool
from .runtime.solver import Batch, KKTSolver, Settings, Solutions, Solver, Status
from .runtime.warm_starts import WarmStarts
from .solvers.backward import BackwardPass
from .solvers.named import NamedSolver


class SolvedBatch(NamedTuple):
    solutions: Solutions
    answered: np.ndarray | None  # which samples have an answer; None if all do
    solve_kkt: KKTSolver


class Engine:
    """`active_test` is the paper's absolute and relative tolerance on an active row's slack."""

    def __init__(
        self,
        apqp: APQP,
        matrices: MatrixMap | None,
        cores: int,
        active_test: tuple[float, float] | None,
    ) -> None:
        self.apqp, self.pool, self._active_test = apqp, Pool(cores), active_test
        self.family = Family(apqp, matrices)
        self.counters: Counter[str] = Counter()
        self._stores: dict[str, WarmStarts] = {}

    def reset(self) -> None:
        with self.pool.lock:
            self._stores = {}
            self.pool.state.pop(Solver, None)

    def solve(
        self,
        settings: Settings,
        backward: BackwardPass,
        batch: Batch,
        ids: Sequence[Hashable] | None,
    ) -> SolvedBatch:
        with self.pool.lock:
            solver = self.pool.state.get(Solver)
            if solver is None or solver.settings != settings:
                kind = AutoSolver if settings.name == "auto" else NamedSolver
                solver = self.pool.state[Solver] = kind(self.family, self.pool, settings)
            if ids is None:
                solutions, solve_kkt, _ = solver.solve(batch, None)
            else:
                store = self._stores.get(settings.name) or WarmStarts()
                solutions, solve_kkt, restart = solver.solve(batch, store.get(ids))
                store.put(ids, restart())
                self._stores[settings.name] = store
            self._count(solutions)
        if self._active_test is not None:
            solutions = solutions._replace(held=self._nearly_active(batch, solutions))
            auto = AutoSolver(self.family, self.pool)
            solve_kkt = auto.on_held_rows(batch, solutions)
        if not backward.exact:
            solve_kkt = backward.solver(self.family, self.pool, batch, solutions)
        if not solutions.status.any():
            return SolvedBatch(solutions, None, solve_kkt)
        for i in (solutions.status == Status.INACCURATE).nonzero()[0]:
            _warn(f"sample {i} could not be verified: its residual is {solutions.residual[i]:.1e}")
        answered = solutions.status <= Status.INACCURATE
        return SolvedBatch(solutions, None if answered.all() else answered, solve_kkt)

    def solve_kkt(self, solved: SolvedBatch, samples: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Each right-hand side on its sample's KKT system. A sample with no answer gives zeros."""
        if solved.answered is not None:
            solutions = np.zeros((len(rhs), solved.solutions.point.shape[1]))
            if (used := solved.answered[samples]).any():
                rest = solved._replace(answered=None)
                solutions[used] = self.solve_kkt(rest, samples[used], rhs[used])
            return solutions
        with self.pool.lock:
            solutions, complaints = solved.solve_kkt(samples, rhs)
        for place, complaint in sorted(complaints.items()):
            _warn(f"the gradient of sample {samples[place]} is inexact: {complaint}")
        return solutions

    def _count(self, solutions: Solutions) -> None:
        counters, count = self.counters, len(solutions.status)
        counters["solves"] += count
        counters["iterations"] += int(solutions.iterations.sum())
        counters["workspaces"] += count - int(np.count_nonzero(solutions.reused_workspace))
        counters["warm_starts"] += int(np.count_nonzero(solutions.warm_started))
        counters["fallbacks"] += solutions.route.tolist().count("fallback")

    def _nearly_active(self, batch: Batch, solutions: Solutions) -> np.ndarray:
        assert self._active_test is not None
        (absolute, relative), held = self._active_test, solutions.held.copy()
        for i, theta in enumerate(batch.theta):
            problem = self.family.at(batch.phi_of(i)).problem
            r = problem.split(problem.sample(theta, batch.rounding).data)[1]
            slack = np.abs(r - problem.check.M(problem.split(solutions.point[i])[0]))
            near = (slack <= np.maximum(absolute, relative * (1 + np.abs(r)))) & (r < np.inf)
            held[i] = near | problem.check.equality
        return held


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
