"""The two PyTorch layers. docs/layer.md is their manual."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from time import perf_counter
from typing import Any, Generic, Self, TypeVar

import cvxpy as cp
import joblib
import numpy as np
import torch

from ..compile.canonical import canonicalise
from ..compile.diagnostics import Convexity
from ..errors import SolverUnavailableError
from ..runtime.solver import Settings
from ..solvers.adapters import unavailable_reason
from ..solvers.backward import BackwardPass
from . import autograd
from .call import LayerCall, ZeroGradientWatch
from .inputs import gather, rounding
from .outputs import Infos, Picker, Primal, SolutionOutput, ValueOutput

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
        """Compile a problem.

        Args:
            problem: A QP or LP that follows CVXPY's DPP rules.
            max_n_cores: The most workers to use. By default, all that this process may.
            regularization_eps: Adds ε/2 times the sum of the variables' squares to the cost.
            act_ineq_tol, act_ineq_tol_rel: The paper's test of active rows, in place of the exact
                one: a slack of at most max(tol, rel × (1 + |h|)).

        Raises:
            NotAPQPError: The problem is not of that kind. The message names the cause.
            ValueError: An argument is out of range.
        """
        from ..engine import Engine  # loads Numba, which importing the layer should not wait for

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
        active_test = None
        if act_ineq_tol is not None or act_ineq_tol_rel is not None:
            active_test = (act_ineq_tol or 0.0, act_ineq_tol_rel or 0.0)
        self.apqp, matrices, self._layout = canonicalise(problem, regularization_eps)
        self._engine = Engine(
            self.apqp, matrices, int(max_n_cores or joblib.cpu_count()), active_test
        )
        self._zero_gradient = ZeroGradientWatch(self.apqp, regularization_eps, self._layout.linear)
        self._convexity = (
            Convexity(self.apqp, matrices, self._layout.in_matrices) if matrices else None
        )
        self._variables = Picker(list(self._layout.variables.values()), self.apqp.n)

    @autograd.never_compiled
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
        """Solve a batch.

        Args:
            params: Each parameter, or its name, to its values. Values without a leading batch axis
                are shared by the batch.
            idx_list: A lasting id for each sample. Without it, nothing starts warm.
            warm_start: Start each sample from the last answer for its id.
            update: Keep the solver's workspace from sample to sample.
            solver: "auto", or a solver such as "OSQP", "SCS", "QPALM", "CLARABEL" or "GUROBI".
            solver_args: That solver's own options. "auto" takes "tolerance".
            reduced_kkt: The paper's reduced (True) or full (False) backward pass, in place of the
                exact one.
            mode, mode_args: Their linear solver ("lsqr", "minres" or "direct"), and its options.
            on_failure: "raise", or "nan" to give a failed sample NaN outputs and no gradient.

        Returns:
            A `SolutionOutput`, or from a `ValueFuncLayer` a `ValueOutput`.

        Raises:
            SolveError: A sample is infeasible or unbounded, or the solver gave no usable answer.
            SolverUnavailableError: The solver is unknown, not installed or not licensed.
            ValueError: A parameter is missing, has a shape or value that the problem forbids, or
                makes the cost not convex.
        """
        if torch.compiler.is_exporting():
            raise NotImplementedError("the layer solves in Python, so it cannot be exported.")
        if torch.compiler.is_dynamo_compiling():
            # The compiler has followed its caller in here, and must leave the graph.
            arguments = (idx_list, warm_start, update, solver, solver_args, reduced_kkt, mode)
            return torch.compiler.disable(self.forward)(params, *arguments, mode_args, on_failure)
        began = perf_counter()
        if on_failure not in ("raise", "nan"):
            raise ValueError(f"on_failure must be 'raise' or 'nan', not {on_failure!r}")
        if reason := unavailable_reason(solver):
            raise SolverUnavailableError(reason)
        layout, valued = self._layout, self._output is ValueOutput
        options = {name: copy(value) for name, value in (solver_args or {}).items()}
        inputs = gather(layout, params)
        ids = _sample_ids(idx_list, inputs.theta.shape[0])
        call = LayerCall(
            self._engine,
            layout,
            self._convexity,
            self._zero_gradient,
            Settings(solver.lower(), options, bool(update), one_piece=valued),
            BackwardPass.of(reduced_kkt, mode, mode_args),
            rounding(inputs.precisions),
            ids if warm_start else None,
            on_failure == "nan",
        )
        *value, x, dual_eq, dual_ineq = map(
            inputs.like, autograd.solve(inputs.theta, inputs.phi, call)[not valued :]
        )
        primal = Primal.of(layout, self._variables(x), layout.variables)
        started, solved = call.times
        timing = {
            "prepare": started - began,
            "solve": solved - started,
            "retrieve": perf_counter() - solved,
        }
        fields: tuple = (primal, dual_eq, dual_ineq, Infos.of(call.solved.solutions), timing)
        return self._output._make((layout.sign * value[0], *fields) if valued else fields)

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


def _sample_ids(idx_list: Any, size: int) -> Sequence[Hashable] | None:
    if idx_list is None:
        return None
    # Tensors hash by identity, so as keys they would never match.
    ids = idx_list.reshape(-1).tolist() if hasattr(idx_list, "tolist") else list(idx_list)
    if any(issubclass(kind, torch.Tensor) for kind in set(map(type, ids))):
        ids = [key.item() if torch.is_tensor(key) else key for key in ids]
    if len(ids) != size:
        raise ValueError(f"idx_list has {len(ids)} ids for a batch of {size}")
    return ids
