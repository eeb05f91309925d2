"""The solution map behind CvxpyLayer's signature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import cvxpy as cp
import torch

from ..compile.canonical import key_of
from ..errors import NotAPQPError, SolveError
from .inputs import gather
from .layer import SolMapLayer

_BACK_ENDS = {"DIFFCP", "MOREAU", "CUCLARABEL", "MPAX"}


class QPLayer(torch.nn.Module):
    """Takes a tensor for each of `parameters`, and returns one for each of `variables`.

    A constraint's `dual_variables[0]` may be among the variables. Further keyword arguments go to
    `SolMapLayer`, which is kept as `layer`. The other arguments are `CvxpyLayer`'s. A `solver` that
    names one of its back ends means "auto", and the `solver_args` of those are ignored.

    Raises:
        NotAPQPError: The problem is not a QP that the layer takes.
        ValueError: `parameters` or `variables` are not the problem's.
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
        layout = self.layer._layout
        if sorted(y.id for y in parameters) != sorted(y.id for y in problem.parameters()):
            names = [y.name() for y in problem.parameters()]
            raise ValueError(f"parameters must list each of the problem's once: {names}")
        outputs = {x.id: key_of(x, layout.variables) for x in problem.variables()}
        outputs |= {c.dual_variables[0].id: c for c in problem.constraints}
        for x in variables:
            if getattr(x, "id", None) not in outputs:
                raise ValueError(
                    f"{x} is neither a variable of the problem nor a constraint's dual"
                )
        self._names = [key_of(y, layout.parameters) for y in parameters]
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
        """Solve a batch.

        Args:
            params: A tensor for each of `parameters`, with or without a leading batch axis.
            solver_args: Options for this call, on top of the layer's.
            warm_start: Start each sample from the last one at its place in the batch.

        Returns:
            A tensor for each of `variables`.

        Raises:
            SolveError: A sample has no answer. It is a `diffcp.SolverError` too.
        """
        if len(params) != len(self._names):
            raise ValueError(f"expected a tensor for each of {self._names}, not {len(params)}")
        given = dict(zip(self._names, params, strict=True))
        options = self._solver_args | dict(solver_args or {})
        if (
            self._solver == "auto"
        ):  # the rest tune CvxpyLayers' solvers, and an exact answer needs none
            options = {name: value for name, value in options.items() if name == "tolerance"}
        ids = range(len(gather(self.layer._layout, given).theta)) if warm_start else None
        try:
            out = self.layer(given, ids, solver=self._solver, solver_args=options)
        except SolveError as error:
            raise _solve_error()(error.statuses) from None
        return tuple(
            out.primal[output] if isinstance(output, str) else out.dual(output)
            for output in self._outputs
        )


@cache
def _solve_error() -> type[SolveError]:
    """One that code written for CvxpyLayers catches too."""
    import diffcp

    def reduce(error: SolveError) -> tuple:
        return SolveError, (error.statuses,)

    return type("SolveError", (SolveError, diffcp.SolverError), {"__reduce__": reduce})
