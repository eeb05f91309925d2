"""The two PyTorch layers. docs/layer.md is their manual."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from time import perf_counter
from typing import Any, Generic, Self, TypeVar

import cvxpy as cp
import numpy as np
import torch

from .adjoint import Adjoint
from .canonical import canonicalise
from .engine import Engine
from .errors import SolveError, SolverUnavailableError
from .outputs import SolutionOutput, ValueOutput, pick
from .parameters import gather
from .solvers import unavailable_reason
from .worker import Answer, Request

Output = TypeVar("Output", SolutionOutput, ValueOutput)


class _Attach(torch.autograd.Function):
    """Puts finished answers into the graph as functions of θ."""

    @staticmethod
    def forward(
        ctx: Any, theta: torch.Tensor, answers: list[Answer], differentiate: Callable
    ) -> tuple[torch.Tensor, ...]:
        # An output that the loss ignores then has no seed, and costs no linear solve.
        ctx.set_materialize_grads(False)
        ctx.differentiate = differentiate
        return tuple(
            torch.from_numpy(np.array([getattr(answer, name) for answer in answers]))
            for name in ("value", "x", "nu", "lam")
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *seeds: torch.Tensor | None) -> tuple[torch.Tensor, None, None]:
        gradient = ctx.differentiate([None if seed is None else seed.numpy() for seed in seeds])
        return torch.from_numpy(gradient), None, None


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
        began = perf_counter()
        if on_failure not in ("raise", "nan"):
            raise ValueError(f"on_failure must be 'raise' or 'nan', not {on_failure!r}")
        if reason := unavailable_reason(solver):
            raise SolverUnavailableError(reason)
        how = Adjoint.of(reduced_kkt, mode, mode_args)
        options = {name: copy(value) for name, value in (solver_args or {}).items()}
        request = Request(solver.lower(), options, bool(update), self._tolerances)
        batch = gather(self._layout.parameters, params)
        theta = batch.theta.detach().numpy()
        ids = _sample_ids(idx_list, len(theta))

        gathered = perf_counter()
        answers = self._engine.solve(request, theta, ids if warm_start else None)
        solved = perf_counter()
        failed = {i: a.info.status for i, a in enumerate(answers) if np.isnan(a.value)}
        if failed and on_failure == "raise":
            raise SolveError(failed)

        differentiate = partial(self._engine.differentiate, request, how, theta, answers)
        value, x, nu, lam = (
            (part if batch.batched else part[0]).to(batch.device, batch.dtype)
            for part in _Attach.apply(batch.theta, answers, differentiate)
        )
        primal = pick(x, self._layout.variables)
        timing = {
            "prepare": gathered - began,
            "solve": solved - gathered,
            "retrieve": perf_counter() - solved,
        }
        fields = (self._layout.sign * value, primal, nu, lam, [a.info for a in answers], timing)
        output = self._output._make(fields[-len(self._output._fields) :])
        output.rows = self._layout.constraints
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
    if hasattr(idx_list, "tolist"):
        idx_list = idx_list.reshape(-1).tolist()
    ids = [key.item() if torch.is_tensor(key) else key for key in idx_list]
    if len(ids) != size:
        raise ValueError(f"idx_list has {len(ids)} ids for a batch of {size}")
    return ids
