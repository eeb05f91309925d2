"""ProxSuite: the dense ProxQP solver with its own backward pass, both in parallel.

This makes the calls of `proxsuite.torch.qplayer.QPFunction` itself. That layer chooses its own
threads and factorisation, has no warm start, and copies out constant matrices' gradients too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Settings
from bench.methods._shared import ARRAYS, SPARSE_SPELLINGS, gave_up, of_sample

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np
    from torch import Tensor

_BACKWARD = ("eps_backward", "rho_backward", "mu_backward")


class ProxSuite:
    label = "ProxSuite"
    colour = "#332288"
    packages = ("proxsuite",)
    install = "it comes with the 'peers' extra"
    preload = ("proxsuite", ARRAYS)
    modes = ("cs", "wu")
    entries: ClassVar[tuple[dict[str, Any], ...]] = ({"options": {"eps_abs": 1e-6}}, {})
    spellings = SPARSE_SPELLINGS

    @staticmethod
    def defaults(settings: Settings) -> dict[str, Any]:
        """The options are ProxQP's settings, and the three of QPFunction's backward pass."""
        # The gradient's error is some tens of times mu_backward, which costs no time to lower.
        # At its usual eps_primal_inf, ProxQP calls some feasible LPs infeasible.
        # Without the gap, it can stop with a multiplier on a slack row, most of all when warm.
        forward = {"eps_abs": 1e-9, "eps_primal_inf": 1e-12, "check_duality_gap": True}
        return forward | dict.fromkeys(_BACKWARD, 1e-9)

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        from proxsuite import proxqp

        from bench.methods._arrays import Workspaces

        self._form = form = MatrixForm(problem, varying=True)
        form.require_dense_fit(settings.batch, self.label)
        self._rows = form.two_sided()
        self._constant = {"H": form.P.toarray(), "A": form.A.toarray(), "C": self._rows.C.toarray()}
        self._varying = form.varying(
            H=lambda P, A, G: P.toarray(),
            A=lambda P, A, G: A.toarray(),
            C=lambda P, A, G: G[self._rows.rows].toarray(),
        )
        self._options = dict(settings.options)
        self._backward = [self._options.pop(name) for name in _BACKWARD]
        self._layer = Workspaces(self._solve, self._adjoint)
        self._cores, self._warm = settings.cores, settings.warm
        # A build without OpenMP, such as the wheel for macOS, has only the calls for one sample.
        self._parallel = settings.cores > 1 and hasattr(proxqp.dense, "solve_in_parallel")
        self._solvers: Any = []
        self._last: dict[int, tuple[np.ndarray, ...]] = {}

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        q, b, h = self._form.vectors(params)
        matrices = (values(params) for values in self._varying.values())
        return self._form.variables(self._layer(ids, q, b, *self._rows.limits(h), *matrices))

    def reset(self) -> None:
        self._solvers = []
        self._last.clear()

    close = reset

    def _solve(self, ids: Sequence[int], *arrays: np.ndarray) -> np.ndarray:
        import numpy as np
        from proxsuite import proxqp

        # New workspaces each time: one that is updated after a backward pass gives wrong gradients.
        self._solvers = proxqp.dense.VectorQP() if self._parallel else []
        varying, matrices = dict(zip(self._varying, arrays[4:], strict=True)), self._constant
        for k, (key, *vectors) in enumerate(zip(ids, *arrays[:4], strict=True)):
            if varying:
                matrices = matrices | of_sample(varying, k, 2)
            self._solvers.append(self._workspace(self._last.get(key), matrices, *vectors))
            if not self._parallel:
                self._solvers[-1].solve()
        if self._parallel:
            proxqp.dense.solve_in_parallel(self._solvers, self._cores)

        results = [solver.results for solver in self._solvers]
        for sample, (key, result) in enumerate(zip(ids, results, strict=True)):
            if result.info.status != proxqp.QPSolverOutput.PROXQP_SOLVED:
                raise gave_up(f"ProxQP ended sample {sample} as {result.info.status.name}")
            if self._warm:
                self._last[key] = result.x.copy(), result.y.copy(), result.z.copy()
        self.iterations = float(np.mean([result.info.iter for result in results]))
        return np.array([result.x for result in results])

    def _workspace(
        self, start: tuple[np.ndarray, ...] | None, matrices: dict, *sample: np.ndarray
    ) -> Any:
        from proxsuite import proxqp

        q, b, lower, upper = sample
        # Left to itself it takes PrimalLDLT where rows far outnumber variables, and its backward
        # pass is then some percent off.
        backend = proxqp.dense.DenseBackend.PrimalDualLDLT
        solver = proxqp.dense.QP(len(q), len(b), len(upper), dense_backend=backend)
        for name, value in self._options.items():
            setattr(solver.settings, name, value)
        if start:
            solver.settings.initial_guess = proxqp.InitialGuess.WARM_START
        solver.init(matrices["H"], q, matrices["A"], b, matrices["C"], lower, upper)
        if start:
            solver.results.x, solver.results.y, solver.results.z = start
        return solver

    def _adjoint(self, gradient: np.ndarray) -> list[np.ndarray]:
        import numpy as np
        from proxsuite import proxqp

        # It takes the loss's gradient by the multipliers too, which is zero.
        rows = np.pad(gradient, [(0, 0), (0, len(self._constant["A"]) + len(self._constant["C"]))])
        if self._parallel:
            derivatives = proxqp.dense.VectorLossDerivatives()
            for row in rows:
                derivatives.append(row)
            proxqp.dense.solve_backward_in_parallel(
                self._cores, self._solvers, derivatives, *self._backward
            )
        else:
            for solver, row in zip(self._solvers, rows, strict=True):
                proxqp.dense.compute_backward(solver, row, *self._backward)
        found = [solver.model.backward_data for solver in self._solvers]
        names = [f"dL_d{name}" for name in ("g", "b", "l", "u", *self._varying)]
        return [np.array([getattr(each, name) for each in found]) for name in names]


METHOD = ProxSuite
