"""Moreau through its own PyTorch interface, with its active-set or its interior-point solver."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods import Settings
from generators import SPELLINGS

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor


class Moreau:
    label = "Moreau"
    colour = "#882255"
    packages = ("moreau", "moreau-cpu")
    install = "it comes with the 'moreau' extra"
    preload = ("moreau.torch", "bench.methods._peers")
    solvers: ClassVar = {"active_set": "active set", "ipm": "IPM"}
    default_solvers = ("active_set", "ipm")
    modes = ("cs", "wu")
    entries = (
        {"solver": "active_set"},
        {"solver": "ipm"},
        {"solver": "ipm", "options": {"equilibrate_enable": True}},
    )
    spellings: ClassVar = {name: (f"{name}-angles",) for name in SPELLINGS}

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
        import torch
        from moreau.torch import Solver

        from bench.methods import MatrixForm
        from bench.methods._peers import require_dense_fit

        self._form = form = MatrixForm(problem, needs_inequality=True)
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
            require_dense_fit(form, settings.batch, "Moreau's active-set solver")
        if unknown := settings.options.keys() - kind.model_fields.keys():
            raise ValueError(f"Moreau's {kind.__name__} has no option {min(unknown)!r}")

        C = sp.vstack([form.A, form.G[rows]], format="csr")
        pattern = (form.P.indptr, form.P.indices, C.indptr, C.indices)
        self._solver = Solver(
            C.shape[1],
            C.shape[0],
            *(torch.tensor(each, dtype=torch.int64) for each in pattern),
            moreau.Cones(
                num_zero_cones=form.A.shape[0], num_nonneg_cones=len(rows), dir_cones=direct
            ),
            moreau.Settings(
                solver=settings.solver,
                device="cpu",
                batch_size=settings.batch,
                **{field: kind(**settings.options)},
            ),
        )
        self._matrices = torch.from_numpy(form.P.data), torch.from_numpy(C.data)
        self._rows = torch.from_numpy(rows) if direct else slice(None)
        self._warm = settings.warm
        # For each id, the batch in which it was last solved and its place there.
        self._last: dict[int, tuple[Any, int]] = {}

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        import torch
        from moreau import SolverStatus

        q, b, h = self._form.vectors(params)
        right = torch.cat([b, h[:, self._rows]], dim=1)
        solution = self._solver.solve(*self._matrices, q, right, warm_start=self._start(ids))
        info = self._solver.info
        for sample, status in enumerate(info.status):
            if status not in (SolverStatus.Solved, SolverStatus.AlmostSolved):
                raise RuntimeError(f"Moreau ended sample {sample} as {status}")
        self.iterations = float(info.iterations.double().mean())
        if self._warm:
            start = solution.to_warm_start()
            self._last |= {key: (start, place) for place, key in enumerate(ids)}
        return self._form.variables(solution.x)

    def reset(self) -> None:
        self._last.clear()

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
