"""A problem's analyses: one if its matrices are constant, and otherwise one for each φ."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..problem.apqp import APQP
from ..problem.matrix_map import MatrixMap
from ..problem.scaled import ScaledProblem
from .analysis import Analysis
from .dense import DenseRoute


class Family:
    """`apqp` holds the constant parts of the matrices, and `matrices` says how φ adds to them."""

    def __init__(self, apqp: APQP, matrices: MatrixMap | None) -> None:
        self.apqp, self.matrices = apqp, matrices
        self._last: tuple[np.ndarray, Analysis] | None = None

    @cached_property
    def typical(self) -> Analysis:
        """The analysis that chooses the route. Matrices that vary get generic values for it."""
        if self.matrices is None:
            return Analysis(ScaledProblem(self.apqp))
        rng = np.random.default_rng(0)
        ones = replace(self.matrices, slope=abs(self.matrices.slope))
        return Analysis(ScaledProblem(ones.at(self.apqp, rng.uniform(1, 2, len(ones.signs)))))

    def at(self, phi: np.ndarray) -> Analysis:
        """The last one is kept, so matrices that are shared or unchanged are analysed once."""
        if self.matrices is None:
            return self.typical
        last = self._last
        if last is None or not np.array_equal(last[0], phi):
            problem = ScaledProblem(self.matrices.at(self.apqp, phi))
            last = self._last = (phi.copy(), Analysis(problem, self.matrices))
        return last[1]

    @cached_property
    def dense(self) -> DenseRoute | None:
        """The dense route, if it is the cheaper one."""
        if not self.typical.suits_kernel(set_up_each_sample=self.matrices is not None):
            return None
        if self.matrices is not None:
            return DenseRoute.varying(self.typical.problem, self.apqp, self.matrices)
        return DenseRoute.constant(self.typical.problem, self.typical.form)

    def __getstate__(self) -> dict:
        """A worker process needs no dense route."""
        return {name: value for name, value in vars(self).items() if name != "dense"}
