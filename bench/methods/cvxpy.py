"""Stock CVXPY: `Problem.solve` on one sample after another. With solver `auto`, CVXPY chooses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bench.methods._method import Settings
from bench.methods._shared import CANON_BACKEND, papers_options, require_solver
from bench.solvers import LAYER_LABELS, missing_extra, thread_limit

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor


class StockCvxpy:
    label = "CVXPY"
    colour = "#CC79A7"
    solvers = LAYER_LABELS
    default_solvers = ("clarabel",)
    takes_cvxpy_solvers = True
    modes = ("cs", "wu")
    passes = ()
    defaults = staticmethod(papers_options)

    @staticmethod
    def skip(settings: Settings) -> str | None:
        if settings.backward is not None:
            return "stock CVXPY is measured on the forward pass only"
        if settings.mode in ("ws", "up"):
            return "stock CVXPY has one switch, warm_start: off is mode cs and on is mode wu"
        return missing_extra(settings.solver)

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        require_solver(settings.solver)
        self._problem, self._settings = problem, settings
        self._parameters, self._variables = problem.parameters(), problem.variables()
        self.iterations: float | None = None

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        from cvxpy import SolverError

        from diffapqp import ValueFuncLayer

        try:
            return self._solve_each(params, len(ids))
        except SolverError:
            if self._settings.solver == "gurobi":
                # CVXPY hides why Gurobi failed. The layer raises if it was the licence.
                with ValueFuncLayer(self._problem, max_n_cores=1) as layer:
                    layer(params, solver="gurobi", on_failure="nan")
            raise

    def _solve_each(self, params: dict[str, Tensor], batch: int) -> dict[str, Tensor]:
        import cvxpy as cp
        import numpy as np
        import torch

        from bench.model import dense, mean_of_known

        settings, problem = self._settings, self._problem
        solutions, iterations = [], []
        for sample in range(batch):
            for parameter in self._parameters:
                value = params[parameter.name()]
                parameter.value = (value[sample] if value.ndim > parameter.ndim else value).numpy()
            problem.solve(
                solver=None if settings.solver == "auto" else settings.solver.upper(),
                warm_start=settings.warm,
                canon_backend=CANON_BACKEND,
                **thread_limit(settings.solver, settings.cores) | settings.options,
            )
            if problem.status not in cp.settings.SOLUTION_PRESENT:
                raise cp.SolverError(f"sample {sample} is {problem.status}")
            solutions.append([dense(variable.value) for variable in self._variables])
            iterations.append(problem.solver_stats.num_iters)
        self.iterations = mean_of_known(iterations)
        by_variable = zip(self._variables, zip(*solutions, strict=True), strict=True)
        return {v.name(): torch.from_numpy(np.stack(values)) for v, values in by_variable}

    def reset(self) -> None:
        # The solver's cache lives on the Problem. The base batch compiles the new one, untimed.
        self._problem = type(self._problem)(self._problem.objective, self._problem.constraints)


METHOD = StockCvxpy
