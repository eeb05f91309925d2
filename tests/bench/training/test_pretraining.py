from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from bench.training import pretraining
from bench.training.data import Data, split_days
from bench.training.forecaster import Forecaster
from bench.training.pretraining import pretrain
from generators import DispatchFiles, InputError
from generators.power import load_system


def test_the_forecaster_has_the_papers_size_on_the_default_grid():
    data = Data(load_system(DispatchFiles(), 404), 24, split_days(365, 24, 404))
    model = Forecaster.for_data(data)
    assert sum(parameter.numel() for parameter in model.parameters()) == 541_687
    forecast = model(data.features(data.starts([7])))
    shapes = {kind: tuple(values.shape) for kind, values in forecast.items()}
    assert shapes == {"load": (1, 24, 99), "solar": (1, 24, 10), "wind": (1, 24, 10)}
    assert min(values.min() for values in forecast.values()) == 0


@pytest.mark.parametrize(
    ("n_days", "hours", "wanted", "sizes"),
    [
        (365, 24, None, (255, 54, 56)),
        (365, 2, (4, 2, 2), (255, 54, 56)),
        (366, 24, (255, 54, 56), (256, 54, 56)),
        (365, 24, (300, 30, 20), (315, 30, 20)),
        (365, 48, None, (127, 27, 28)),
        (3, 24, None, (1, 1, 1)),
    ],
)
def test_the_split(n_days, hours, wanted, sizes):
    split = split_days(n_days, hours, 404, wanted)
    assert split.sizes == sizes
    assert len({*split.train, *split.validation, *split.test}) == sum(sizes)


@pytest.mark.parametrize(("n_days", "wanted"), [(365, (300, 54, 56)), (365, (4, 0, 1)), (2, None)])
def test_days_that_are_not_there_are_refused(n_days, wanted):
    with pytest.raises(InputError, match=f"hold {n_days} horizons"):
        split_days(n_days, 24, 404, wanted)


@pytest.mark.parametrize("hours", [1, 5, 24, 36, 240])
def test_no_training_window_overlaps_a_held_out_day(data, hours):
    data = replace(data, hours=hours, split=split_days(365, hours, 404))

    def covered(starts):
        return set((starts[:, None] + np.arange(hours)).ravel())

    seen = covered(data.rolling_starts())
    assert covered(data.starts(data.split.train)) <= seen
    assert not seen & covered(data.starts(data.split.validation + data.split.test))


def test_the_test_days_have_no_effect_on_pretraining(data):
    system = data.system
    hidden = np.isin(np.arange(len(system.load)) // 24, data.split.test)[:, None]
    changed = replace(system, load=system.load + hidden)
    vars(changed)["features"] = system.features + hidden[..., None]
    ours, theirs = (pretrain(replace(data, system=each), 3, 404) for each in (system, changed))
    torch.testing.assert_close(ours["weights"], theirs["weights"], rtol=0, atol=0)
    assert theirs["errors"]["pretrained"] > 10 * ours["errors"]["pretrained"]


def test_pretraining_stops_when_validation_no_longer_improves(data, monkeypatch):
    monkeypatch.setattr(pretraining, "LEARNING_RATE", 0.0)
    monkeypatch.setattr(pretraining, "CHECK_EVERY", 1)
    assert pretrain(data, 1000, 404)["steps"] == pretraining.PATIENCE


def test_adam_learns_without_the_refit(data, monkeypatch):
    monkeypatch.setattr(pretraining, "RIDGE", 1e9)
    untrained, trained = (pretrain(data, steps, 404)["errors"] for steps in (0, 25))
    assert trained["pretrained"] < 0.5 * untrained["pretrained"]


@pytest.fixture(scope="module")
def measured_system(tmp_path_factory):
    """Twenty days of load that is independent from hour to hour, with a weather file."""
    folder, rng = tmp_path_factory.mktemp("profiles"), np.random.default_rng(0)
    hours = pd.date_range("2023-05-01", periods=24 * 20, freq="h", name="time")
    for name in ("load", "temperature"):
        pd.DataFrame({name: rng.uniform(100, 200, len(hours))}, hours).to_csv(
            folder / f"{name}.csv"
        )
    files = DispatchFiles("case9", f"{folder}/load.csv", weather=f"{folder}/temperature.csv")
    return load_system(files, 404)


@pytest.mark.parametrize("hours", [1, 24, 25, 60])
def test_no_feature_of_a_horizon_holds_one_of_its_targets(measured_system, hours):
    data = Data(measured_system, hours, split_days(20, hours, 404, lagged=True))
    bus = measured_system.grid.buses["load"][0]
    starts = np.arange(20 * 24 - hours + 1)
    features = data.features(starts)[:, :, bus].flatten(1)
    loads = data.profiles(starts)["load"][:, :, 0].float()
    assert not (features[:, :, None] == loads[:, None, :]).any()
    # The comparison can fail: the load of the day before is a feature.
    assert (features[24:] == loads[:-24, :1]).any(dim=1).all()


def test_the_day_with_no_history_is_only_trained_on():
    for seed in range(20):
        split = split_days(10, 24, seed, lagged=True)
        assert split.train[-1] == 0
        assert sorted(split.train + split.validation + split.test) == list(range(10))
