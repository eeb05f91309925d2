"""Estimate a slow method's epochs by replaying a few days of a quick method's whole run.

Training on a few days alone would flatter warm starts, because a day would come round again
after far fewer steps of the optimiser. A replayed day's forecast moves as far from one epoch to
the next as it did in the whole run. A validation day is counted as a training day's forward pass.
"""

from __future__ import annotations

import math
import time

import numpy as np

from bench.cells import Figures
from bench.measuring.timing import load_libraries
from bench.resources import PeakMemory
from bench.training.data import Profiles
from bench.training.loop import PassLog, times_of
from bench.training.setup import Setup

PERIOD = "the replay"
# The costs of a first call must not be scaled up to a year. In a pass shorter than this they would
# show, so it is only a warm-up.
WARM_UP_BELOW_S = 10.0


class Replay:
    """One round. Its days depend on the seed and the round alone, so all methods get the same."""

    def __init__(self, setup: Setup, round: int) -> None:
        self._setup, self._round, cell, days = setup, round, setup.cell, setup.days
        rng = np.random.default_rng([cell.seed, round])
        self._days = rng.permutation(days.train)[: cell.replay_days].tolist()
        self.notes = [
            f"times are estimates for {len(days.train)} training days, "
            f"from {len(self._days)} replayed in each round"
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
                reuses = keeps_state and cell.mode != "cs"
                if reuses:
                    # Rolled, so that no day finds its own workspace at its place in the batch.
                    trainer.run(PERIOD, np.roll(self._days, 1).tolist(), True, before)
                timed = trainer.run(PERIOD, self._days, True, now)
                if not reuses and sum(timed.seconds.values()) < WARM_UP_BELOW_S:
                    timed = trainer.run(PERIOD, self._days, True, now)
        whole, sampled = len(setup.days.train), len(self._days)
        steps = math.ceil(whole / cell.batch) / math.ceil(sampled / cell.batch)
        forward_s = timed.seconds["nn_forward_s"] + timed.seconds["opt_forward_s"]
        epoch = times_of(timed, PassLog(), days=whole / sampled, steps=steps)
        epoch["validation_s"] = forward_s * len(setup.days.validation) / sampled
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
        for turn, day in enumerate(self._days, start=self._round * len(self._days)):
            epoch = 1 + turn % (len(recorded) - 1)
            before[day], now[day] = recorded[epoch - 1][day], recorded[epoch][day]
        return before, now
