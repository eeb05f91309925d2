"""solver="auto": the kernel where the problem suits it, and the sparse routes for what is left."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np

from ..kernel import Factors
from ..runtime.pool import Pool
from ..runtime.solver import Batch, Settings, Solutions, Solved, Starts, Status
from .family import Family
from .search import TOLERANCE
from .worker import Task, Worker

PROCESS_SECONDS = 2e-3  # the estimated work that each process must be given
# PIQP cannot be interrupted, so a sample estimated above this is solved where it can be killed.
PATIENCE = 0.3
_DEFAULTS = Settings("auto", options={}, update=True, one_piece=False)
_calls = itertools.count()


class AutoSolver:
    def __init__(self, family: Family, pool: Pool, settings: Settings = _DEFAULTS) -> None:
        self.family, self.pool, self.settings = family, pool, settings
        self._tolerance, self._used = _tolerance(settings.options), False

    def solve(self, batch: Batch, starts: Starts | None) -> Solved:
        analysis, dense, call = self.family.typical, self.family.dense, next(_calls)
        count, rows = len(batch.theta), len(analysis.scaling.r)
        solutions = Solutions.blank(count, analysis.apqp.n, rows, "dual-active-set")
        solutions.reused_workspace[int(not self._used) :], self._used = self.settings.update, True
        if starts is not None:
            solutions.warm_started[:] = starts.known
            held = starts.rows[:, starts.rows.shape[1] - rows :]
            np.logical_and(held, starts.known[:, None], out=solutions.held)

        factors, has_point = None, solutions.warm_started
        if dense:
            factors = dense.solve(self.pool, batch, solutions, analysis.dense_seconds)
            solutions.status.fill(Status.OPTIMAL)
            left, has_point = ~(solutions.residual <= self._tolerance), solutions.residual < 1
            if self.settings.one_piece:
                left |= factors.size < 0
        else:
            left = np.ones(count, bool)
            if starts is not None:
                solutions.point[:] = starts.rows[:, : analysis.apqp.n + rows]
        if len(numbers := left.nonzero()[0].tolist()):
            tasks = [_task(batch, solutions, i, has_point[i]) for i in numbers]
            arguments = (call, batch.rounding, self._tolerance, self.settings.one_piece)
            for i, found in zip(
                numbers, self._share("solve", arguments, tasks, numbers), strict=True
            ):
                fields = dict(zip(found._fields[:7], found, strict=False))
                solutions.put(
                    i, **fields | {"iterations": found.iterations + solutions.iterations[i]}
                )
            if factors:
                factors.size[numbers] = -1
        solve_kkt = partial(self._solve_kkt, call, batch, solutions, factors, False)
        return Solved(solutions, solve_kkt, partial(self.starts, solutions))

    def starts(self, solutions: Solutions) -> Starts:
        """From any solver's answers. The kernel needs only the active rows."""
        known = solutions.status == int(Status.OPTIMAL)
        if self.family.dense:
            return Starts(solutions.held, known)
        return Starts(np.hstack([solutions.point, solutions.held]), known)

    def on_held_rows(self, batch: Batch, solutions: Solutions) -> Any:
        """A KKT solver for exactly the rows that `solutions` holds, even if they make no piece."""
        return partial(self._solve_kkt, next(_calls), batch, solutions, None, True)

    def _solve_kkt(
        self,
        call: int,
        batch: Batch,
        solutions: Solutions,
        factors: Factors | None,
        imposed: bool,
        samples: np.ndarray,
        rhs: np.ndarray,
    ) -> tuple[np.ndarray, dict[int, str]]:
        if factors and (dense := self.family.dense):
            seconds = self.family.typical.dense_seconds / 3
            found, solved = dense.solve_kkt(
                self.pool, batch.phi, solutions.held, factors, samples, rhs, seconds
            )
            if solved.all():
                return found, {}
        else:
            found, solved = np.empty((len(rhs), solutions.point.shape[1])), np.zeros(len(rhs), bool)
        numbers, complaints = np.unique(samples[~solved]).tolist(), {}
        places = [(~solved & (samples == i)).nonzero()[0] for i in numbers]
        tasks = [
            (_task(batch, solutions, i, True), rhs[rows])
            for i, rows in zip(numbers, places, strict=True)
        ]
        results = self._share("solve_kkt", (call, batch.rounding, imposed), tasks, numbers)
        for rows, (found[rows], sure) in zip(places, results, strict=True):
            if not sure:
                complaints[rows[0]] = "no single piece of the solution map was found at its kink"
        return found, complaints

    def _share(self, method: str, arguments: tuple, tasks: list, numbers: list[int]) -> list:
        """Run a method of Worker on as many processes as pay. Sample i goes to worker i mod k."""
        seconds, worker = self.family.typical.sparse_seconds, self.pool.state.get(Worker)
        if worker is None or worker.family is not self.family:
            worker = self.pool.state[Worker] = Worker(self.family)
        count = max(
            min(self.pool.cores, len(tasks), int(len(tasks) * seconds / PROCESS_SECONDS)), 1
        )
        if self.family.dense and len(tasks) * seconds < PATIENCE:
            count = 1  # starting a process for the kernel's few leftovers would take longer
        places = [(np.mod(numbers, count) == k).nonzero()[0] for k in range(count)]
        shares = [(*arguments, [tasks[i] for i in share]) for share in places]
        results = self.pool.in_processes(worker, method, shares, local=seconds < PATIENCE)
        by_place = dict(zip(np.concatenate(places), itertools.chain(*results), strict=True))
        return [by_place[i] for i in range(len(tasks))]


def _task(batch: Batch, solutions: Solutions, i: int, has_point: bool) -> Task:
    return Task(
        i,
        batch.theta[i],
        batch.phi_of(i),
        solutions.point[i] if has_point else None,
        solutions.held[i],
    )


def _tolerance(options: dict[str, Any]) -> float:
    tolerance = options.get("tolerance", TOLERANCE)
    if unknown := set(options) - {"tolerance"}:
        cause = f"it takes only 'tolerance', not {sorted(unknown)}"
    elif not isinstance(tolerance, int | float | np.number) or not 0 <= tolerance < np.inf:
        cause = "the tolerance must be a finite number, and not negative"
    else:
        return float(tolerance)
    raise ValueError(f"auto refused solver_args {options}: {cause}")
