"""Solves and differentiates whole batches, in NumPy, and remembers each sample's last answer."""

from __future__ import annotations

import warnings
from collections import Counter, OrderedDict
from collections.abc import Hashable, Sequence

import numpy as np

from .adjoint import Adjoint
from .apqp import APQP, Restart, Vectors
from .errors import ConvergenceWarning
from .pool import Pool
from .solvers import backend_class
from .worker import Answer, Request

WARM_START_BYTES = 512 * 2**20


class WarmStarts:
    """Holds at most WARM_START_BYTES, and forgets the sample solved longest ago first."""

    def __init__(self) -> None:
        self.starts: OrderedDict[Hashable, Restart] = OrderedDict()
        self.bytes = 0

    def put(self, key: Hashable, start: Restart) -> None:
        if key in self.starts:
            self.bytes -= _size(self.starts.pop(key))
        self.starts[key] = start
        self.bytes += _size(start)
        while self.bytes > WARM_START_BYTES:
            self.bytes -= _size(self.starts.popitem(last=False)[1])


def _size(start: Restart) -> int:
    return 1024 + sum(array.nbytes for array in start)  # Python's own overhead counts too


class Engine:
    def __init__(self, apqp: APQP, cores: int) -> None:
        self.apqp = apqp
        self.pool = Pool(apqp, cores)
        self.store = WarmStarts()
        self.counters: Counter[str] = Counter()

    def reset(self) -> None:
        self.store = WarmStarts()
        self.pool.reset()

    def solve(
        self, request: Request, theta: np.ndarray, ids: Sequence[Hashable] | None
    ) -> list[Answer]:
        keys = [(request.solver, sample) for sample in ids or ()]
        starts = [self.store.starts.get(key) for key in keys] or [None] * len(theta)
        jobs = [(request, *job) for job in zip(theta, starts, strict=True)]
        auto = request.solver == "auto"
        with backend_class(request.solver).interruptible():
            answers = self.pool.map("solve", jobs, reduced=auto, processes=auto)
        for key, answer in zip(keys, answers, strict=False):
            if answer.restart is not None:
                self.store.put(key, answer.restart)
        for i, answer in enumerate(answers):
            info = answer.info
            self.counters.update(
                solves=1,
                iterations=info.iterations,
                workspaces=int(not info.reused_workspace),
                warm_starts=int(info.warm_started),
                fallbacks=int(info.route == "fallback"),
            )
            if info.status == "inaccurate":
                _warn(f"sample {i} missed its tolerance: the residual is {info.residual:.1e}")
        return [answer._replace(restart=None) for answer in answers]

    def differentiate(
        self,
        request: Request,
        how: Adjoint,
        theta: np.ndarray,
        answers: list[Answer],
        seeds: list[np.ndarray | None],
    ) -> np.ndarray:
        """From the batch's gradients for (value, x, nu, lam), None where unused, to θ's."""
        gradient = np.zeros_like(theta)
        solved = {i: answer for i, answer in enumerate(answers) if not np.isnan(answer.value)}
        weights, *others = seeds
        if weights is not None:
            for i, answer in solved.items():
                # The envelope theorem: only the Lagrangian's explicit dependence on θ counts.
                envelope = Vectors(answer.x, -answer.nu, -answer.lam)
                gradient[i] = weights[i] * self.apqp.pull_back(envelope, 1.0)
        if any(seed is not None for seed in others):
            jobs = [
                (
                    how,
                    [None if seed is None else seed[i] for seed in others],
                    answer.active,
                    (theta[i], answer.x, answer.lam) if how.full else None,
                )
                for i, answer in solved.items()
            ]
            exact = how.mode == "direct" and not how.full
            auto = request.solver == "auto"
            results = self.pool.map(
                "differentiate", jobs, reduced=exact, processes=auto, iterative=how.mode != "direct"
            )
            for i, (part, complaint) in zip(solved, results, strict=True):
                gradient[i] += part
                if complaint:
                    _warn(f"the gradient of sample {i} is inexact: {complaint}")
        return gradient


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
