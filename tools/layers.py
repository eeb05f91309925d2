"""The layer as the budgets measure it, and versions of it with a planted fault.

They are ordinary methods, and reach the layer only through the harness's own method for it. A
fault's `shows_in` names the figure whose budget must catch it.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import psutil
from torch import Tensor

from bench.methods import Settings
from bench.methods.diffapqp import DiffAPQP
from bench.resources import descendant_cpu_seconds


class Layer(DiffAPQP):
    """The sound layer. Its counters also give the CPU seconds of each thread, and of children."""

    shows_in = ""

    @property
    def counters(self) -> Mapping[str, Any]:
        threads = {
            # psutil counts in ticks of 10 ms on Linux, which has a fine clock for each thread.
            f"cpu {tid}": time.clock_gettime(~tid << 3 | 6) if psutil.LINUX else user + system
            for tid, user, system in psutil.Process().threads()
        }
        return {**super().counters, **threads, "cpu children": descendant_cpu_seconds()}


class WarmStartIgnored(Layer):
    shows_in = "iterations"
    instead: ClassVar = {"wu": "up", "ws": "cs"}

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        mode = self.instead.get(str(settings.mode), settings.mode)
        super().__init__(problem, replace(settings, mode=mode))


class WorkspaceRebuilt(WarmStartIgnored):
    shows_in = "forward_ratio"
    instead: ClassVar = {"wu": "ws", "up": "cs"}


class OneCore(Layer):
    shows_in = "busiest_share"

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        super().__init__(problem, replace(settings, cores=1))


class MemoryAdded(Layer):
    shows_in = "memory_mib"

    def __init__(self, problem: cp.Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.ballast = np.ones(40 * 2**20, np.uint8)


class GradientOff(Layer):
    shows_in = "gradient_error"

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> Mapping[str, Tensor]:
        """The same values, with a gradient that is 0.9% too large: not enough to be `wrong`."""
        scaled = {name: p + 0.009 * (p - p.detach()) for name, p in params.items()}
        return super().__call__(scaled, ids)


class Slowed(Layer):
    """After each pass it spins, for `share` of the time that the pass took."""

    shows_in = "forward_ratio"
    share = 1.0

    def __call__(self, params: dict[str, Tensor], ids: Sequence[int]) -> Mapping[str, Tensor]:
        started, backward = time.perf_counter(), list[float]()
        params = {name: value.view_as(value) for name, value in params.items()}
        primal = super().__call__(params, ids)
        if (first := next(iter(params.values()))).requires_grad:
            first.register_hook(lambda _: self._spin(backward[0]))
            for tensor in primal.values():
                tensor.register_hook(lambda _: backward.append(time.perf_counter()))
        self._spin(started)
        return primal

    def _spin(self, started: float) -> None:
        until = time.perf_counter() + self.share * (time.perf_counter() - started)
        while time.perf_counter() < until:
            pass


FAULTS = (WarmStartIgnored, WorkspaceRebuilt, OneCore, MemoryAdded, GradientOff, Slowed)
