"""Estimate a slow method's epochs by replaying a few days of a quick method's whole run.

Training on a few days alone would flatter warm starts, because a day would come round again
after far fewer steps of the optimiser. A replayed day's forecast moves as far from one epoch to
the next as it did in the whole run.
"""

from __future__ import annotations

import math
import time

import numpy as np

from bench.cells import Figures
from bench.measuring.timing import load_libraries
from bench.resources import PeakMemory
from bench.training.data import Profiles
from bench.training.loop import times_of
from bench.training.setup import Setup

PERIOD = "the replay"


class Replay:
    """One round. Its days depend on the seed and the round alone, so all methods get the same."""

    def __init__(self, setup: Setup, round: int) -> None:
        self._setup, self._round, cell, days = setup, round, setup.cell, setup.days
        rng = np.random.default_rng([cell.seed, round])
        self._train = rng.permutation(days.train)[: cell.replay_days].tolist()
        # At least a day for each core, so that every workspace passes to another day in between.
        share = math.ceil(len(self._train) * len(days.validation) / len(days.train))
        self._validation = rng.permutation(days.validation)[: max(share, cell.cores)].tolist()
        self.notes = [
            f"times are estimates for {len(days.train)} training days, "
            f"from {len(self._train)} replayed in each round"
        ]

    def run(self, part_size: int) -> Figures:
        """Raises whatever the method does."""
        setup, cell = self._setup, self._setup.cell
        before, now = self._forecasts()
        start, check = setup.start(None), setup.answer_check({})
        load_libraries(cell)
        with PeakMemory() as memory:
            started = time.perf_counter()
            with setup.trainer(start, check, part_size) as trainer:
                setup_s = time.perf_counter() - started
                keeps_state = any(method.keeps_state for method in trainer.loss.methods.values())
                if keeps_state and cell.mode not in ("cs", "up"):
                    # Rolled, so that no day finds its own workspace at its place in the batch.
                    trainer.run(PERIOD, np.roll(self._train, 1).tolist(), False, before)
                # With a backward pass too, so that no first call's cost is scaled up to a year.
                trainer.run(PERIOD, self._validation, True, before)
                train = trainer.run(PERIOD, self._train, True, now)
                validation = trainer.run(PERIOD, self._validation, False, now)
        whole, sampled = len(setup.days.train), len(self._train)
        epoch = times_of(
            train,
            validation,
            days=whole / sampled,
            steps=math.ceil(whole / cell.batch) / math.ceil(sampled / cell.batch),
            validation_days=len(setup.days.validation) / len(self._validation),
        )
        figures = {"epochs": [epoch], "setup_s": setup_s, "part_size": part_size}
        return check.verdict() | figures | memory.figures()

    def finish(self) -> Figures:
        """A replay has no checkpoint to remove, and no losses to put in context."""
        return {}

    def _forecasts(self) -> tuple[dict[int, Profiles], dict[int, Profiles]]:
        """Each day's, in the epoch before its own and in its own.

        The days take the epochs that update in turn, so that the estimate is of their mean.
        """
        recorded, before, now = self._setup.recorded_forecasts, {}, {}
        for days in (self._train, self._validation):
            for turn, day in enumerate(days, start=self._round * len(days)):
                epoch = 1 + turn % (len(recorded) - 1)
                before[day], now[day] = recorded[epoch - 1][day], recorded[epoch][day]
        return before, now
