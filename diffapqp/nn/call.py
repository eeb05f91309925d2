"""One call of a layer, on the NumPy side of autograd."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from ..compile.canonical import Layout
from ..compile.diagnostics import Convexity
from ..compile.parameters import admit
from ..errors import SolveError, ZeroGradientWarning
from ..problem.apqp import APQP
from ..problem.matrices import largest
from ..runtime.solver import Batch, Settings, Status
from ..solvers.backward import BackwardPass

if TYPE_CHECKING:
    from ..engine import Engine, SolvedBatch


_NO_PHI = np.zeros((1, 0))


class ZeroGradientWatch:
    """Warns once when the predicted costs of a linear program get no gradient."""

    def __init__(self, apqp: APQP, regularization_eps: float, linear: bool) -> None:
        self._eps = regularization_eps
        in_cost, in_rows = (
            abs(apqp.slope[part]).sum(axis=0) > 0 for part in (slice(apqp.n), slice(apqp.n, -1))
        )
        self._entries = np.flatnonzero(in_cost & ~in_rows & linear)

    @property
    def active(self) -> bool:
        """Whether there are such costs, and no warning has been given yet."""
        return bool(len(self._entries))

    def watch(self, theta: np.ndarray, seeds: np.ndarray, gradient: np.ndarray, n: int) -> None:
        if not seeds[:, :n].any():
            return
        # A regularised program's vertex leaves the rounding of seed / ε in place of 0.
        noise = (
            1e-12
            * largest(seeds.ravel())
            / (self._eps or largest(theta[:, self._entries].ravel()) or 1)
        )
        if largest(gradient[:, self._entries].ravel()) <= noise:
            self._entries = self._entries[:0]
            warnings.warn(
                "the gradient for the costs is zero in every sample, so they cannot learn. "
                "A linear program's solution stays on its vertex while its costs move. "
                f"regularization_eps (now {self._eps:g}) adds a quadratic term that pulls it off "
                "the vertex. Choose it near the cost differences that matter, divided by the "
                "variables' size.",
                ZeroGradientWarning,
                stacklevel=2,
            )


@dataclass
class LayerCall:
    """The methods after `solve` are linear maps. Each takes a sample's number for each row."""

    engine: Engine
    layout: Layout
    convexity: Convexity | None
    zero_gradient: ZeroGradientWatch
    settings: Settings
    backward: BackwardPass
    rounding: np.ndarray
    ids: Sequence[Hashable] | None
    keep_failures: bool
    theta: np.ndarray = field(init=False)
    solved: SolvedBatch = field(init=False)
    times: tuple[float, float] = field(init=False)  # when the solving began and ended

    def solve(self, theta: np.ndarray, phi: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The values, x, and the multipliers of A and of G."""
        self.theta, ids = admit(self.layout.in_vectors, theta), self.ids
        if phi is not None and self.convexity:
            phi = admit(self.layout.in_matrices, phi)
            self.convexity.require(phi)
        if ids is not None and len(ids) < len(theta):  # vmap has stacked several batches
            ids = [(turn, key) for turn in range(len(theta) // len(ids)) for key in ids]
        began = perf_counter()
        batch = Batch(self.theta, self.rounding, _NO_PHI if phi is None else phi)
        self.solved = self.engine.solve(self.settings, self.backward, batch, ids)
        self.times, solutions = (began, perf_counter()), self.solved.solutions
        if self.solved.answered is not None and not self.keep_failures:
            failed = np.flatnonzero(~self.solved.answered).tolist()
            raise SolveError({i: Status(solutions.status[i]).name.lower() for i in failed})
        n, p, point = self.engine.apqp.n, self.engine.apqp.p, solutions.point
        return (
            solutions.value,
            point[:, :n],
            point[:, n : n + p].copy(),
            point[:, n + p :].copy(),
        )

    def vjp(self, samples: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """From gradients for x, or for (x, y), to those for θ."""
        return self.rhs_transposed(samples, self.adjoint(samples, seeds))

    def jvp(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """From changes of θ to those of (x, y)."""
        return self.inverse(samples, self.rhs(samples, changes))

    def adjoint(self, samples: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """K⁻¹, by the backward pass that was asked for. At the optimum, K(x, y) = (−q, r)."""
        adjoints = self.engine.solve_kkt(self.solved, samples, seeds)
        answered, watch = self.solved.answered, self.zero_gradient
        if watch.active and (answered is None or answered.any()):
            gradient = self.rhs_transposed(samples, adjoints)
            watch.watch(self.theta, seeds, gradient, self.engine.apqp.n)
        return adjoints

    def inverse(self, samples: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """K⁻¹ in forward mode, or as the adjoint's own transpose."""
        if not self.backward.exact:
            raise NotImplementedError(
                "the paper's backward passes give first derivatives in reverse mode only. For "
                "forward mode or second derivatives, leave reduced_kkt and mode at their defaults."
            )
        return self.engine.solve_kkt(self.solved, samples, rhs)

    def rhs(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """From changes of θ to those of (−q, r)."""
        rhs = self.engine.family.typical.problem.push(changes)[:, :-1].copy()
        rhs[:, : self.engine.apqp.n] *= -1
        return rhs

    def rhs_transposed(self, samples: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        return self.engine.family.typical.problem.pull_back(adjoints, self.engine.apqp.n)

    def jvp_of_x(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return self.jvp(samples, changes)[:, : self.engine.apqp.n].copy()

    def envelope(self, samples: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From (x, y, 1) to the value's gradient for θ.

        By the envelope theorem, only the Lagrangian's explicit dependence on θ counts.
        """
        return self.engine.family.typical.problem.pull_back(self._signed(samples, points))

    def envelope_transposed(self, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return self._signed(samples, self.engine.family.typical.problem.push(changes))

    def _signed(self, samples: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """With the sign of r's entries turned, and zeros for the samples that have no answer."""
        rows = rows.copy()
        rows[:, self.engine.apqp.n : -1] *= -1
        if self.solved.answered is not None:
            rows[~self.solved.answered[samples]] = 0
        return rows
