"""This project's layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bench.methods._method import Settings
from bench.methods._shared import papers_options, require_solver
from bench.solvers import LAYER_LABELS, MODES, missing_extra, solver_named

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor

# The paper's two backward passes: the arguments of the layer's constructor, and of its call.
_PASSES: dict[str | None, tuple[dict[str, Any], dict[str, Any]]] = {
    "full": (
        {},
        {"reduced_kkt": False, "mode_args": {"atol": 1e-6, "btol": 1e-6, "iter_lim": 5_000}},
    ),
    "reduced": (
        {"act_ineq_tol": 1e-3, "act_ineq_tol_rel": 0.0},
        {"reduced_kkt": True, "mode_args": {"rtol": 1e-9, "maxiter": 10_000}},
    ),
}


class DiffAPQP:
    label = "DiffAPQP"
    colour = "#009E73"
    solvers = LAYER_LABELS
    takes_cvxpy_solvers = True
    modes = MODES
    passes = ("direct", "full", "reduced", "value")
    regularizes = True
    training_bytes = 50
    defaults = staticmethod(papers_options)

    @staticmethod
    def skip(settings: Settings) -> str | None:
        modes = solver_named(settings.solver).modes
        if not modes:
            return f"the layer has no {settings.solver} back end: use another --method"
        if settings.mode in MODES and settings.mode not in modes:
            return f"{settings.solver} has one form of reuse, which is measured as mode wu"
        return missing_extra(settings.solver)

    @staticmethod
    def exact(settings: Settings) -> bool:
        return settings.solver == "auto" and settings.backward not in _PASSES

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        from diffapqp import SolMapLayer, ValueFuncLayer

        require_solver(settings.solver)
        layer_args, call_args = _PASSES.get(settings.backward, ({}, {}))
        self._layer = (ValueFuncLayer if settings.backward == "value" else SolMapLayer)(
            problem,
            max_n_cores=settings.cores,
            regularization_eps=settings.regularization_eps,
            **layer_args,
        )
        mode = settings.mode or "wu"
        self._args = {
            "solver": settings.solver,
            "solver_args": settings.options,
            "warm_start": mode in ("ws", "wu"),
            "update": mode in ("up", "wu"),
            **call_args,
        }
        self.optimal_value: Tensor | None = None
        self.iterations: float | None = None

    @property
    def counters(self) -> Mapping[str, int]:
        return self._layer.counters

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> Mapping[str, Tensor]:
        self.optimal_value = None
        before = self._layer.counters["iterations"]
        out = self._layer(params, idx_list=ids, **self._args)
        self.iterations = (self._layer.counters["iterations"] - before) / len(ids)
        self.optimal_value = getattr(out, "value", None)
        return out.primal

    def reset(self) -> None:
        self.optimal_value = None
        self._layer.reset()

    def close(self) -> None:
        self._layer.close()


METHOD = DiffAPQP
