"""The methods under comparison, behind one interface. A new one is a class and a table line."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import diffapqp
from bench.measuring.model import dense, mean_of_known, regularized
from bench.measuring.settings import BACKWARD_ARGS, MODES
from reports.cell import Cell

__all__ = ["Forward", "Method", "build_method"]

# The back end that the layer canonicalises with. The others need far more memory on big models.
CANON_BACKEND = "COO"


@dataclass(frozen=True)
class Forward:
    """A solved batch. `value` is the value layer's, and `iterations` the mean a sample."""

    primal: dict[str, Tensor]
    value: Tensor | None = None
    iterations: float | None = None


class Method(Protocol):
    # Whether a call can depend on earlier ones, so that the base batch must come first.
    keeps_state: bool

    @property
    def counters(self) -> Counter[str]:
        """Running totals of what the method did, if it counts."""

    def forward(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> Forward: ...

    def reset(self) -> None:
        """Forget warm starts and workspaces."""

    def close(self) -> None: ...


class _DiffAPQP:
    keeps_state = True

    def __init__(self, cell: Cell, problem: cp.Problem) -> None:
        layer_args, call_args = BACKWARD_ARGS[cell.backward]
        layer = diffapqp.ValueFuncLayer if cell.backward == "value" else diffapqp.SolMapLayer
        self.layer = layer(
            problem,
            max_n_cores=cell.cores,
            regularization_eps=cell.regularization_eps,
            **layer_args,
        )
        self._args = {
            "solver": cell.solver,
            "solver_args": cell.solver_args,
            **asdict(MODES[cell.mode or "wu"]),
            **call_args,
        }

    @property
    def counters(self) -> Counter[str]:
        return Counter(self.layer.counters)

    def forward(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> Forward:
        out = self.layer(params, idx_list=ids, **self._args)
        iterations = mean_of_known([info.iterations for info in out.info])
        return Forward(out.primal, getattr(out, "value", None), iterations)

    def reset(self) -> None:
        self.layer.reset()

    def close(self) -> None:
        self.layer.close()


class _Baseline:
    """What the baselines share: the regularised problem, no counters and no workers to stop."""

    keeps_state = True

    def __init__(self, cell: Cell, problem: cp.Problem) -> None:
        self._cell = cell
        self._problem = regularized(problem, cell.regularization_eps)
        self._parameters = self._problem.parameters()
        self._variables = self._problem.variables()

    @property
    def counters(self) -> Counter[str]:
        return Counter()

    def close(self) -> None:
        pass

    def _solver_args(self, threads: int) -> dict[str, Any]:
        # Left alone, Clarabel takes every core of the machine.
        limit = {"max_threads": threads} if self._cell.solver == "clarabel" else {}
        return {**limit, **self._cell.solver_args}


class _CvxpyLayers(_Baseline):
    def __init__(self, cell: Cell, problem: cp.Problem) -> None:
        super().__init__(cell, problem)
        self.keeps_state = self._moreau = cell.solver == "moreau"
        self._primed = False
        args = self._solver_args(threads=max(1, cell.cores // cell.batch))
        if self._moreau:
            # Moreau has no option for its threads. It reads this once, at its first solve.
            os.environ["RAYON_NUM_THREADS"] = str(cell.cores)
        else:
            method = {"scs": "SCS", "clarabel": "Clarabel"}[cell.solver]
            args |= {"solve_method": method, "n_jobs_forward": cell.cores}
        self.layer = CvxpyLayer(
            self._problem,
            self._parameters,
            self._variables,
            solver="MOREAU" if self._moreau else None,
            canon_backend=CANON_BACKEND,
            solver_args=args,
        )

    def forward(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> Forward:
        tensors = [params[parameter.name()] for parameter in self._parameters]
        # Without a gradient to prepare, diffcp would pass this option on to the solver.
        differentiated = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        args = {"n_jobs_backward": self._cell.cores} if differentiated and not self._moreau else {}
        warm = self._primed and self._cell.mode == "wu"
        values = self.layer(*tensors, solver_args=args, warm_start=warm)
        self._primed = True
        return Forward({v.name(): x for v, x in zip(self._variables, values, strict=True)})

    def reset(self) -> None:
        self._primed = False


class _StockCvxpy(_Baseline):
    """`Problem.solve` on one sample after another. With solver "auto", CVXPY chooses."""

    def forward(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> Forward:
        try:
            return self._solve_each(params, ids)
        except cp.SolverError:
            if self._cell.solver == "gurobi":
                # CVXPY hides why Gurobi failed. The layer raises if it was the licence.
                with diffapqp.ValueFuncLayer(self._problem, max_n_cores=1) as layer:
                    layer(params, solver="gurobi", on_failure="nan")
            raise

    def _solve_each(self, params: Mapping[str, Tensor], ids: Sequence[int]) -> Forward:
        cell, problem = self._cell, self._problem
        solutions, iterations = [], []
        for sample in range(len(ids)):
            for parameter in self._parameters:
                parameter.value = params[parameter.name()][sample].numpy()
            problem.solve(
                solver=None if cell.solver == "auto" else cell.solver.upper(),
                warm_start=cell.mode == "wu",
                canon_backend=CANON_BACKEND,
                **self._solver_args(threads=cell.cores),
            )
            if problem.status not in cp.settings.SOLUTION_PRESENT:
                raise cp.SolverError(f"sample {sample} is {problem.status}")
            solutions.append([dense(variable.value) for variable in self._variables])
            iterations.append(problem.solver_stats.num_iters)
        by_variable = zip(self._variables, zip(*solutions, strict=True), strict=True)
        primal = {v.name(): torch.from_numpy(np.stack(values)) for v, values in by_variable}
        return Forward(primal, iterations=mean_of_known(iterations))

    def reset(self) -> None:
        # The solver's cache lives on the Problem. The base batch compiles the new one, untimed.
        self._problem = regularized(self._problem, 0.0)


_METHODS: dict[str, Callable[[Cell, cp.Problem], Method]] = {
    "diffapqp": _DiffAPQP,
    "cvxpylayers": _CvxpyLayers,
    "cvxpy": _StockCvxpy,
}


def build_method(cell: Cell, problem: cp.Problem) -> Method:
    """The cell's method on `problem`, with the cell's regulariser, options and cores."""
    return _METHODS[cell.method](cell, problem)
