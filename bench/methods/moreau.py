"""Moreau's `CompiledSolver`, active-set or interior-point, with its own backward pass.

With constant matrices it is set up once for each size of batch, where `moreau.torch.Solver` would
do that at every call. Matrices with parameters are given to it at each call.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Settings
from bench.methods._shared import ARRAYS, SPARSE_SPELLINGS, gave_up

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np
    from torch import Tensor


class Moreau:
    label = "Moreau"
    colour = "#882255"
    packages = ("moreau", "moreau-cpu")
    install = "it comes with the 'peers' extra"
    preload = ("moreau", ARRAYS)
    solvers: ClassVar = {"active_set": "active set", "ipm": "IPM"}
    default_solvers = ("active_set", "ipm")
    modes = ("cs", "wu")
    entries = (
        {"solver": "active_set"},
        {"solver": "ipm"},
        {"solver": "ipm", "options": {"equilibrate_enable": True}},
    )
    spellings = SPARSE_SPELLINGS

    @staticmethod
    def defaults(settings: Settings) -> dict[str, Any]:
        """The options are fields of Moreau's ActiveSetSettings or IPMSettings."""
        if settings.solver != "ipm":
            return {}
        # With equilibration the dispatch's gradients are about 40% off. At the usual 1e-8, a few
        # samples in a batch stop before it is clear which rows are active.
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        return {"equilibrate_enable": False, **tolerances}

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        # Moreau has no option for its threads. It reads this once, at its first solve.
        os.environ["RAYON_NUM_THREADS"] = str(settings.cores)
        import moreau
        import numpy as np
        import scipy.sparse as sp

        from bench.methods._arrays import Workspaces

        self._form = form = MatrixForm(problem, varying=True, needs_inequality=True)
        rows, direct = np.arange(form.G.shape[0]), []
        if settings.solver == "ipm":
            field, kind = "ipm_settings", moreau.IPMSettings
            # It is quicker with x ≥ 0 as a cone on x itself than as rows.
            signs, variables = form.sign_rows()
            if variables.size:
                rows = np.delete(rows, signs)
                direct = [moreau.DirectConeSpec(kind="nonneg", indices=variables.tolist())]
        else:
            field, kind = "active_set_settings", moreau.ActiveSetSettings
            form.require_dense_fit(settings.batch, "Moreau's active-set solver")
        if unknown := settings.options.keys() - kind.model_fields.keys():
            raise ValueError(f"Moreau's {kind.__name__} has no option {min(unknown)!r}")

        def stacked(P: Any, A: Any, G: Any) -> Any:
            return sp.vstack([A, G[rows]], format="csr")

        self._C = stacked(form.P, form.A, form.G)
        self._varying = form.varying(P_values=lambda P, A, G: P, A_values=stacked)
        self._constant = {"P_values": form.P.data, "A_values": self._C.data}
        self._cones = moreau.Cones(
            num_zero_cones=form.A.shape[0], num_nonneg_cones=len(rows), dir_cones=direct
        )
        self._options = {
            "solver": settings.solver,
            "device": "cpu",
            "enable_grad": settings.backward is not None,
            field: kind(**settings.options),
        }
        self._solvers = {settings.batch: self._compiled(settings.batch)}
        self._layer = Workspaces(self._solve, self._adjoint)
        self._rows = rows if direct else slice(None)
        self._warm = settings.warm
        # For each id, the batch in which it was last solved and its place there.
        self._last: dict[int, tuple[Any, int]] = {}

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        import torch

        q, b, h = self._form.vectors(params)
        right = torch.cat([b, h[:, self._rows]], dim=1)
        matrices = (values(params) for values in self._varying.values())
        return self._form.variables(self._layer(ids, q, right, *matrices))

    def reset(self) -> None:
        self._last.clear()

    def _compiled(self, batch: int) -> Any:
        import moreau

        P, C = self._form.P, self._C
        pattern = P.indptr, P.indices, C.indptr, C.indices
        settings = moreau.Settings(batch_size=batch, **self._options)
        solver = moreau.CompiledSolver(C.shape[1], C.shape[0], *pattern, self._cones, settings)
        if not self._varying:
            solver.setup(**self._constant)
        return solver

    def _solve(
        self, ids: Sequence[int], q: np.ndarray, right: np.ndarray, *matrices: np.ndarray
    ) -> np.ndarray:
        import numpy as np
        from moreau import SolverStatus

        if len(ids) not in self._solvers:
            self._solvers[len(ids)] = self._compiled(len(ids))
        solver = self._solvers[len(ids)]
        if matrices:
            values = self._constant | dict(zip(self._varying, matrices, strict=True))
            # Its interior-point solver takes both matrices shared, or neither.
            if self._options["solver"] == "ipm" and any(each.ndim > 1 for each in matrices):
                values = {k: np.broadcast_to(v, (len(q), v.shape[-1])) for k, v in values.items()}
            solver.setup(**values)
        solution = solver.solve(q, right, warm_start=self._start(ids))
        for sample, status in enumerate(solver.info.status):
            if status not in (SolverStatus.Solved, SolverStatus.AlmostSolved):
                raise gave_up(f"Moreau ended sample {sample} as {status}")
        self.iterations = sum(solver.info.iterations) / len(ids)
        if self._warm:
            start = solution.to_warm_start()
            self._last |= {key: (start, place) for place, key in enumerate(ids)}
        return solution.x

    def _adjoint(self, gradient: np.ndarray) -> list[np.ndarray]:
        found = self._solvers[len(gradient)].backward(gradient)
        return [found[f"d{name}"] for name in ("q", "b", *self._varying)]

    def _start(self, ids: Sequence[int]) -> Any:
        """Moreau starts a whole batch warm, or none of it."""
        import numpy as np
        from moreau import BatchedWarmStart

        if not all(key in self._last for key in ids):
            return None
        last = [self._last[key] for key in ids]
        first = last[0][0]
        if len(last) == len(first.x) and all(
            start is first and place == k for k, (start, place) in enumerate(last)
        ):
            return first
        names = [name for name in ("x", "z", "s", "z_x") if getattr(first, name) is not None]
        return BatchedWarmStart(
            **{name: np.array([getattr(s, name)[place] for s, place in last]) for name in names}
        )


METHOD = Moreau
