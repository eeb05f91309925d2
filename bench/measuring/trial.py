"""The timed and memory-sampled part of a cell. Nothing of the harness's own runs inside it.

A first repeat whose timed part is under a second is a warm-up. One under 20 ms is rehearsed at the
start of each turn, because the other processes have emptied the caches.
"""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial

import cvxpy as cp
import numpy as np
import torch

from bench.measuring.expected import Expected
from bench.methods import Built, Forward, build_method
from bench.model import Arrays
from bench.resources import Sampler, descendant_cpu_seconds, limited_threads
from generators.instance import Instance
from reports.cell import Cell

__all__ = ["Repeat", "Rounds", "Trial", "in_turn", "load_libraries", "run_trial", "taking_turns"]

# Calls `prime` and then `timed`, `count` times. A caller's own can watch or interleave, and with
# `prime(discard=True)` it takes the last timed call back.
Rounds = Callable[[Callable[..., None], Callable[[], None], int], object]

# A process's first repeat pays for fresh memory, and for what a backward pass works out only once.
# Where its timed part is shorter than this, that would show, so it does not count.
_WARM_UP_BELOW_S = 1.0
# Another process's turn empties the processor's caches. A repeat this short is rehearsed first.
_REHEARSE_BELOW_S = 0.02


def in_turn(prime: Callable[[], None], timed: Callable[[], None], count: int) -> None:
    for _ in range(count):
        prime()
        timed()


def taking_turns(wait: Callable[[], None]) -> Rounds:
    """Repeats that let other processes go in between. `wait` returns at this one's next turn."""

    def rounds(prime: Callable[..., None], timed: Callable[[], None], count: int) -> None:
        def repeat(discard: bool) -> float:
            prime(discard=discard)
            started = time.perf_counter()
            timed()
            return time.perf_counter() - started

        took = repeat(False)
        discard = took < _WARM_UP_BELOW_S
        turns = count if discard else count - 1
        for _ in range(turns):
            wait()
            if took < _REHEARSE_BELOW_S:
                repeat(discard)
                discard = True
            took, discard = repeat(discard), False
        if turns:
            # Or the checks of this cell would come between the others' last calls.
            wait()

    return rounds


@dataclass
class Repeat:
    """One timed batch. Its arrays exist before memory is sampled, so keeping them costs none."""

    primal: Arrays
    gradient: Arrays
    value: np.ndarray
    forward_s: float = 0.0
    backward_s: float = 0.0
    cpu_s: float = 0.0
    iterations: float | None = None
    counters: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Trial:
    setup_s: float
    repeats: list[Repeat]
    memory: Sampler
    notes: set[str]


def run_trial(cell: Cell, instance: Instance, expected: Expected, rounds: Rounds) -> Trial:
    """Build the method, and time it on the perturbed batch. Raises whatever the method does."""
    load_libraries(cell)
    with limited_threads(cell.cores):
        runner = _Runner(cell, instance, expected)
        with Sampler() as memory:
            started = time.perf_counter()
            method = build_method(cell, instance.problem)
            setup_s = time.perf_counter() - started
            with closing(method):
                rounds(partial(runner.prime, method), partial(runner.timed, method), cell.repeats)
                runner.keep(method)
    return Trial(setup_s, runner.repeats[: runner.done], memory, runner.notes)


class _Runner:
    def __init__(self, cell: Cell, instance: Instance, expected: Expected) -> None:
        self._differentiate = cell.backward is not None
        self._base_may_fail = instance.base_may_fail
        self._ids = list(range(cell.batch))
        self._base = _tensors(instance.base)
        self._params = _tensors(instance.perturbed, self._differentiate)
        self._weights = _tensors(expected.weights(cell.loss))
        self.repeats = [
            Repeat(_blank(expected.primal), _blank(expected.params), np.full(cell.batch, np.nan))
            for _ in range(cell.repeats)
        ]
        self.done = 0
        self.notes: set[str] = set()
        self._last: Forward | None = None
        self._counted: Counter[str] = Counter()

    def prime(self, method: Built, discard: bool = False) -> None:
        self.keep(method)
        if discard:
            self.done -= 1
        method.reset()
        if method.keeps_state:
            try:
                method.forward(self._base, self._ids)
            except Exception as error:
                if not self._base_may_fail:
                    error.add_note("(in the base batch)")
                    raise
                self.notes.add("the base batch failed, so the timed one may have started cold")
        self._counted = method.counters

    def timed(self, method: Built) -> None:
        repeat = self.repeats[self.done]
        # Finding the descendants takes CPU time too, so this process's clock is read inside it.
        cpu = descendant_cpu_seconds() + time.process_time()
        started = time.perf_counter()
        self._last = method.forward(self._params, self._ids)
        solved = time.perf_counter()
        if self._differentiate:
            _backward(self._last, self._weights)
        repeat.backward_s = time.perf_counter() - solved
        repeat.cpu_s = time.process_time() + descendant_cpu_seconds() - cpu
        repeat.forward_s = solved - started

    def keep(self, method: Built) -> None:
        """Copy out the last timed batch's results, and let go of the graph behind them."""
        if self._last is None:
            return
        repeat, last, self._last = self.repeats[self.done], self._last, None
        for name, array in repeat.primal.items():
            array[:] = last.primal[name].detach().numpy()
        if self._differentiate and all(tensor.grad is None for tensor in self._params.values()):
            raise method.no_gradient()
        for name, tensor in self._params.items():
            repeat.gradient[name][:] = 0.0 if tensor.grad is None else tensor.grad.numpy()
            tensor.grad = None
        if last.value is not None:
            repeat.value[:] = last.value.detach().numpy()
        repeat.iterations = last.iterations
        repeat.counters = method.counters
        repeat.counters.subtract(self._counted)
        self.done += 1


def _backward(out: Forward, weights: dict[str, torch.Tensor]) -> None:
    if out.value is None:
        # A variable that no parameter moves may come back as a constant.
        names = [name for name in weights if out.primal[name].requires_grad]
        torch.autograd.backward([out.primal[n] for n in names], [weights[n] for n in names])
    else:
        out.value.backward(torch.ones_like(out.value))


def load_libraries(cell: Cell) -> None:
    """Run the method on a toy, so that imports and first calls count as neither time nor memory."""
    x, y = cp.Variable(2, name="x"), cp.Parameter(2, name="y")
    toy = cp.Problem(cp.Minimize(cp.sum_squares(x) + y @ x), [cp.sum(x) == 1, x >= 0])
    params = _tensors({"y": np.full((2, 2), 0.5)}, cell.backward is not None)
    # Whatever is wrong with the method will show on the real problem, with its real message.
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        closing(build_method(cell, toy)) as method,
    ):
        out = method.forward(params, [0, 1])
        if cell.backward is not None:
            _backward(out, {"x": torch.ones_like(out.primal["x"])})


def _tensors(arrays: Arrays, requires_grad: bool = False) -> dict[str, torch.Tensor]:
    return {
        name: torch.tensor(values, dtype=torch.float64, requires_grad=requires_grad)
        for name, values in arrays.items()
    }


def _blank(like: Arrays) -> Arrays:
    return {name: np.full(values.shape, np.nan) for name, values in like.items()}
