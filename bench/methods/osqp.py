"""OSQP with its own adjoint derivatives, and a kept workspace for each place in the batch.

`osqp.nn` does the same, but sets its solvers up anew at each call. From cold, a workspace keeps
only its ordering and symbolic factorisation: its step size and scaling came from another sample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Settings
from bench.methods._shared import ARRAYS, SPARSE_SPELLINGS, gave_up, of_sample

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np
    from torch import Tensor


class Osqp:
    label = "OSQP adjoint"
    colour = "#999933"
    packages = ("osqp",)
    preload = ("osqp", ARRAYS)
    modes = ("cs", "wu")
    entries: ClassVar[tuple[dict[str, Any], ...]] = (
        {},
        {"options": {"eps_abs": 1e-8, "eps_rel": 1e-8}},
        {"options": {"eps_abs": 1e-3, "eps_rel": 1e-3}},
    )
    spellings = SPARSE_SPELLINGS

    @staticmethod
    def defaults(settings: Settings) -> dict[str, Any]:
        """The options are OSQP's settings, and `scale`, which multiplies the cost and every row."""
        # The adjoint has a fixed regularisation, which swamps a small slack: a few samples of a
        # batch are then over 10% off. Scaling enlarges the slacks and keeps the multipliers.
        return {
            "eps_abs": 1e-5,
            "eps_rel": 1e-5,
            "polishing": True,
            "max_iter": 100_000,
            "adaptive_rho_interval": 50,
            "scale": 100.0,
        }

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        import numpy as np
        import osqp
        import scipy.sparse as sp

        from bench.methods._arrays import Workspaces

        self._form = form = MatrixForm(problem, varying=True, needs_inequality=True)
        self._rows = form.two_sided()
        self._options = {"verbose": False, **settings.options, "warm_starting": settings.warm}
        self._scale, self._warm = self._options.pop("scale"), settings.warm
        # Left to itself, each new solver searches for the installed back ends.
        self._algebra = osqp.default_algebra()
        layouts = {
            "Px": lambda P, A, G: sp.csc_matrix(sp.triu(P)),
            "Ax": lambda P, A, G: sp.csc_matrix(sp.vstack([A, G[self._rows.rows]])),
        }
        P, C = (self._scale * layout(form.P, form.A, form.G) for layout in layouts.values())
        self._patterns, self._constant = (P, C), {"Px": P.data, "Ax": C.data}
        self._varying = form.varying(**layouts)
        # OSQP's gradient is for one entry of P, and each one above the diagonal stands for two.
        self._mirrored = np.where(P.indices == P.tocoo().col, 1.0, 2.0)
        self._layer = Workspaces(self._solve, self._adjoint)
        self._cores, self._pool = settings.cores, ThreadPoolExecutor(settings.cores)
        self._solvers: dict[int, Any] = {}
        self._last: dict[int, Any] = {}

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        import torch

        q, b, h = self._form.vectors(params)
        lower, upper = (torch.cat([b, side], dim=1) for side in self._rows.limits(h))
        matrices = (values(params) for values in self._varying.values())
        x = self._layer(ids, *(self._scale * each for each in (q, lower, upper, *matrices)))
        return self._form.variables(x)

    def reset(self) -> None:
        self._solvers.clear()
        self._last.clear()

    def close(self) -> None:
        self._pool.shutdown()

    def _solve(
        self,
        ids: Sequence[int],
        q: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        *matrices: np.ndarray,
    ) -> np.ndarray:
        import numpy as np
        import osqp

        varying = dict(zip(self._varying, matrices, strict=True))

        def solve(k: int) -> Any:
            values = self._constant | of_sample(varying, k, 1) if varying else self._constant
            if k in self._solvers:
                solver = self._solvers[k]
                solver.update(q=q[k], l=lower[k], u=upper[k])
                if not self._warm:
                    # Its copy of the settings still has the rho that it was set up with.
                    solver.update_settings(rho=solver.settings.rho)
                if varying or not self._warm:
                    # Giving the matrices again makes OSQP choose the scaling for this sample.
                    solver.update(**values)
            else:
                solver = osqp.OSQP(algebra=self._algebra)
                P, C = (pattern.copy() for pattern in self._patterns)
                P.data[:], C.data[:] = values.values()
                solver.setup(P, q[k], C, lower[k], upper[k], **self._options)
                self._solvers[k] = solver
            if last := self._last.get(ids[k]):
                solver.warm_start(x=last.x, y=last.y)
            result = solver.solve(raise_error=False)
            if result.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
                raise gave_up(f"OSQP ended sample {k} as {result.info.status}")
            return result

        # OSQP drops an update whose limits cross, and would solve the sample before it again.
        if (crossed := (lower > upper).any(axis=1)).any():
            raise gave_up(f"sample {crossed.argmax()} is infeasible: two of its limits cross")
        results = self._each(solve, len(ids))
        if self._warm:
            self._last.update(zip(ids, results, strict=True))
        self.iterations = float(np.mean([result.info.iter for result in results]))
        return np.array([result.x for result in results])

    def _adjoint(self, gradient: np.ndarray) -> list[np.ndarray]:
        import numpy as np

        def adjoint(k: int) -> tuple[np.ndarray, ...]:
            solver = self._solvers[k]
            solver.adjoint_derivative_compute(dx=gradient[k])
            vectors = solver.adjoint_derivative_get_vec()
            if not self._varying:
                return vectors
            dP, dA = solver.adjoint_derivative_get_mat(as_dense=False)
            found = {"Px": self._mirrored * dP.x, "Ax": np.array(dA.x)}
            return *vectors, *(found[name] for name in self._varying)

        return [np.array(each) for each in zip(*self._each(adjoint, len(gradient)), strict=True)]

    def _each(self, work: Callable[[int], Any], batch: int) -> list[Any]:
        """The work on every sample, with a run of them for each thread."""
        step = -(-batch // self._cores)
        runs = [range(batch)[first : first + step] for first in range(0, batch, step)]
        spread = map if len(runs) == 1 else self._pool.map
        return [each for done in spread(lambda run: list(map(work, run)), runs) for each in done]


METHOD = Osqp
