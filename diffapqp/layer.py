"""The two PyTorch layers. docs/layer.md is their manual."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from time import perf_counter
from typing import Any, Generic, Self, TypeVar

import cvxpy as cp
import numpy as np
import torch

from .adjoint import Adjoint
from .autograd import Solve
from .canonical import canonicalise
from .engine import Engine
from .errors import SolverUnavailableError
from .job import Costs, Job
from .outputs import Picker, Primal, SolutionOutput, ValueOutput
from .parameters import gather
from .solvers import unavailable_reason
from .worker import Request

Output = TypeVar("Output", SolutionOutput, ValueOutput)


class _Layer(torch.nn.Module, Generic[Output]):
    _output: type[Output]

    def __init__(
        self,
        problem: cp.Problem,
        max_n_cores: int | None = None,
        regularization_eps: float = 0.0,
        act_ineq_tol: float | None = None,
        act_ineq_tol_rel: float | None = None,
    ) -> None:
        super().__init__()
        if max_n_cores is not None and (max_n_cores < 1 or max_n_cores % 1):
            raise ValueError(f"max_n_cores must be a whole number from 1, not {max_n_cores}")
        for name, number in (
            ("regularization_eps", regularization_eps),
            ("act_ineq_tol", act_ineq_tol),
            ("act_ineq_tol_rel", act_ineq_tol_rel),
        ):
            if number is not None and not 0 <= number < np.inf:
                raise ValueError(f"{name} must be finite and not negative, not {number}")
        self._tolerances = None
        if act_ineq_tol is not None or act_ineq_tol_rel is not None:
            self._tolerances = (act_ineq_tol or 0.0, act_ineq_tol_rel or 0.0)
        self.apqp, self._layout = canonicalise(problem, regularization_eps)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._engine = Engine(self.apqp, int(max_n_cores or cores or 1))
        self._costs = Costs(self._engine, regularization_eps, self._layout.linear)
        self._variables = Picker(list(self._layout.variables.values()), len(self.apqp.offset) - 1)

    def forward(
        self,
        params: Mapping[Any, Any],
        idx_list: Sequence[Hashable] | None = None,
        warm_start: bool = True,
        update: bool = True,
        solver: str = "auto",
        solver_args: Mapping[str, Any] | None = None,
        reduced_kkt: bool | None = None,
        mode: str | None = None,
        mode_args: dict[str, Any] | None = None,
        on_failure: str = "raise",
    ) -> Output:
        if torch.compiler.is_compiling():
            # A decorator would import the compiler for those who never use it, which takes seconds.
            arguments = (idx_list, warm_start, update, solver, solver_args, reduced_kkt, mode)
            return torch.compiler.disable(self.forward)(params, *arguments, mode_args, on_failure)
        began = perf_counter()
        if on_failure not in ("raise", "nan"):
            raise ValueError(f"on_failure must be 'raise' or 'nan', not {on_failure!r}")
        if reason := unavailable_reason(solver):
            raise SolverUnavailableError(reason)
        how, layout, solver = Adjoint.of(reduced_kkt, mode, mode_args), self._layout, solver.lower()
        options = {name: copy(value) for name, value in (solver_args or {}).items()}
        valued = self._output is ValueOutput
        request = Request(
            solver, options, bool(update), self._tolerances, valued and solver == "auto"
        )
        batch = gather(layout.parameters, params)
        ids = _sample_ids(idx_list, len(batch.theta))
        job = Job(
            self._engine,
            layout.parameters,
            self._costs,
            request,
            how,
            ids if warm_start else None,
            on_failure == "nan",
        )

        value, point, _ = Solve.apply(batch.theta, job)
        point = (point if batch.batched else point[0]).to(batch.device, batch.dtype)
        n, p = self.apqp.n, self.apqp.p
        primal = Primal(zip(layout.variables, self._variables(point), strict=True))
        fields: list[Any] = [
            primal,
            point[..., n : n + p].clone(),
            point[..., n + p :].clone(),
            job.info,
        ]
        if valued:
            value = layout.sign * (value if batch.batched else value[0])
            fields.insert(0, value.to(batch.device, batch.dtype))
        started, solved = job.times
        timing = {
            "prepare": started - began,
            "solve": solved - started,
            "retrieve": perf_counter() - solved,
        }
        output = self._output._make([*fields, timing])
        output.rows = layout.constraints
        return output

    @property
    def counters(self) -> Counter[str]:
        """Running totals of solves, iterations, workspaces, warm_starts and fallbacks."""
        return self._engine.counters

    def reset(self) -> None:
        """Forget every warm start and solver workspace."""
        self._engine.reset()

    def close(self) -> None:
        """Release the workers. A later call starts new ones."""
        self._engine.pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class SolMapLayer(_Layer[SolutionOutput]):
    """A CVXPY problem's solution and multipliers, as differentiable functions of its parameters."""

    _output = SolutionOutput


class ValueFuncLayer(_Layer[ValueOutput]):
    """A CVXPY problem's optimal value, whose gradient needs no linear solve."""

    _output = ValueOutput


def _sample_ids(idx_list: Any, size: int) -> list[Hashable] | None:
    if idx_list is None:
        return None
    # Tensors hash by identity, so as keys they would never match.
    ids = idx_list.reshape(-1).tolist() if hasattr(idx_list, "tolist") else list(idx_list)
    if any(issubclass(kind, torch.Tensor) for kind in set(map(type, ids))):
        ids = [key.item() if torch.is_tensor(key) else key for key in ids]
    if len(ids) != size:
        raise ValueError(f"idx_list has {len(ids)} ids for a batch of {size}")
    return ids
