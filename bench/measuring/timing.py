"""The timed and memory-sampled part of a cell. No check of the harness's runs inside it."""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import torch

from bench.cells import Figures
from bench.measuring.checks import Answer
from bench.measuring.expected import Expected
from bench.measuring.instance import BatchOutput, MethodInstance
from bench.model import Arrays, mean_of_known
from bench.resources import PeakMemory, descendant_cpu_seconds, limited_threads
from generators import Instance
from reports.cell import Cell

# A process's first repeat pays for fresh memory, and for what a backward pass works out only once.
# Where its timed part is shorter than this, that would show, so it is a warm-up and does not count.
WARM_UP_BELOW_S = 1.0
# Another process's turn empties the processor's caches. A repeat this short is rehearsed first.
REHEARSE_BELOW_S = 0.02


@dataclass
class _Repeat:
    """One timed batch. Its arrays exist before memory is sampled, so keeping them costs none."""

    primal: Arrays
    gradient: Arrays
    value: np.ndarray
    forward_s: float = 0.0
    backward_s: float = 0.0
    cpu_s: float = 0.0
    iterations: float | None = None
    counters: Counter[str] = field(default_factory=Counter)


def time_method(
    cell: Cell, instance: Instance, expected: Expected, wait: Callable[[], None], notes: list[str]
) -> tuple[Figures, list[Answer]]:
    """Build the method and time it on the perturbed batch. Raises whatever the method does.

    Returns the costs, and each repeat's answer. `wait` is called between repeats.
    """
    load_libraries(cell)
    repeats = [
        _Repeat(
            _blank(expected.primal),
            _blank(expected.gradient(cell.loss)),
            np.full(cell.batch, np.nan),
        )
        for _ in range(cell.repeats)
    ]
    with limited_threads(cell.cores):
        run = _Timer(cell, instance, expected, notes).run
        with PeakMemory() as memory:
            started = time.perf_counter()
            with closing(MethodInstance(cell, instance.problem)) as method:
                setup_s = time.perf_counter() - started
                took = run(method, repeats[0])
                turns = repeats if took < WARM_UP_BELOW_S else repeats[1:]
                for repeat in turns:
                    wait()
                    if took < REHEARSE_BELOW_S:
                        run(method, repeat)
                    took = run(method, repeat)
                if turns:
                    # Keep this cell's clean-up and checks from between the others' last calls.
                    wait()
    if memory.kind == "rss":
        notes.append("memory is the resident size: this platform has no proportional one")
    costs = {
        "setup_s": setup_s,
        "forward_s": [repeat.forward_s for repeat in repeats],
        "backward_s": [repeat.backward_s for repeat in repeats] if cell.backward else None,
        "cpu_s": [repeat.cpu_s for repeat in repeats],
        "iterations": mean_of_known(repeat.iterations for repeat in repeats),
        "counters": dict(repeats[-1].counters),
    }
    has_value = cell.backward == "value"
    return costs | memory.figures(), [
        Answer(
            each.primal, each.gradient if cell.backward else None, each.value if has_value else None
        )
        for each in repeats
    ]


class _Timer:
    def __init__(
        self, cell: Cell, instance: Instance, expected: Expected, notes: list[str]
    ) -> None:
        self._differentiate = cell.backward is not None
        self._base_may_fail, self._notes = instance.base_may_fail, notes
        self._ids = list(range(cell.batch))
        self._base = _tensors(instance.base)
        self._params = _tensors(instance.perturbed, self._differentiate)
        self._weights = _tensors(expected.weights(cell.loss))

    def run(self, method: MethodInstance, repeat: _Repeat) -> float:
        """Fill in `repeat`, and return the seconds that its two passes took."""
        self._solve_base(method)
        counted = method.counters
        # Finding the descendants takes CPU time too, so this process's clock is read inside it.
        cpu = descendant_cpu_seconds() + time.process_time()
        started = time.perf_counter()
        out = method.forward(self._params, self._ids)
        solved = time.perf_counter()
        if self._differentiate:
            _backward(out, self._weights)
        repeat.backward_s = time.perf_counter() - solved
        repeat.cpu_s = time.process_time() + descendant_cpu_seconds() - cpu
        repeat.forward_s = solved - started

        for name, array in repeat.primal.items():
            array[:] = out.primal[name].detach().numpy()
        if self._differentiate and all(tensor.grad is None for tensor in self._params.values()):
            raise method.no_gradient()
        for name, tensor in self._params.items():
            repeat.gradient[name][:] = 0.0 if tensor.grad is None else tensor.grad.numpy()
            tensor.grad = None
        if out.value is not None:
            repeat.value[:] = out.value.detach().numpy()
        repeat.iterations, repeat.counters = out.iterations, method.counters
        repeat.counters.subtract(counted)
        return repeat.forward_s + repeat.backward_s

    def _solve_base(self, method: MethodInstance) -> None:
        method.reset()
        try:
            if method.keeps_state:
                method.forward(self._base, self._ids)
        except Exception as error:
            if not self._base_may_fail:
                error.add_note("(in the base batch)")
                raise
            self._notes.append("the base batch failed, so the timed one may have started cold")


def _backward(out: BatchOutput, weights: dict[str, torch.Tensor]) -> None:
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
        closing(MethodInstance(cell, toy)) as method,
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
