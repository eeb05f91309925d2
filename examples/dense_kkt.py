"""A method of your own: DAQP for the solution, and a dense KKT solve for its gradient.

diffapqp-bench run --problem portfolio --method examples/dense_kkt.py:DenseKKT diffapqp
"""

from collections.abc import Sequence

import cvxpy as cp
import daqp
import numpy as np
import torch
from torch import Tensor

from bench.methods import MatrixForm, Settings

EQUALITY = 5  # DAQP's mark for a row that is always active.


class DenseKKT:
    packages = ("daqp",)  # Optional: their versions are stored with the results.

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        """Set-up, which is not timed."""
        self.form = form = MatrixForm(problem)  # Skips a problem whose matrices are not constant.
        if form.P.shape[0] > 2_000:
            raise NotImplementedError("too large for dense matrices")  # The row is skipped.
        self.P = form.P.toarray()
        self.C = np.vstack([form.A.toarray(), form.G.toarray()])
        self.is_equality = np.arange(len(self.C)) < form.A.shape[0]

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> dict[str, Tensor]:
        """A batch of parameters in, and a batch of each variable out."""
        q, b, h = self.form.vectors(params)
        samples = zip(q, torch.cat([b, h], dim=1), strict=True)
        return self.form.variables(torch.stack([self.solve(*sample) for sample in samples]))

    def solve(self, q: Tensor, right: Tensor) -> Tensor:
        upper = right.detach().numpy()
        lower = np.where(self.is_equality, upper, -np.inf)
        sense = (EQUALITY * self.is_equality).astype(np.intc)
        _, _, status, info = daqp.solve(self.P, q.detach().numpy(), self.C, upper, lower, sense)
        if status < 1:
            raise RuntimeError(f"DAQP failed with status {status}")

        # With the active rows known, the solution solves one linear system, the KKT system. Solving
        # that in PyTorch gives the same x again, and now with a gradient.
        active = self.is_equality | (info["lam"] != 0)
        rows = self.C[active]
        kkt = np.block([[self.P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        return torch.linalg.solve(torch.from_numpy(kkt), torch.cat([-q, right[active]]))[: len(q)]
