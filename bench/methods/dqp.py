"""dQP, which differentiates the answer of any solver: dense with DAQP, or sparse with PIQP."""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Settings
from bench.methods._shared import ARRAYS, SPARSE_SPELLINGS, gave_up

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor


# From how many variables joblib's workers pay, and their kind: PIQP gains nothing by threads.
_WORKERS = {"daqp": (300, "threading"), "piqp": (2_000, "loky")}


class Dqp:
    label = "dQP"
    colour = "#AA4499"
    packages = ("libdqp", "qpsolvers")
    install = "run `make peers`, or `pip install --no-deps libdqp qpsolvers`"
    # All that dqp imports, but not dqp, which prints as it loads.
    preload = ("qpsolvers", "joblib", "pandas", "matplotlib.pyplot", ARRAYS)
    solvers: ClassVar = {"daqp": "DAQP", "piqp": "PIQP"}
    default_solvers = ("daqp", "piqp")
    spellings = SPARSE_SPELLINGS
    keeps_state = False

    @staticmethod
    def defaults(settings: Settings) -> dict[str, Any]:
        """The options are those of `dqp.build_settings`, and `lsq_solver` for its sparse pass."""
        if settings.solver == "daqp":
            return {}
        # Where active rows are dependent, as in a dispatch, dQP falls back on least squares. Its
        # own choice, "scipy", leaves the gradient about 40% off. PIQP is exact, and quicker.
        return {"eps_abs": 1e-9, "lsq_solver": "piqp"}

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        _import_quietly()
        import dqp
        import joblib

        self._form = form = MatrixForm(problem, varying=True, needs_inequality=True)
        self._sparse = settings.solver == "piqp"
        if self._sparse:
            matrices = {"P": form.P, "A": form.A, "G": form.G}
            self._patterns = {k: dqp.csc_scipy_to_torch(m.tocsc()) for k, m in matrices.items()}
            self._varying = form.varying(
                P=lambda P, A, G: P.tocsc(),
                A=lambda P, A, G: A.tocsc(),
                G=lambda P, A, G: G.tocsc(),
            )
        else:
            form.require_dense_fit(settings.batch, "dQP with DAQP")

        options = dict(settings.options)
        _choose_least_squares(options.pop("lsq_solver", "scipy"))
        vars(sys.modules["dqp.dQP"])["call_single_qpsolvers"] = _solve_in_worker
        least_variables, self._backend = _WORKERS[settings.solver]
        large = form.P.shape[0] >= least_variables
        chosen = {
            "solve_type": "sparse" if self._sparse else "dense",
            "qp_solver": settings.solver,
            "omp_parallel": large and min(settings.cores, settings.batch) > 1,
            "n_cpu": settings.cores,
        }
        self._layer = dqp.dQP_layer(dqp.build_settings(**chosen | options))
        self._has_processes = self._layer.omp_parallel and self._backend == "loky"
        if self._has_processes:
            # They take a second to start, which belongs to the set-up.
            start = joblib.delayed(_start_worker)()
            joblib.Parallel(settings.cores, batch_size=1)([start] * 2 * settings.cores)

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        import joblib

        q, b, h = self._form.vectors(params)
        # dQP takes no shared matrix, and no batch axis for a batch of one.
        if self._sparse:
            P, A, G = (self._sparse_matrices(name, params, len(q)) for name in "PAG")
        elif len(q) > 1:
            P, A, G = (each.expand(len(q), -1, -1) for each in self._form.matrices(params))
        else:
            P, A, G = (each[0] if each.ndim > 2 else each for each in self._form.matrices(params))
        with joblib.parallel_config(self._backend):
            x, *_ = self._layer(P, q, G, h, *((A, b) if b.shape[1] else ()))
        return self._form.variables(x)

    def close(self) -> None:
        from joblib.externals.loky import get_reusable_executor

        if self._has_processes:
            get_reusable_executor(reuse=True).shutdown()

    def _sparse_matrices(self, name: str, params: dict[str, Tensor], batch: int) -> Any:
        import torch

        pattern = self._patterns[name]
        matrices = [pattern] * batch
        if name in self._varying:
            indices = pattern.ccol_indices(), pattern.row_indices()
            matrices = [
                torch.sparse_csc_tensor(*indices, values, pattern.shape, check_invariants=False)
                for values in self._varying[name](params).expand(batch, -1)
            ]
        return matrices if batch > 1 else matrices[0]


def _import_quietly() -> None:
    """dQP prints as it loads, and for each sample that needs least squares."""
    with contextlib.redirect_stdout(io.StringIO()):
        import dqp  # noqa: F401
    for name in ("dqp.dQP", "dqp.lin_solvers"):
        vars(sys.modules[name])["print"] = lambda *_, **__: None


def _start_worker() -> None:
    import qpsolvers  # noqa: F401


def _solve_in_worker(*arguments: Any) -> SimpleNamespace:
    """In place of dQP's own, which loads torch in each worker and cannot pickle PIQP's result."""
    import qpsolvers

    *data, options = arguments
    solution = qpsolvers.solve_problem(qpsolvers.Problem(*data), **options)
    if not solution.found:
        raise gave_up(f"dQP's solver, {options['solver']}, failed on a sample")
    return SimpleNamespace(x=solution.x, y=solution.y, z=solution.z)


def _choose_least_squares(solver: str) -> None:
    """dQP has no setting for this, and tells its users to edit the call in its source."""
    names = vars(sys.modules["dqp.lin_solvers"])
    original = names.setdefault("original_sparse_LSQ", names["sparse_LSQ"])
    chosen = {} if solver == "scipy" else {"lsq_solver": solver, "eps_abs": 1e-9, "eps_rel": 1e-9}
    names["sparse_LSQ"] = lambda A, b, **own: original(A, b, **own | chosen)


METHOD = Dqp
