"""Estimate a slow method's epochs by replaying a few days of a quick method's whole run.

Training on a few days alone would flatter warm starts, because a day would come round again
after far fewer steps of the optimiser. A replayed day's forecast moves as far from one epoch to
the next as it did in the whole run.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from bench.measuring.trial import load_libraries
from bench.training import checkpoint
from bench.training.data import Profiles
from bench.training.loop import times_of
from bench.training.task import Task
from reports.cell import Cell, Row

__all__ = ["Replay", "recorded_forecasts"]

PERIOD = "the replay"


def recorded_forecasts(task: Task) -> list[dict[int, Profiles]]:
    """By epoch and day, in a run with the layer's exact solver. It is made once for a folder."""
    cell = task.cell
    path = task.of_the_course("forecasts")
    saved = checkpoint.load(path)
    epochs = saved["forecasts"] if saved else []
    if len(epochs) < (cell.n_epochs or 0):
        exact = replace(
            cell,
            method=Cell.method,
            solver=Cell.solver,
            solver_args={},
            options={},
            mode="wu",
            backward="direct" if cell.setting == "closed-loop" else "value",
        )
        task = replace(task, cell=exact)
        audit = task.audit({})
        with task.trainer(task.start(saved), audit, task.part_size(None)) as trainer:
            while len(epochs) < (cell.n_epochs or 0):
                _, train, validation = trainer.epoch(len(epochs) + 1, task.days)
                epochs.append(train.forecasts | validation.forecasts)
                checkpoint.save(path, trainer.state() | {"forecasts": epochs})
    return epochs[: cell.n_epochs]


class Replay:
    """One round. Its days depend on the seed and the round alone, so all methods get the same."""

    def __init__(self, task: Task, round: int) -> None:
        self._task, self._round, cell, days = task, round, task.cell, task.days
        rng = np.random.default_rng([cell.seed, round])
        self._train = rng.permutation(days.train)[: cell.replay_days].tolist()
        # At least a day for each core, so that every workspace passes to another day in between.
        share = math.ceil(len(self._train) * len(days.validation) / len(days.train))
        self._validation = rng.permutation(days.validation)[: max(share, cell.cores)].tolist()
        self.notes = [
            f"times are estimates for {len(days.train)} training days, "
            f"from {len(self._train)} replayed in each round"
        ]

    def run(self, part_size: int) -> Row:
        """Raises whatever the method does."""
        task, cell = self._task, self._task.cell
        before, now = self._forecasts()
        start, audit = task.start(None), task.audit({})
        load_libraries(cell)
        started = time.perf_counter()
        with task.trainer(start, audit, part_size) as trainer:
            setup_s = time.perf_counter() - started
            keeps_state = any(method.keeps_state for method in trainer.chain.methods.values())
            if keeps_state and cell.mode not in ("cs", "up"):
                # No day keeps its place in the batch, where its own workspace might await it.
                trainer.run(PERIOD, np.roll(self._train, 1).tolist(), False, before)
            # With a backward pass too, so that no first call's cost is scaled up to a year.
            trainer.run(PERIOD, self._validation, True, before)
            train = trainer.run(PERIOD, self._train, True, now)
            validation = trainer.run(PERIOD, self._validation, False, now)
        whole, sampled = len(task.days.train), len(self._train)
        epoch = times_of(
            train,
            validation,
            days=whole / sampled,
            steps=math.ceil(whole / cell.batch) / math.ceil(sampled / cell.batch),
            validation_days=len(task.days.validation) / len(self._validation),
        )
        return audit.verdict() | {"epochs": [epoch], "setup_s": setup_s, "part_size": part_size}

    def finish(self) -> Row:
        """A replay has no checkpoint to remove, and no losses to put in context."""
        return {}

    def _forecasts(self) -> tuple[dict[int, Profiles], dict[int, Profiles]]:
        """Each day's, in the epoch before its own and in its own.

        The days take the epochs that update in turn, so that the estimate is of their mean.
        """
        recorded, before, now = recorded_forecasts(self._task), {}, {}
        for days in (self._train, self._validation):
            for turn, day in enumerate(days, start=self._round * len(days)):
                epoch = 1 + turn % (len(recorded) - 1)
                before[day], now[day] = recorded[epoch - 1][day], recorded[epoch][day]
        return before, now
