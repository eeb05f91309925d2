from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bench.plan import EvaluateSpec, ReproduceSpec, TrainSpec, plan
from bench.resources import limited_threads
from bench.sweep.joining import as_begun
from bench.tasks import task_of
from bench.training.data import split_days
from bench.training.pretraining import train_for_quantile
from bench.training.pricing import Pricer
from generators import DispatchFiles, InputError
from generators.power import economic_dispatch, load_system, redispatch
from reports import store

SMALL = {"case": "case9", "hours": 2, "split": "chronological", "days": "8,3,4", "cores": 1}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Two regions in one file with their forecasts, which are 10% low and in another order."""
    times = pd.date_range("2021-03-01", periods=24 * 30, freq="h", name="time")
    north, south = 100 + 30 * np.random.default_rng(0).random((2, len(times)))
    columns = {"North actual": north, "South actual": south}
    columns |= {"South forecast": 0.9 * south, "North forecast": 0.9 * north}
    pd.DataFrame(columns, times).to_csv(path := tmp_path_factory.mktemp("data") / "both.csv")
    return path


def test_a_given_forecast_keeps_its_bias_and_is_a_feature(load):
    plain = load_system(DispatchFiles("case9", load), 404)
    system = load_system(DispatchFiles("case9", load, load_forecast=load), 404)
    assert system.load == pytest.approx(plain.load)
    assert system.given["load"] == pytest.approx(0.9 * plain.load)
    assert system.features[:, system.grid.buses["load"], 4] == pytest.approx(0.9 * plain.load)
    assert np.array_equal(np.delete(system.features, 4, axis=2), plain.features)


@pytest.mark.parametrize("names", [["North actual", "South actual"], ["East", "West"]])
def test_a_forecast_that_is_the_truth_or_of_other_series(load, tmp_path, names):
    pd.read_csv(load, index_col=0).iloc[:, :2].set_axis(names, axis=1).to_csv(tmp_path / "f.csv")
    files = DispatchFiles("case9", load, load_forecast=tmp_path / "f.csv")
    if "East" in names:
        with pytest.raises(InputError, match=r"f\.csv: a forecast needs a column for each"):
            load_system(files, 404)
    else:
        assert load_system(files, 404).features.shape[-1] == 4 + 3


def test_evaluate_agrees_with_solving_the_two_problems_by_hand(load, train, tmp_path):
    planned = plan(EvaluateSpec(load=load, forecast=f"load={load}", **SMALL))
    row = train(*planned.cells, tmp_path, planned.paths)
    assert row["test_starts"] == [f"2021-03-{day}T12:00" for day in range(27, 31)]
    system = load_system(DispatchFiles("case9", load), 404)
    real, before = (
        {kind: getattr(system, kind)[system.day(day, 2)] for kind in system.grid.buses}
        for day in (29, 28)
    )
    forecasts = {
        "perfect": real,
        "persistence": before,
        "given": before | {"load": 0.9 * real["load"]},
    }
    assert list(row["decisions"]) == list(forecasts)
    ed, rd = economic_dispatch(system.grid, 2), redispatch(system.grid, 2)
    for name, forecast in forecasts.items():
        for kind in real:
            ed.param_dict[kind].value, rd.param_dict[kind].value = forecast[kind], real[kind]
        ed.solve(solver="CLARABEL")
        rd.param_dict["plan"].value = ed.var_dict["generation"].value
        cost = rd.solve(solver="CLARABEL") * system.grid.dollars
        assert row["decisions"][name]["costs"][-1] == pytest.approx(cost, rel=1e-5)
    given = row["decisions"]["given"]
    written = pd.read_csv(tmp_path / given["file"], index_col="time").filter(like="load")
    assert written.to_numpy()[-2:] == pytest.approx(90 * real["load"], abs=1e-3)
    assert given["bias"]["load"][0] == pytest.approx(-written.sum(axis=1)[::2].mean() / 9, abs=0.01)


def test_training_is_priced_beside_baselines_chosen_without_the_test_days(
    load, train, tmp_path, monkeypatch
):
    settings = {"setting": ["closed-loop", "counterfactual"], "epochs": 2, "pretrain_steps": 6}
    planned = plan(TrainSpec(load=load, seeds=2, **settings, **SMALL))
    asked, costs = [], Pricer.costs

    def watched(self, forecast, days, check=False):
        found = costs(self, forecast, days, check)
        asked.append((min(days) >= 26, np.mean(found)))
        return found

    monkeypatch.setattr(Pricer, "costs", watched)
    first, second, counterfactual = (
        train(cell, tmp_path, planned.paths, baselines=planned.baselines)
        for cell in planned.cells[:3]
    )
    # Each forecast meets the test days once: two with no network, three a seed, and each run's own.
    assert sum(is_test for is_test, _ in asked) == 2 + 3 * 2 + 3
    priced = {name: each["costs"] for name, each in first["decisions"].items()}
    assert priced["closed-loop"] == pytest.approx(first["test_losses"][::-1])
    assert priced["accuracy"] == pytest.approx(first["initial_test_losses"][::-1])
    assert np.mean(priced["perfect"]) == pytest.approx(first["perfect_test_loss"])
    assert np.all(np.array(list(priced.values())) >= np.array(priced["perfect"]) - 1e-3)
    # The search for the factors starts at the accurate forecast, and finds a cheaper one.
    trials = [cost for is_test, cost in asked if not is_test][:20]
    assert min(trials) < trials[0] == pytest.approx(first["epochs"][0]["validation_loss"])
    bias = {name: np.array(each["bias"]["load"]) for name, each in first["decisions"].items()}
    real = load_system(DispatchFiles("case9", load), 404).load.sum(axis=1).reshape(30, 24)
    real, factor = (
        100 * real[26:, 12:14].mean(axis=0),
        first["decisions"]["scaled"]["chosen"]["load"],
    )
    assert bias["scaled"] + real == pytest.approx(factor * (bias["accuracy"] + real), abs=0.01)
    assert second["decisions"]["perfect"] == first["decisions"]["perfect"]
    assert second["decisions"]["accuracy"]["costs"] != priced["accuracy"]
    assert counterfactual["decisions"]["counterfactual"]["costs"] == pytest.approx(
        priced["accuracy"], rel=0.01
    )


@pytest.mark.parametrize("level", [0.3, 0.9])
def test_a_quantile_forecast_is_above_that_share_of_the_load(load, tmp_path, level):
    planned = plan(TrainSpec(setting="closed-loop", load=load, pretrain_steps=6, **SMALL))
    setup = task_of(planned.cells[0])._setup(tmp_path, planned.paths)
    with limited_threads(1):
        model, data = setup.start(None)[0], setup.data
        train_for_quantile(model, data, 10, 0, level)
    starts = data.starts(data.split.train)
    forecast, real = model(data.features(starts)), data.profiles(starts)
    for kind, share in (("load", level), ("wind", 1 - level)):
        assert (forecast[kind] >= real[kind]).double().mean() == pytest.approx(share, abs=0.15)


@pytest.mark.parametrize("hours", [24, 48])
def test_a_chronological_split_never_looks_ahead(hours):
    split = split_days(365, hours, 1, lagged=True, chronological=True)
    assert max(split.train) < min(split.validation) <= max(split.validation) < min(split.test)
    assert split.sizes == split_days(365, hours, 1).sizes


def test_only_the_paper_profile_needs_a_download_and_no_profile_prices_baselines(load):
    def data(spec):
        return {cell.inputs.get("data") for cell in plan(spec).cells}

    paper = {"profile": "paper", "only": "closed-loop"}
    assert data(ReproduceSpec(**paper)) == {"tx123bt"}
    assert data(ReproduceSpec(**paper, data="synthetic")) == {None}
    assert data(ReproduceSpec(**paper, load=load)) == {None}
    assert data(TrainSpec(setting="closed-loop")) == data(EvaluateSpec()) == {None}
    assert not plan(ReproduceSpec(**paper)).baselines


def test_a_paper_run_that_was_begun_on_the_synthetic_year_goes_on_with_it(tmp_path):
    spec, command = {"profile": "paper", "only": "closed-loop"}, "diffapqp-bench reproduce"
    begun = plan(ReproduceSpec(**spec, data="synthetic"))
    store.write_plan(
        tmp_path, replace(store.Results(), experiments=begun.experiments, command=command)
    )
    assert as_begun(plan(ReproduceSpec(**spec)), command, tmp_path).cells != begun.cells
    store.write_environments(tmp_path, {"earlier": {"code": "another version's"}})
    assert as_begun(plan(ReproduceSpec(**spec)), command, tmp_path).cells == begun.cells


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": "rts-gmlc", "case": "case9"}, "brings its own case"),
        ({"data": "tx123bt", "load": __file__}, "brings its own load"),
        ({"forecast": f"wind={__file__}"}, "give --wind"),
        ({"forecast": "price=a.csv"}, "give load=FILE"),
        ({"forecast": ["load=a.csv", "load=b.csv"]}, "two files"),
    ],
)
def test_data_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan(EvaluateSpec(**options))
