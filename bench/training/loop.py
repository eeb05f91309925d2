"""The one fine-tuning loop, for both settings and every method."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from bench.measuring.checks import WrongAnswerError
from bench.model import mean_of_known
from bench.resources import tree_cpu_seconds
from bench.training.data import Profiles, Split, seeded_torch
from bench.training.dispatch import DispatchLoss, StageAnswers
from bench.training.exact import AnswerCheck
from bench.training.forecaster import ScaledForecaster

LEARNING_RATE = 1e-5
PARTS = ("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s")


@dataclass
class PassLog:
    """What one pass over some days gave."""

    # Each day's, in the order of the pass and in the unit that is reported.
    losses: list[float] = field(default_factory=list)
    forecasts: dict[int, Profiles] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    cpu_seconds: float = 0.0
    iterations: list[float | None] = field(default_factory=list)
    # In the order of training: each day, its forecast, and its own loss's gradient by that.
    samples: list[dict[str, Any]] = field(default_factory=list)
    # Of the first day: each forecast and decision, summed over the grid for each hour.
    first_day: dict[str, list[float]] = field(default_factory=dict)

    @property
    def loss(self) -> float:
        return sum(self.losses) / len(self.losses)

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        cpu, started = tree_cpu_seconds(), time.perf_counter()
        yield
        self.seconds[part] += time.perf_counter() - started
        self.cpu_seconds += tree_cpu_seconds() - cpu


def times_of(
    train: PassLog, validation: PassLog, days: float = 1, steps: float = 1
) -> dict[str, Any]:
    """An epoch's costs, if it has so many times the training days and optimiser steps."""
    seconds = {part: days * train.seconds[part] for part in PARTS}
    seconds["nn_backward_s"] += steps * train.seconds["step_s"]
    validation_s = sum(validation.seconds.values())
    busy_s = validation_s + sum(train.seconds.values())
    return seconds | {
        "validation_s": validation_s,
        "mean_cores": (train.cpu_seconds + validation.cpu_seconds) / busy_s,
        "iterations": mean_of_known(train.iterations),
    }


@dataclass(frozen=True)
class Trainer:
    """At most `part_size` days go through the layers together. A batch sums their gradients."""

    model: ScaledForecaster
    optimiser: torch.optim.Optimizer
    loss: DispatchLoss
    check: AnswerCheck
    part_size: int

    def epoch(self, number: int, days: Split) -> tuple[dict[str, Any], PassLog, PassLog]:
        """Epoch 1 only evaluates. Returns its figures, and its training and validation passes."""
        # Seeded by the epoch, so that a resumed run draws what an unbroken one would.
        rng = np.random.default_rng([self.loss.cell.network_seed, number])
        order, counted = rng.permutation(days.train).tolist(), self._counters()
        with seeded_torch(int(rng.integers(2**63))):
            train = self.run(f"epoch {number}", order, update=number > 1)
        counted = self._counters() - counted
        validation = self.run(f"epoch {number}", days.validation)
        figures = {"train_loss": train.loss, "validation_loss": validation.loss}
        figures |= times_of(train, validation)
        return figures | {"counters": dict(counted)}, train, validation

    def run(
        self,
        period: str,
        days: Sequence[int],
        update: bool = False,
        recorded: Mapping[int, Profiles] | None = None,
    ) -> PassLog:
        """With `recorded` forecasts by day, the layers get those in place of the network's."""
        result = PassLog()
        self.model.train(update)
        for batch in _pieces(days, self.loss.cell.batch):
            for part in _pieces(batch, self.part_size):
                with torch.set_grad_enabled(update):
                    self._part(period, part, len(batch), result, recorded)
            if update:
                with result.timing("step_s"):
                    self.optimiser.step()
                    self.optimiser.zero_grad()
        return result

    def _part(
        self,
        period: str,
        days: Sequence[int],
        batch_size: int,
        result: PassLog,
        recorded: Mapping[int, Profiles] | None,
    ) -> None:
        """The days' graph, which holds the memory, ends with this call."""
        data, update = self.loss.data, torch.is_grad_enabled()
        with result.timing("nn_forward_s"):
            outputs = given = self.model(data.features(data.starts(days)))
        if recorded:
            given = {k: torch.stack([recorded[day][k] for day in days]).double() for k in outputs}
        if not all(y.isfinite().all() for y in given.values()):
            raise ArithmeticError(f"a forecast in {period} is not finite: try a lower --lr")
        # The graph is cut here, so that the two backward passes can be timed apart.
        forecast = {kind: y.detach().requires_grad_(update) for kind, y in given.items()}
        with result.timing("opt_forward_s"):
            losses, stages = self.loss(forecast, days)
        self.check.add(period, days, stages)
        result.losses += (losses * self.loss.reported_unit).tolist()
        result.forecasts |= {
            day: {kind: y[i].detach() for kind, y in forecast.items()} for i, day in enumerate(days)
        }
        result.iterations += [out.iterations for _, out in stages.values()] * len(days)
        result.first_day = result.first_day or _hourly_totals(stages, data.hours)
        if update:
            # The layers get the scaled loss, as in the paper. SciPy's MINRES counts the norm of its
            # right-hand side into the matrix's, so a loss in dollars would stop it far too early.
            typical = self.loss.typical_loss
            with result.timing("opt_backward_s"):
                slopes = torch.autograd.grad(losses.sum() / typical, list(forecast.values()))
            if not all(slope.isfinite().all() for slope in slopes):
                raise WrongAnswerError(f"a gradient in {period} is not finite, on days {days}")
            with result.timing("nn_backward_s"):
                torch.autograd.backward(list(outputs.values()), [s / batch_size for s in slopes])
            result.samples += [
                {
                    "day": day,
                    "forecast": result.forecasts[day],
                    "gradient": {k: typical * s[i] for k, s in zip(forecast, slopes, strict=True)},
                }
                for i, day in enumerate(days)
            ]

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs to go on from here."""
        return {"weights": self.model.state_dict(), "optimiser": self.optimiser.state_dict()}

    def _counters(self) -> Counter[str]:
        return sum((method.counters for method in self.loss.methods.values()), Counter())


def _pieces(days: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (days[first : first + size] for first in range(0, len(days), size))


def _hourly_totals(stages: StageAnswers, hours: int) -> dict[str, list[float]]:
    """A user's dispatch may lack some of these series, or not have them by the hour."""
    forecast, planned = stages["ed"]
    series = {f"{kind}_forecast": values for kind, values in forecast.items()}
    series["planned_generation"] = planned.primal["generation"]
    last = stages.get("rd", stages["ed"])[1].primal
    series |= {f"redispatch_{way}": last[way] for way in ("up", "down") if way in last}
    if "load_shed" in last:
        series["load_shed"] = last["load_shed"]
    return {
        name: values[0].reshape(hours, -1).sum(dim=-1).tolist()
        for name, values in series.items()
        if values.shape[1:2] == (hours,)
    }
