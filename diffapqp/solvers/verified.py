"""A named solver behind the layer's check, which takes no status on trust."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..answers import Answers
from ..apqp import APQP, Vectors
from ..auto.analysis import Analysis
from ..auto.interior import FAR
from ..auto.solver import TOLERANCE, search
from ..matrices import largest
from . import backend_class
from .base import Backend, Restart, Solution

# The solvers' own tolerances are about 1e-5, and their answers are judged no more finely than this.
INACCURATE, WRONG = 1e-2, 1e-1


class Verified:
    """One worker's solver. It holds at most one workspace."""

    def __init__(
        self,
        analysis: Analysis,
        name: str,
        options: dict[str, Any],
        keep: bool,
        stopped: Callable[[], bool],
    ) -> None:
        self.analysis, self.name, self.options = analysis, name, options
        self.keep, self._stopped = keep, stopped
        self._workspace: tuple[bytes, Backend] | None = None

    def solve(self, q: np.ndarray, r: np.ndarray, starts: np.ndarray) -> Answers:
        answers = Answers.blank(self.analysis.apqp, len(q), self.name)
        for i in range(len(q)):
            if not self._stopped():
                answers.put(i, **self._one(q[i], r[i], starts[i]))
        return answers

    def _one(self, q: np.ndarray, r: np.ndarray, start: tuple[bytes, Restart] | None) -> dict:
        check = self.analysis.check
        # Bounds far beyond the sample's size upset every solver, and are left out unless needed.
        reach = r / check.scaling.r
        near = check.equality | (reach <= FAR * max(largest(reach[check.equality | (r < 0)]), 1))
        solution, facts = self._run(q, r, near, start)
        far = ~near & (r < np.inf)
        if far.any() and (not solution.point or (check.M(solution.point[0]) > r)[far].any()):
            solution, facts = self._run(q, r, near | far, start)

        status = solution.status
        if solution.point:
            x, y = solution.point
            verdict = check.rough(q, r, x, y)
            facts["residual"] = verdict.residual
            if verdict.residual <= WRONG:
                status = status if verdict.residual <= INACCURATE else "inaccurate"
                facts |= {"x": x, "y": y, "value": verdict.value, "held": verdict.active}
            else:
                status = "failed"
        elif status in ("infeasible", "unbounded"):
            proved = search(self.analysis, q, r, None, TOLERANCE).status
            status = proved if proved in ("infeasible", "unbounded") else "failed"
        if status != "optimal":
            self._workspace, facts["restart"] = None, None
        return facts | {"status": status}

    def _run(
        self, q: np.ndarray, r: np.ndarray, rows: np.ndarray, start: tuple[bytes, Restart] | None
    ) -> tuple[Solution, dict[str, Any]]:
        apqp, omitted = self.analysis.apqp, (~rows).nonzero()[0].tobytes()
        # A solve that fails or is interrupted may leave its workspace in any state.
        kept, self._workspace = self._workspace, None
        backend = kept[1] if kept and kept[0] == omitted else None
        restart = start[1] if start and start[0] == omitted else None
        facts: dict[str, Any] = {
            "warm_started": restart is not None,
            "reused_workspace": backend is not None and backend.reusable,
        }
        if backend is None:
            part: APQP = replace(apqp, G=apqp.G[rows[apqp.p :]]) if omitted else apqp
            backend = backend_class(self.name)(part, self.name, self.options)
        b, h = np.split(r[rows], [apqp.p])
        solution = backend.solve(Vectors(np.ascontiguousarray(q), b, h), restart)
        if solution.point:
            y = np.zeros(len(r))
            y[rows] = solution.point[1]
            solution = replace(solution, point=(solution.point[0], y))
            self._workspace = (omitted, backend) if self.keep else None
        facts["restart"] = solution.restart and (omitted, solution.restart)
        return solution, facts | {"iterations": solution.iterations}
