"""Solves and differentiates whole batches in NumPy, on as many workers as pay."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .adjoint import Adjoint
from .answers import Answers
from .apqp import APQP
from .auto.analysis import Analysis
from .errors import ConvergenceWarning
from .pool import Pool
from .solvers import backend_class
from .warm_starts import WarmStarts
from .worker import Request, Solved

PROCESS_SECONDS = 2e-3  # the estimated work that each process must be given
# PIQP cannot be interrupted, so a sample estimated above this is solved where it can be killed.
PATIENCE = 0.3
# LSQR and MINRES release the GIL only to multiply. With fewer non-zeros than this, threads spend
# longer passing it back and forth than they save.
ITERATIVE_THREAD_WORK = 30_000


@dataclass(frozen=True)
class Call:
    """A solved batch, as its derivatives need it."""

    request: Request
    how: Adjoint
    solved: Solved
    ok: np.ndarray

    @classmethod
    def of(cls, request: Request, how: Adjoint, theta: np.ndarray, answers: Answers) -> Call:
        exact = (answers.status == "optimal") & (request.solver == "auto")
        solved = Solved(theta, answers.x, answers.y, answers.held, exact)
        return cls(request, how, solved, ~np.isnan(answers.value))


class Engine:
    def __init__(self, apqp: APQP, cores: int) -> None:
        self.apqp, self.pool = apqp, Pool(cores)
        self.counters: Counter[str] = Counter()
        self._analysis: Analysis | None = None
        self._stores: dict[str, WarmStarts] = {}

    def reset(self) -> None:
        self._stores = {}
        self.pool.reset()

    def solve(self, request: Request, theta: np.ndarray, ids: Sequence[Hashable] | None) -> Answers:
        self._analysis = self._analysis or Analysis(self.apqp, theta[0])
        store = self._stores.setdefault(request.solver, WarmStarts())
        starts = np.full(len(theta), None) if ids is None else store.get(ids)
        auto = request.solver == "auto"
        count, remote = self._spread(len(theta), auto)
        shares = [(request, theta[k::count], starts[k::count]) for k in range(count)]
        with nullcontext() if auto else backend_class(request.solver).interruptible():
            parts = self.pool.run(self._analysis, "solve", shares, remote)
        answers = Answers(*_merged(parts, [slice(k, None, count) for k in range(count)]))
        if ids is not None:
            store.put(ids, answers.restart)
        counters = self.counters
        counters["solves"] += len(theta)
        counters["iterations"] += int(answers.iterations.sum())
        counters["workspaces"] += len(theta) - int(np.count_nonzero(answers.reused_workspace))
        counters["warm_starts"] += int(np.count_nonzero(answers.warm_started))
        counters["fallbacks"] += answers.route.tolist().count("fallback")
        for i in (answers.status == "inaccurate").nonzero()[0]:
            _warn(f"sample {i} could not be verified: its residual is {answers.residual[i]:.1e}")
        return answers

    def _spread(self, samples: int, auto: bool) -> tuple[int, int]:
        """How many shares, and how many of them go to other processes."""
        assert self._analysis is not None
        count = min(self.pool.cores, samples)
        if not auto:
            return count, 0
        seconds = self._analysis.seconds
        count = max(min(count, int(samples * seconds / PROCESS_SECONDS)), 1)
        return count, count - (seconds < PATIENCE)

    def differentiate(self, call: Call, samples: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """From gradients for (x, y), a row for each of `samples`, to those for θ."""
        x, y = self._invert(call, samples, seeds[:, : self.apqp.n], seeds[:, self.apqp.n :])
        return self.apqp.pull_back(-x, y)

    def push(self, call: Call, samples: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """From changes of θ to those of (x, y)."""
        if not call.how.exact:
            raise NotImplementedError(
                "the paper's backward passes give first derivatives in reverse mode only. For "
                "forward mode or second derivatives, leave reduced_kkt and mode at their defaults."
            )
        q, r, _ = self.apqp.push(changes)
        return np.concatenate(self._invert(call, samples, -q, r), axis=1)

    def _invert(
        self, call: Call, samples: np.ndarray, u: np.ndarray, v: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's KKT system on (u, v). One that failed adds no gradient."""
        assert self._analysis is not None
        if not (ok := call.ok[samples]).all():
            x, y = np.zeros_like(u), np.zeros_like(v)
            if ok.any():
                x[ok], y[ok] = self._invert(call, samples[ok], u[ok], v[ok])
            return x, y
        count, remote = self._spread(len(call.ok), call.how.exact and call.request.solver == "auto")
        entries = sum(matrix.nnz for matrix in (self.apqp.P, self.apqp.A, self.apqp.G))
        if not remote and entries < ITERATIVE_THREAD_WORK:
            count = 1
        settings: tuple = (call.how,)
        task = "differentiate"
        if call.how.exact:
            task, settings = "invert", (call.request.number, call.request.tolerances is not None)
        places = [samples % count == k for k in range(count)] if count > 1 else [slice(None)]
        shares = [
            (
                *settings,
                Solved(*(part[k::count] for part in call.solved)),
                samples[rows] // count,
                u[rows],
                v[rows],
            )
            for k, rows in enumerate(places)
        ]
        x, y, complaints = _merged(self.pool.run(self._analysis, task, shares, remote), places)
        for row in (complaints != "").nonzero()[0]:
            _warn(f"the gradient of sample {samples[row]} is inexact: {complaints[row]}")
        return x, y


def _merged(parts: list[Any], places: list[Any]) -> list[np.ndarray]:
    """The workers' tuples of arrays, with their rows back in the batch's order."""
    if len(parts) == 1:
        return parts[0]
    size = sum(len(part[0]) for part in parts)
    merged = [np.empty((size, *array.shape[1:]), array.dtype) for array in parts[0]]
    for part, place in zip(parts, places, strict=True):
        for whole, array in zip(merged, part, strict=True):
            whole[place] = array
    return merged


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
