"""The one fine-tuning loop, for both settings and every method."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from bench.measuring.model import mean_of_known
from bench.measuring.resources import tree_cpu_seconds
from bench.training.audit import Audit, NotFiniteError
from bench.training.chain import Chain, Stages
from bench.training.data import Split
from bench.training.forecaster import Forecaster

__all__ = ["LEARNING_RATE", "Pass", "Trainer"]

LEARNING_RATE = 1e-5
PARTS = ("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s")


@dataclass
class Pass:
    """What one pass over some days gave."""

    loss: float = 0.0
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    cpu_seconds: float = 0.0
    iterations: list[float | None] = field(default_factory=list)
    # In the order of training: each day, its forecast, and its own loss's gradient by that.
    samples: list[dict[str, Any]] = field(default_factory=list)
    # Of the first day: each forecast and decision, summed over the grid for each hour.
    first_day: dict[str, list[float]] = field(default_factory=dict)

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        cpu, started = tree_cpu_seconds(), time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - started
        self.cpu_seconds += tree_cpu_seconds() - cpu


@dataclass(frozen=True)
class Trainer:
    """At most `part_size` days go through the layers together. A batch sums their gradients."""

    model: Forecaster
    optimiser: torch.optim.Optimizer
    chain: Chain
    audit: Audit
    part_size: int

    def epoch(self, number: int, days: Split) -> tuple[dict[str, Any], Pass]:
        """Epoch 1 only evaluates. Returns its figures, and its pass over the training days."""
        # Seeded by the epoch, so that a resumed run draws what an unbroken one would.
        order = np.random.default_rng([self.chain.cell.seed, number]).permutation(days.train)
        counted = self._counters()
        train = self.run(f"epoch {number}", order.tolist(), update=number > 1)
        counted = self._counters() - counted
        validation = self.run(f"epoch {number}", days.validation)
        validation_s = sum(validation.seconds.values())
        busy_s = validation_s + sum(train.seconds.values())
        figures = {
            "train_loss": train.loss,
            "validation_loss": validation.loss,
            **{part: train.seconds[part] for part in PARTS},
            "validation_s": validation_s,
            "mean_cores": (train.cpu_seconds + validation.cpu_seconds) / busy_s,
            "iterations": mean_of_known(train.iterations),
            "counters": dict(counted),
        }
        return figures, train

    def run(self, period: str, days: Sequence[int], update: bool = False) -> Pass:
        result = Pass()
        for batch in _pieces(days, self.chain.cell.batch):
            for part in _pieces(batch, self.part_size):
                with torch.set_grad_enabled(update):
                    result.loss += self._part(period, part, len(batch), result) / len(days)
            if update:
                with result.timing("nn_backward_s"):
                    self.optimiser.step()
                    self.optimiser.zero_grad()
        return result

    def _part(self, period: str, days: Sequence[int], batch_size: int, result: Pass) -> float:
        """The days' summed loss. Their graph, which holds the memory, ends with this call."""
        data, update = self.chain.data, torch.is_grad_enabled()
        with result.timing("nn_forward_s"):
            outputs = self.model(data.features(data.starts(days)))
        # The graph is cut here, so that the two backward passes can be timed apart.
        forecast = {kind: y.detach().requires_grad_(update) for kind, y in outputs.items()}
        with result.timing("opt_forward_s"):
            losses, stages = self.chain(forecast, days)
        self.audit.check(period, days, stages)
        result.iterations += [out.iterations for _, out in stages.values()] * len(days)
        result.first_day = result.first_day or _hourly_totals(stages)
        if update:
            with result.timing("opt_backward_s"):
                slopes = torch.autograd.grad(losses.sum(), list(forecast.values()))
            if not all(slope.isfinite().all() for slope in slopes):
                raise NotFiniteError(f"a gradient in {period} is not finite, on days {days}")
            with result.timing("nn_backward_s"):
                scale = batch_size * self.chain.typical_loss
                torch.autograd.backward(list(outputs.values()), [s / scale for s in slopes])
            result.samples += [
                {
                    "day": day,
                    "forecast": {kind: y[i].detach() for kind, y in forecast.items()},
                    "gradient": {kind: s[i] for kind, s in zip(forecast, slopes, strict=True)},
                }
                for i, day in enumerate(days)
            ]
        return losses.sum().item() * self.chain.reported_unit

    def _counters(self) -> Counter[str]:
        return sum((method.counters for method in self.chain.methods.values()), Counter())


def _pieces(days: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (days[first : first + size] for first in range(0, len(days), size))


def _hourly_totals(stages: Stages) -> dict[str, list[float]]:
    forecast, planned = stages["ed"]
    series = {f"{kind}_forecast": values for kind, values in forecast.items()}
    series["planned_generation"] = planned.primal["generation"]
    last = stages.get("rd", stages["ed"])[1].primal
    series |= {f"redispatch_{way}": last[way] for way in ("up", "down") if way in last}
    series["load_shed"] = last["load_shed"]
    return {name: values[0].sum(dim=-1).tolist() for name, values in series.items()}
