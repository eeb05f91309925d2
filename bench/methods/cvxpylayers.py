"""CvxpyLayers: with its defaults, with its LPGD backward pass, and with Moreau as its solver."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods._method import Settings
from bench.methods._shared import CANON_BACKEND, SPARSE_SPELLINGS, gave_up, papers_options
from bench.solvers import PEER_SOLVERS, SOLVERS, missing_extra, solver_named, thread_limit

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor

# LPGD (Lagrangian proximal gradient descent) differences two solves that lie this far apart. The
# step must stand clear of the solver's own error, which is larger for SCS.
_LPGD_STEP = {"clarabel": 1e-5, "scs": 1e-3}
_WARM = ("moreau", "wu")


class CvxpyLayers:
    label = "CvxpyLayers"
    colour = "#D55E00"
    packages = ("cvxpylayers", "diffcp")
    preload = (
        "cvxpylayers.torch",
        *(f"cvxpylayers.interfaces.{n}_if" for n in ("diffcp", "moreau")),
    )
    solvers: ClassVar = {name: SOLVERS[name].label for name in PEER_SOLVERS}
    default_solvers = ("scs", "clarabel")
    baselines = tuple(solvers)
    modes = ("cs", "wu")
    passes = ("default", "lpgd")
    entries = (
        {"solver": "clarabel", "backward": "lpgd"},
        {"solver": "scs"},
        {"solver": "scs", "options": {"eps_abs": 1e-8, "eps_rel": 1e-8}},
        {"solver": "clarabel"},
        {"solver": "moreau"},
    )
    spellings = SPARSE_SPELLINGS
    defaults = staticmethod(papers_options)

    @staticmethod
    def nearest(settings: Settings) -> dict[str, Any]:
        """Only Moreau can start warm, and only diffcp has LPGD."""
        if settings.solver != "moreau":
            return {"mode": None}
        mode = "wu" if settings.mode == "wu" else None
        return {"mode": mode, "backward": settings.backward and "default"}

    @staticmethod
    def variant(settings: Settings) -> str:
        words = [solver_named(settings.solver).label]
        words += ["WU"] if settings.warm else []
        words += ["LPGD"] if settings.backward == "lpgd" else []
        return " ".join(words)

    @staticmethod
    def skip(settings: Settings) -> str | None:
        if settings.mode not in (None, "cs") and (settings.solver, settings.mode) != _WARM:
            return "CvxpyLayers has one form of reuse: Moreau's warm start, which is mode wu"
        if (settings.solver, settings.backward) == ("moreau", "lpgd"):
            return "Moreau has no LPGD pass, only its own"
        return missing_extra(settings.solver)

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        from cvxpylayers.torch import CvxpyLayer

        self._roots: dict[int, str] = {}
        if settings.solver != "moreau":
            problem = _with_roots(problem, self._roots)
        self._parameters, self._variables = problem.parameters(), problem.variables()
        self._warm, self._primed = settings.warm, False
        self.keeps_state = moreau = settings.solver == "moreau"
        args = thread_limit(settings.solver, max(1, settings.cores // settings.batch))
        args |= settings.options
        # Without a gradient to prepare, diffcp would pass these options on to the solver.
        self._backward_args: dict[str, Any] = {}
        if moreau:
            # Moreau has no option for its threads. It reads this once, at its first solve.
            os.environ["RAYON_NUM_THREADS"] = str(settings.cores)
            _keep_bounds_as_rows()
        else:
            args |= {
                "solve_method": self.solvers[settings.solver],
                "n_jobs_forward": settings.cores,
            }
            self._backward_args["n_jobs_backward"] = settings.cores
        if settings.backward == "lpgd":
            step = {"tau": _LPGD_STEP[settings.solver], "rho": 0.0}
            self._backward_args |= {"mode": "lpgd_right", "derivative_kwargs": step}
            if settings.solver == "clarabel":
                args.setdefault("direct_solve_method", "qdldl")
        self._backward_args |= {k: args.pop(k) for k in ("mode", "derivative_kwargs") if k in args}
        self._layer = CvxpyLayer(
            problem,
            self._parameters,
            self._variables,
            solver="MOREAU" if moreau else None,
            canon_backend=CANON_BACKEND,
            solver_args=args,
        )

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        import diffcp
        import torch

        tensors = [
            torch.linalg.cholesky(params[self._roots[p.id]])
            if p.id in self._roots
            else params[p.name()]
            for p in self._parameters
        ]
        differentiated = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        try:
            values = self._layer(
                *tensors,
                solver_args=self._backward_args if differentiated else {},
                warm_start=self._warm and self._primed,
            )
        except diffcp.SolverError as error:
            raise gave_up(str(error)) from error
        self._primed = True
        return {v.name(): x for v, x in zip(self._variables, values, strict=True)}

    def reset(self) -> None:
        self._primed = False


def _with_roots(problem: cp.Problem, roots: dict[int, str]) -> cp.Problem:
    """diffcp takes no parameter P in `quad_form`, so write ‖Lᵀx‖² with P's Cholesky factor L.

    `roots` is given each new parameter's id, with the name of its P.
    """
    import cvxpy as cp

    def respelled(part: Any) -> Any:
        if isinstance(part, cp.QuadForm) and (P := part.args[1]).parameters():
            if not (isinstance(P, cp.Parameter) and P.is_psd()) or part.args[0].parameters():
                raise NotImplementedError("only its solver Moreau may take this quad_form")
            root = cp.Parameter(P.shape)
            roots[root.id] = P.name()
            return cp.sum_squares(root.T @ part.args[0])
        return (
            part.copy(list(map(respelled, part.args))) if part.args and part.parameters() else part
        )

    objective = respelled(problem.objective)
    return cp.Problem(objective, problem.constraints) if roots else problem


def _keep_bounds_as_rows() -> None:
    """CVXPY gives Moreau `x >= 0` apart from other rows, and CvxpyLayers 1.2 drops that part."""
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU

    MOREAU.DIR_CONE_KINDS = frozenset()


METHOD = CvxpyLayers
