"""A named solver behind the layer's check, which takes no status on trust.

Each thread keeps one workspace, and sample i goes to thread i mod k, so that a run repeats.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..auto.analysis import Analysis
from ..auto.family import Family
from ..auto.interior import FAR
from ..auto.search import TOLERANCE, search
from ..auto.solver import AutoSolver
from ..problem.apqp import APQP, Vectors
from ..problem.matrices import largest
from ..problem.scaled import Sample
from ..runtime.pool import Pool
from ..runtime.solver import Batch, KKTSolver, Settings, Solutions, Solved, Starts, Status
from .adapters import adapter_class
from .adapters.base import SolverAdapter, SolverOutput

# The solvers' own tolerances are about 1e-5, and their answers are judged no more finely than this.
INACCURATE, WRONG = 1e-2, 1e-1


class NamedSolver:
    def __init__(self, family: Family, pool: Pool, settings: Settings) -> None:
        self.family, self.pool, self.settings = family, pool, settings
        self._adapter = adapter_class(settings.name)
        # By thread: the problem and the rows that a workspace has, and that workspace.
        self._workspaces: dict[int, tuple[APQP, np.ndarray, SolverAdapter]] = {}

    def solve(self, batch: Batch, starts: Starts | None) -> Solved:
        problem, count = self.family.typical.problem, len(batch.theta)
        n, m = problem.apqp.n, len(problem.scaling.r)
        solutions = Solutions.blank(count, n, m, self.settings.name)
        # A start holds the rows that were used, x, and then the solver's vectors for the rows.
        restarts = np.zeros((count, m + n + self._adapter.row_vectors * m))
        restartable = np.zeros(count, bool)

        @np.errstate(all="ignore")
        def solve_one(thread: int, i: int) -> None:
            start = starts.rows[i] if starts and starts.known[i] else None
            analysis = self.family.at(batch.phi_of(i))
            sample = analysis.problem.sample(batch.theta[i], batch.rounding)
            fields = self._solve_one(thread, analysis, sample, start)
            if (restart := fields.pop("restart")) is not None:
                restarts[i], restartable[i] = restart, True
            solutions.put(i, **fields)

        self.family.at(batch.phi_of(0))  # before the threads, so that they share it
        with self._adapter.interruptible():
            self.pool.in_turn(solve_one, count, min(self.pool.cores, count))

        @cache
        def exact() -> KKTSolver:
            """The exact derivative is that of the exact optimum nearby."""
            auto = AutoSolver(self.family, self.pool)
            polished = auto.solve(batch, auto.starts(solutions))
            for i in (polished.solutions.status > Status.INACCURATE).nonzero()[0].tolist():
                polished.solutions.put(i, point=solutions.point[i], held=solutions.held[i])
            return polished.solve_kkt

        return Solved(
            solutions, lambda *rows: exact()(*rows), lambda: Starts(restarts, restartable)
        )

    def _solve_one(
        self, thread: int, analysis: Analysis, sample: Sample, start: np.ndarray | None
    ) -> dict[str, Any]:
        check, q, r = sample.problem.check, sample.q, sample.r
        # Bounds far beyond the sample's size upset every solver, and are left out unless needed.
        reach = r / check.scaling.r
        near = check.equality | (reach <= FAR * max(largest(reach[check.equality | (r < 0)]), 1))
        output, fields = self._run(thread, sample, near, start)
        if (far := ~near & (r < np.inf)).any():
            x = output.point and sample.normalised(np.concatenate(output.point))[0]
            if x is None or (check.M(x) > r)[far].any():
                output, fields = self._run(thread, sample, near | far, start)

        status = Status[output.status.upper()]
        fields |= dict.fromkeys(("residual", "value", "point"), np.nan)
        if output.point:
            x, y = sample.normalised(np.concatenate(output.point))
            residual, held, doubtful, costs = check.approximate(q, r, x, y)
            if not residual <= WRONG:
                status = Status.FAILED
            elif doubtful:
                exact = search(analysis, sample, analysis.form.point(x, y, held), TOLERANCE)
                if exact.status is Status.OPTIMAL:
                    residual = max(
                        residual, check.distance(q, r, x, sample.normalised(exact.point)[0])
                    )
                elif exact.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                    status = exact.status
            if status <= Status.INACCURATE:
                status = status if residual <= INACCURATE else Status.INACCURATE
                value = output.point[0] @ (costs * sample.data_size[: len(x)]) + sample.data[-1]
                fields |= {"point": np.concatenate(output.point), "value": value, "held": held}
            fields["residual"] = residual
        elif status in (Status.INFEASIBLE, Status.UNBOUNDED):
            proved = search(analysis, sample, None, TOLERANCE).status
            status = proved if proved in (Status.INFEASIBLE, Status.UNBOUNDED) else Status.FAILED
        if status is not Status.OPTIMAL:
            self._workspaces.pop(thread, None)
            fields["restart"] = None
        return fields | {"status": status}

    def _run(
        self, thread: int, sample: Sample, rows: np.ndarray, start: np.ndarray | None
    ) -> tuple[SolverOutput, dict[str, Any]]:
        """The solver's output on these rows, in the model's units, with y for every row."""
        apqp, m = sample.problem.apqp, len(rows)
        # A solve that fails or is interrupted may leave its workspace in any state.
        kept = self._workspaces.pop(thread, None)
        adapter = kept[2] if kept and kept[0] is apqp and np.array_equal(kept[1], rows) else None
        restart = None
        if start is not None and np.array_equal(start[:m], rows):
            x, *on_rows = np.split(start[m:], apqp.n + m * np.arange(self._adapter.row_vectors))
            restart = (x, *(vector[rows] for vector in on_rows))
        fields: dict[str, Any] = {
            "warm_started": restart is not None,
            "reused_workspace": adapter is not None and adapter.reusable,
            "restart": None,
        }
        if adapter is None:
            part = apqp if rows.all() else replace(apqp, G=apqp.G[rows[apqp.p :]])
            adapter = self._adapter(part, self.settings.name, self.settings.options)
        q, r = sample.problem.split(sample.data)
        output = adapter.solve(Vectors(q.copy(), *np.split(r[rows], [apqp.p])), restart)
        if output.point:
            output = replace(output, point=(output.point[0], _spread(output.point[1], rows)))
            if self.settings.update:
                self._workspaces[thread] = (apqp, rows, adapter)
        if output.restart:
            x, *on_rows = output.restart
            fields["restart"] = np.concatenate([rows, x, *(_spread(v, rows) for v in on_rows)])
        return output, fields | {"iterations": output.iterations}


def _spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With zeros for the rows that were left out."""
    spread = np.zeros(len(rows))
    spread[rows] = values
    return spread
