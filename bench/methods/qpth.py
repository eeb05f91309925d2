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

        from bench.methods._arrays import dense

        self._form = form = MatrixForm(problem, needs_inequality=True)
        form.require_dense_fit(settings.batch, self.label)
        self._P, self._A, self._G = map(dense, (form.P, form.A, form.G))
        # Checked here once, so that the layer need not check each sample.
        if torch.linalg.cholesky_ex(self._P).info:
            raise NotImplementedError(
                "qpth needs a cost that is strictly convex in every variable, CVXPY's own included"
            )
        self._layer = QPFunction(**{"verbose": -1, "check_Q_spd": False} | settings.options)

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        q, b, h = self._form.vectors(params)
        return self._form.variables(self._layer(self._P, q, self._G, h, self._A, b))


METHOD = Qpth
