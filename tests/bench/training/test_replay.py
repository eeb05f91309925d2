from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import torch

from bench.tasks import function_label
from bench.training import loop
from bench.training.dispatch import DispatchLoss
from generators import InputError
from reports.result import Result
from tools.replay_check import comparison

MINE = Path(__file__).with_name("mine.py")
LABEL = function_label(MINE, "linear")


@pytest.fixture(scope="module")
def whole(cell):
    inputs = {"case": "case9", "forecaster": LABEL}
    method = {"solver": "scs", "mode": "ws", "setting": "counterfactual", "backward": "value"}
    return cell(inputs=inputs, days=(12, 2, 1), batch=2, learning_rate=3e-4, **method)


@pytest.fixture(scope="module")
def run(folder, train):
    return lambda cell, round=0: train(cell, folder, {LABEL: MINE}, round=round)


@pytest.fixture
def seen(monkeypatch):
    """Each day's load forecasts, in the order in which the layers got them."""
    forecasts, call = {}, DispatchLoss.__call__

    def recording(self, forecast, days):
        for day, load in zip(days, forecast["load"], strict=True):
            if self.cell.solver == "scs":
                forecasts.setdefault(day, []).append(load.detach())
        return call(self, forecast, days)

    monkeypatch.setattr(DispatchLoss, "__call__", recording)
    return forecasts


def test_a_day_is_replayed_with_two_consecutive_forecasts_of_the_whole_run(run, whole, seen):
    run(whole)
    real, epochs, samples = dict(seen), [], []
    for number in range(2):
        seen.clear()
        assert run(replace(whole, replay_days=4), number)["status"] == "ok"
        samples.append(set(seen))
        for day, pair in seen.items():
            off = [[(a - b).abs().max() for b in real[day]] for a in pair]
            assert torch.tensor(off).min(dim=1).values.max() < 1e-4
            epochs.append(tuple(np.argmin(off, axis=1).tolist()))
    # The second epoch's first batch repeats the forecasts of the first epoch.
    assert set(epochs) - {(0, 0)} == {(0, 1), (1, 2)}
    assert samples[0] != samples[1]


def test_a_replay_is_scaled_to_the_whole_epoch(run, whole, monkeypatch):
    # With a clock that ticks once for each timed part, the estimate must be exact.
    clock = count()
    monkeypatch.setattr(loop, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    whole = replace(whole, cores=2)
    real, replayed = run(whole)["epochs"][1], run(replace(whole, replay_days=4))["epochs"][0]
    for part in (*loop.PARTS, "validation_s"):
        assert replayed[part] == real[part] > 0


def test_the_check_sets_the_estimate_beside_the_real_run(run, whole):
    real = Result.from_row(run(whole))
    rounds = [run(replace(whole, replay_days=6), number) for number in range(3)]
    replay = Result.from_row(rounds[0] | {"epochs": [row["epochs"][0] for row in rounds]})
    assert "inside the 95% interval" in comparison(replay, real)[-1]
    fewer = [e.model_copy(update={"iterations": e.iterations / 10}) for e in replay.epochs]
    assert "OUTSIDE" in comparison(replay.replace(epochs=fewer), real)[-1]


def test_one_epoch_cannot_be_replayed(run, whole):
    with pytest.raises(InputError, match="two epochs"):
        run(replace(whole, replay_days=2, n_epochs=1))
