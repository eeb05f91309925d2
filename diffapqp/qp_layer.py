"""The solution map behind CvxpyLayer's signature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import torch

from .errors import NotAPQPError
from .layer import SolMapLayer
from .parameters import gather


class QPLayer(torch.nn.Module):
    """Takes a tensor for each of `parameters`, and returns one for each of `variables`.

    A constraint's `dual_variables[0]` may be among the variables. Further keyword arguments go to
    `SolMapLayer`, which is kept as `layer`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if gp:
            raise NotAPQPError("a geometric program is no QP. CvxpyLayers differentiates those.")
        self.layer = SolMapLayer(problem, **options)
        if sorted(y.id for y in parameters) != sorted(y.id for y in problem.parameters()):
            names = [y.name() for y in problem.parameters()]
            raise ValueError(f"parameters must list each of the problem's once: {names}")
        outputs = {x.id: x.name() for x in problem.variables()}
        outputs |= {c.dual_variables[0].id: c for c in problem.constraints}
        for x in variables:
            if getattr(x, "id", None) not in outputs:
                raise ValueError(
                    f"{x} is neither a variable of the problem nor a constraint's dual"
                )
        self._names = [y.name() for y in parameters]
        self._outputs = [outputs[x.id] for x in variables]
        # CvxpyLayers' own back ends name the way that it differentiates, which does not apply here.
        self._solver = "auto" if solver is None or solver.upper() in _BACK_ENDS else solver
        self._solver_args = dict(solver_args or {})

    def forward(
        self,
        *params: torch.Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[torch.Tensor, ...]:
        """With `warm_start`, each sample starts from the last one at its place in the batch."""
        if len(params) != len(self._names):
            raise ValueError(f"expected a tensor for each of {self._names}, not {len(params)}")
        given = dict(zip(self._names, params, strict=True))
        options = self._solver_args | dict(solver_args or {})
        if self._solver == "auto":
            options = {name: value for name, value in options.items() if name not in _SUPERSEDED}
        ids = range(len(gather(self.layer._layout.parameters, given).theta)) if warm_start else None
        out = self.layer(given, ids, solver=self._solver, solver_args=options)
        return tuple(
            out.primal[output] if isinstance(output, str) else out.dual(output)
            for output in self._outputs
        )


_BACK_ENDS = {"DIFFCP", "MOREAU", "CUCLARABEL", "MPAX"}
# What CvxpyLayers' users pass to choose and tune its solver. An exact answer needs none of it.
_SUPERSEDED = {
    *("solve_method", "mode", "derivative_kwargs", "n_jobs_forward", "n_jobs_backward", "verbose"),
    *("eps", "eps_abs", "eps_rel", "eps_infeas", "max_iters", "max_iter", "acceleration_lookback"),
    *("abstol", "reltol", "feastol", "tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_ktratio"),
    *("direct_solve_method", "use_indirect", "normalize", "scale", "alpha", "time_limit_secs"),
}
