"""qpth, the layer of OptNet: a dense interior-point method, batched in PyTorch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bench.methods._matrix_form import MatrixForm
from bench.methods._method import Settings
from bench.methods._shared import ARRAYS

if TYPE_CHECKING:
    import cvxpy as cp
    from torch import Tensor


class Qpth:
    label = "qpth"
    colour = "#44AA99"
    packages = ("qpth",)
    install = "run `make peers`, or `pip install --no-deps qpth`"
    preload = ("qpth.qp", ARRAYS)
    keeps_state = False

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        """The options are those of `QPFunction`."""
        import torch
        from qpth.qp import QPFunction

        self._form = form = MatrixForm(problem, varying=True, needs_inequality=True)
        form.require_dense_fit(settings.batch, self.label)
        # Checked here once, so that the layer need not check each sample. Where parameters enter
        # P, only its pattern is known.
        P = torch.from_numpy(form.P.toarray())
        if not P.diagonal().all() if P.isnan().any() else torch.linalg.cholesky_ex(P).info:
            raise NotImplementedError(
                "qpth needs a cost that is strictly convex in every variable, CVXPY's own included"
            )
        self._layer = QPFunction(**{"verbose": -1, "check_Q_spd": False} | settings.options)

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        q, b, h = self._form.vectors(params)
        # For a matrix with no batch axis, qpth returns the mean of the samples' gradients and not
        # their sum. It expands such a matrix itself, so doing that here costs nothing.
        P, A, G = (
            each.expand(len(q), -1, -1) if each.requires_grad else each
            for each in self._form.matrices(params)
        )
        return self._form.variables(self._layer(P, q, G, h, A, b))


METHOD = Qpth
