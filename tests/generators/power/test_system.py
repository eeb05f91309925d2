from pathlib import Path

import numpy as np
import pytest

from generators.instance import DispatchFiles, InputError
from generators.power import load_system
from generators.power.instances import dispatch_instance

RISING = np.arange(1.0, 49)


def megawatts(system, kind):
    return getattr(system, kind) * system.grid.base_mva


def test_the_default_is_a_seeded_synthetic_year_on_118_buses():
    system = load_system(DispatchFiles(), 404)
    assert system.synthetic and system.n_days == 365
    assert system.features.shape == (8760, 118, 10)
    assert [len(buses) for buses in system.grid.buses.values()] == [99, 10, 10]
    assert (
        len({*system.grid.units.bus, *system.grid.buses["solar"], *system.grid.buses["wind"]}) == 54
    )
    assert megawatts(system, "load").sum(axis=1).max() == pytest.approx(4242)
    assert not system.solar[::24].any()
    np.testing.assert_array_equal(load_system.__wrapped__(DispatchFiles(), 404).wind, system.wind)
    assert not np.array_equal(load_system(DispatchFiles(), 405).wind, system.wind)


@pytest.mark.parametrize("kind", ["load", "solar", "wind"])
def test_weather_averaged_over_buses_beats_persistence_and_leaves_an_error(kind):
    system = load_system(DispatchFiles(), 404)
    x = system.features.mean(axis=1, dtype=float)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    rng = np.random.default_rng(0)
    basis = np.maximum(x @ rng.normal(size=(10, 300)) / 3 + rng.normal(size=300), 0)
    y, train, test = getattr(system, kind), slice(0, 24 * 255), slice(24 * 309, None)
    weights = np.linalg.solve(
        basis[train].T @ basis[train] + np.eye(300), basis[train].T @ y[train]
    )
    error = np.mean((basis[test] @ weights - y[test]) ** 2)
    persistence = np.mean((np.roll(y, 24, axis=0)[test] - y[test]) ** 2)
    assert 0.02 * persistence < error < 0.7 * persistence


def test_a_short_horizon_has_the_sun_up_and_a_long_one_stays_in_the_year():
    system = load_system(DispatchFiles(), 404)
    assert all(system.solar[system.day(day, 4)].min() > 0 for day in range(365))
    assert system.day(1, 24) == slice(24, 48)
    assert system.day(1, 23) == slice(25, 48)
    assert system.day(364, 240) == slice(8520, 8760)
    with pytest.raises(InputError, match="no day 365"):
        system.day(365, 24)


def test_columns_attach_to_areas_and_to_a_plant_that_is_out_of_service(awkward, write_profile):
    load = write_profile("load.csv", {"2": RISING, "1": 4 * RISING})
    wind = write_profile("wind.csv", {"hill wind 1 (kW)": 1000 * RISING, "Gas": -RISING})
    system = load_system(DispatchFiles(case=awkward, load=load, wind=wind), 0)
    np.testing.assert_allclose(megawatts(system, "load"), np.outer(RISING, [3, 1, 1]))
    np.testing.assert_allclose(megawatts(system, "wind"), np.outer(RISING, [1, 0]))
    assert {kind: list(buses) for kind, buses in system.grid.buses.items()} == {
        "load": [0, 2, 4],
        "wind": [3, 1],
    }
    np.testing.assert_allclose(system.grid.units.capacity, [4, 3])  # Gas is now a plant.
    assert not system.synthetic and system.solar.shape == (48, 0)
    assert "wind.csv: negative values set to 0: 48" in system.notes


def test_columns_attach_to_buses_and_other_loads_follow_them(awkward, write_profile):
    load = write_profile("load.csv", {"Bus 1001": RISING, "7": RISING / 2, "Total": 1.5 * RISING})
    system = load_system(DispatchFiles(case=awkward, load=load), 0)
    expected = np.outer(RISING, [90 / 48, 0.5, 30 / 48, 1])
    np.testing.assert_allclose(megawatts(system, "load"), expected)


@pytest.mark.parametrize("names", [["north", "south"], ["1", "2", "3"], range(1, 124)])
def test_another_grids_columns_are_scaled(write_profile, names):
    path = write_profile("other.csv", dict.fromkeys(map(str, names), 100 * RISING))
    system = load_system(DispatchFiles(load=path), 0)
    assert system.load.shape == (48, 99)
    np.testing.assert_allclose(megawatts(system, "load").sum(axis=1), 4242 * RISING / 48)
    assert system.notes[:2] == ("synthetic data", "the solar is synthetic")


def test_unnamed_plants_peak_at_a_quarter_of_the_demand(write_profile):
    system = load_system(DispatchFiles(wind=write_profile("w.csv", {"a": RISING, "b": 0})), 0)
    np.testing.assert_allclose(megawatts(system, "wind")[-1], [4242 / 40] * 5 + [0] * 5)


