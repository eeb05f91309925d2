"""One call of a layer, on the NumPy side of autograd."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter

import numpy as np

from .adjoint import Adjoint
from .autograd import Map
from .engine import Call, Engine
from .errors import SolveError, ZeroGradientWarning
from .matrices import largest
from .outputs import Info
from .parameters import ParameterSpec, admit
from .worker import Request


class Costs:
    """Warns once when the predicted costs of a linear program get no gradient."""

    def __init__(self, engine: Engine, regularization_eps: float, linear: bool) -> None:
        apqp, self._eps = engine.apqp, regularization_eps
        in_cost, in_rows = (
            abs(apqp.slope[part]).sum(axis=0) > 0 for part in (slice(apqp.n), slice(apqp.n, -1))
        )
        self._entries = np.flatnonzero(in_cost & ~in_rows & linear)

    def watch(self, theta: np.ndarray, seeds: np.ndarray, gradient: np.ndarray, n: int) -> None:
        if not len(self._entries) or not seeds[:, :n].any():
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
class Job:
    engine: Engine
    specs: dict[str, ParameterSpec]
    costs: Costs
    request: Request
    how: Adjoint
    ids: list[Hashable] | None
    keep_failures: bool
    info: list[Info] = field(init=False)
    times: tuple[float, float] = field(init=False)  # when the solving began and ended
    call: Call = field(init=False)

    def solve(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, ids = admit(self.specs, theta), self.ids
        if ids is not None and len(ids) < len(theta):  # vmap has stacked several batches
            ids = [(turn, key) for turn in range(len(theta) // len(ids)) for key in ids]
        began = perf_counter()
        answers = self.engine.solve(self.request, theta, ids)
        self.times = (began, perf_counter())
        self.call = Call.of(self.request, self.how, theta, answers)
        if not self.keep_failures and not self.call.ok.all():
            raise SolveError({int(i): answers.status[i] for i in np.flatnonzero(~self.call.ok)})
        self.info = list(map(Info, *(part.tolist() for part in answers[:6])))
        return answers.value, np.concatenate([answers.x, answers.y], axis=1)

    @property
    def jacobian(self) -> Map:
        return Map(partial(self.engine.push, self.call), self._differentiate)

    def _differentiate(self, samples: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        gradient = self.engine.differentiate(self.call, samples, seeds)
        if self.call.ok.any():
            self.costs.watch(self.call.solved.theta, seeds, gradient, self.engine.apqp.n)
        return gradient

    @property
    def envelope(self) -> Map:
        """The envelope theorem: only the Lagrangian's explicit dependence on θ counts."""
        apqp, ok = self.engine.apqp, self.call.ok

        def gradient(samples: np.ndarray, points: np.ndarray) -> np.ndarray:
            points = np.where(ok[samples, None], points, 0)
            return apqp.pull_back(points[:, : apqp.n], -points[:, apqp.n : -1], points[:, -1])

        def transposed(samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
            q, r, c = apqp.push(np.where(ok[samples, None], changes, 0))
            return np.column_stack([q, -r, c])

        return Map(gradient, transposed)