def test_without_weather_the_features_are_the_calendar_and_the_day_before(awkward, write_profile):
    load = write_profile("load.csv", {"30": RISING, "12": 0, "1001": 0})
    features = load_system(DispatchFiles(case=awkward, load=load), 0).features
    assert features.shape == (48, 5, 5)
    np.testing.assert_allclose(features[24:, :, 4], np.outer(RISING[:24] / 50, [1, 0, 0, 0, 0]))
    np.testing.assert_allclose(features[30, 0, :4], [0, 1, 1, 0], atol=1e-7)  # Monday, 06:00.


@pytest.mark.parametrize("hours", [4, 24, 25, 72])
@pytest.mark.parametrize("start", [0, 7, 24])
def test_no_feature_of_a_horizon_depends_on_its_targets(awkward, write_profile, start, hours):
    def features(name, values):
        load = write_profile(name, {"bus 30": values, "bus 12": 1, "bus 1001": 1}, hours=120)
        system = load_system(DispatchFiles(case=str(awkward), load=str(load)), 0)
        return system.window_features([start], hours)[0]

    values = np.arange(1.0, 121)
    known = features("a.csv", values)
    np.testing.assert_array_equal(known, features("b.csv", values + 9 * (values > start)))
    before = np.maximum(start - 23 + np.arange(hours) % 24, 0)
    np.testing.assert_allclose(known[:, 0, -1], before / 50, rtol=1e-6)


def test_weather_adds_to_the_features_but_never_adds_a_target(awkward, write_profile):
    north, south, heat = np.random.default_rng(0).uniform(10, 20, (3, 48))
    load = write_profile("load.csv", {"north": north, "south": south})
    columns = {"heat": heat, "n": (1000 * north).round(), "both": north + south}
    plain = load_system(DispatchFiles(case=awkward, load=load), 0)
    more = load_system(DispatchFiles(awkward, load, weather=write_profile("w.csv", columns)), 0)
    np.testing.assert_array_equal(np.delete(more.features, 4, axis=2), plain.features)
    np.testing.assert_allclose(more.features[:, 0, 4], heat, rtol=1e-6)
    assert "w.csv: left out as what is to be forecast: 'n', 'both'" in more.notes


def test_weather_is_aligned_by_time_and_placed_by_bus(awkward, write_profile):
    load = write_profile("load.csv", {"a": RISING}, start="2020-03-01 00:00+01:00")
    columns = {"heat": RISING, "gust@30": 2, "gust@12": 4}
    weather = write_profile("weather.csv", columns, start="2020-03-01 00:00Z")
    system = load_system(DispatchFiles(case=awkward, load=load, weather=weather), 0)
    assert (system.n_days, str(system.times[0])) == (1, "2020-03-02 00:00:00")
    np.testing.assert_allclose(system.features[0, :, 4:6].T, [[24] * 5, [2, 3, 4, 3, 3]])


@pytest.mark.parametrize(
    ("kind", "columns", "start", "message"),
    [
        ("wind", {"Hill_Wind_1": 1, "Hil_Wind_2": 1}, "2020-03-01", "'Hil_Wind_2' is no plant"),
        ("wind", {"30": 1, "bus 30": 1}, "2020-03-01", "name the same"),
        ("wind", {"a": 1}, "2021-03-01", "no whole day.*other.csv runs from 2021"),
        ("weather", {"heat@31": 1}, "2020-03-01", "'heat@31' names a bus"),
    ],
)
def test_files_that_do_not_fit_are_refused(awkward, write_profile, kind, columns, start, message):
    files = {"load": write_profile("load.csv", {"a": 1})}
    files[kind] = write_profile("other.csv", columns, start)
    with pytest.raises(InputError, match=message):
        load_system(DispatchFiles(case=awkward, **files), 0)


def test_weather_alone_is_refused():
    with pytest.raises(InputError, match="needs a load, solar or wind profile"):
        load_system(DispatchFiles(weather=Path("weather.csv")), 0)


def test_rts_gmlc_works_with_its_own_profiles(shared_data):
    names = "RTS_GMLC.m", "DAY_AHEAD_regional_Load.csv", "DAY_AHEAD_pv.csv", "DAY_AHEAD_wind.csv"
    files = DispatchFiles(*(shared_data / "rts_gmlc" / name for name in names))
    system = load_system(files, 0)
    assert (system.n_days, system.synthetic, system.solar.shape[1]) == (366, False, 25)
    assert megawatts(system, "load")[0, 0] == pytest.approx(985.0197922 * 108 / 2850)
    np.testing.assert_allclose(megawatts(system, "wind")[0], [142.8, 795.1, 480.8, 713.2])
    assert list(system.grid.buses["wind"]) == [56, 64, 50, 21]
    instance = dispatch_instance("rd", batch=1, seed=0, hours=2, files=files)
    assert instance.base["plan"].shape == (1, 2, 93)
