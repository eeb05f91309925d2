"""Numbered periods when the clocks change, typical years, and a column for each hour."""

import numpy as np
import pandas as pd
import pytest

from generators import DispatchFiles, InputError, ProfileFile
from generators.power import load_system
from generators.readers.profile.hourly import read_profile

HOUR = pd.Timedelta(hours=1)
YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")
SOURCE_YEARS = [2007, 1996, 2011, 2012, 2012, 1998, 2005, 2016, 2001, 2009, 2003, 2007]


@pytest.fixture
def save(tmp_path):
    def save(lines, name="p.csv", **choices):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return ProfileFile(tmp_path / name, **choices)

    return save


def numbered(start, zone, per_hour, days=3):
    """Each period's date, its number from 1, and the hours that have passed since `start`."""
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=HOUR / per_hour, tz=zone, inclusive="left")
    return [
        (f"{t:%F}", 1 + (t - t.normalize()) * per_hour // HOUR, (t - times[0]) // HOUR)
        for t in times
    ]


def values(file, kind="load"):
    return list(read_profile(file, kind).hourly.sum(axis=1))


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("start", "zone", "column", "per_hour", "hours"),
    [
        ("2023-10-28", "Europe/London", "SettlementPeriod", 2, 73),
        ("2023-03-25", "Europe/London", "Settlement Period", 2, 71),
        ("2023-10-29", "Europe/Berlin", "Interval", 4, 73),
        ("2023-03-24", "Europe/Madrid", "Hora", 1, 71),
        ("2023-11-04", "America/Chicago", "Hour", 1, 73),
        ("2023-04-01", "Pacific/Auckland", "TradingPeriod", 2, 73),
    ],
)
def test_periods_run_on_when_the_clocks_change(save, start, zone, column, per_hour, hours, stated):
    rows = [",".join(map(str, row)) for row in numbered(start, zone, per_hour)]
    file = save([f"Date,{column},Demand", *rows], time_zone=zone if stated else None)
    assert values(file) == list(range(hours))
    assert (read_profile(file).clock.utc is not None) == stated


def test_a_long_layout_has_its_long_day_too(save):
    periods = numbered("2023-10-28", "Europe/London", 2)[::-1]
    rows = [f"{d},{p},{fuel},{v}" for d, p, v in periods for fuel in ("CCGT", "WIND")]
    assert values(save(["date,period,fuel,MW", *rows]), "wind") == list(range(73))


def test_a_long_day_that_the_zone_lacks_is_refused(save):
    rows = [",".join(map(str, row)) for row in numbered("2023-10-28", "Europe/London", 2)]
    with pytest.raises(InputError, match=r"line 98: '49' is beyond .*--time-zone"):
        read_profile(save(["date,period,a", *rows], time_zone="America/Chicago"))


@pytest.mark.parametrize("start", ["2023-03-24", "2023-10-27"])
def test_periods_keep_in_step_with_a_file_on_the_wall_clock(save, awkward, start):
    rows = numbered(start, "Europe/Paris", 1, days=6)
    times = pd.date_range(start, periods=len(rows), freq="h", tz="Europe/Paris")
    load = [f"{d},{p},{1 + (t.hour == 12)}" for (d, p, _), t in zip(rows, times, strict=True)]
    solar = [f"{t:%F %R},{1 + (t.hour == 12)}" for t in times]
    files = save(["date,hour,a", *load], "load.csv"), save(["time,a", *solar], "solar.csv")
    system = load_system(DispatchFiles(awkward, *files), 0)
    peaks = [each[:, 0].reshape(-1, 24).argmax(axis=1) for each in (system.load, system.solar)]
    assert list(peaks[0]) == list(peaks[1]) and set(peaks[0]) == {11, 12}


def source(time):
    return time.replace(year=SOURCE_YEARS[time.month - 1])


PVGIS = ["Latitude (decimal degrees): 45.0", "month,year"]
PVGIS += [f"{month + 1},{year}" for month, year in enumerate(SOURCE_YEARS)]
TYPICAL = {
    "nsrdb": (
        [
            "Source,ID,Lat,Lon,Time Zone,Local Time Zone,Version",
            "NSRDB,1,39.7,-105,-7,-7,3",
            "Year,Month,Day,Hour,Minute,GHI",
        ],
        lambda t, n: f"{t:%Y,%m,%d,%H},30,{n}",
    ),
    "tmy3": (
        ['700000,"A TOWN",CO,-7.0,39.7,-105.1,1700', "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2)"],
        lambda t, n: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{n}",
    ),
    "pvgis": ([*PVGIS, "time(UTC),T2m,G(h)"], lambda t, n: f"{t:%Y%m%d:%H%M},9.5,{n}"),
    "pvwatts": (["Month,Day,Hour,AC System Output (W)"], lambda t, n: f"{t:%m,%d,%H},{n}"),
    "ends of hours": (["time,GHI"], lambda t, n: f"{t + HOUR},{n}"),
    "epw": (
        ["LOCATION,A Town,CO", *["COMMENTS 1,"] * 6, "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"],
        lambda t, n: f"{t:%Y,%m,%d},{t.hour + 1},60,?9?9,{'7,' * 7}{n}{',7' * 21}",
    ),
}


def typical(form):
    header, row = TYPICAL[form]
    return [*header, *(row(source(time), n) for n, time in enumerate(YEAR))]


@pytest.mark.parametrize("form", TYPICAL)
def test_a_typical_year_is_one_year_in_the_order_of_its_months(save, form):
    profile = read_profile(save(typical(form)), "solar")
    assert profile.hourly.index.equals(YEAR)
    np.testing.assert_array_equal(profile.hourly, np.arange(8760)[:, None])
    assert any("typical" in note for note in profile.notes)


def test_a_typical_year_joins_the_year_of_the_load(save, awkward, write_profile):
    load = write_profile("load.csv", {"a": 1}, start="2024-02-28", hours=72)
    solar = save([line.replace("GHI", "bus 30") for line in typical("nsrdb")])
    system = load_system(DispatchFiles(awkward, load, solar), 0)
    np.testing.assert_allclose(system.solar[::24, 0] * 50, [58 * 24, 58 * 24, 59 * 24])


def test_a_real_year_with_a_month_missing_is_no_typical_year(save):
    times = pd.date_range("2018-07-01", periods=8760, freq="h")
    with pytest.raises(InputError, match="are missing"):
        read_profile(save(["time,a", *(f"{t},1" for t in times[times.month != 12])]))


ACROSS = {
    "HE": [f"HE{n:02}" for n in range(1, 25)],
    "Hour": [f"Hour {n}" for n in range(1, 25)],
    "from 1": list(map(str, range(1, 25))),
    "with a unit": [f"load_hour_{n} (MW)" for n in range(1, 25)],
    "hhmm": [f"{n:02}00" for n in range(1, 25)],
    "0-1": [f"{n}-{n + 1}" for n in range(24)],
    "from 0": list(map(str, range(24))),
    "starts": [f"{n}:00:00" for n in range(24)],
    "ends": [f"{n:02}:00" for n in range(1, 25)],
    "ranges": [f"{n:02}:00-{n + 1:02}:00" for n in range(24)],
    "twelve hours": [f"{t:%I %p}" for t in YEAR[:24]],
    "half hours": [f"{YEAR[0] + n * HOUR / 2:%R}" for n in range(1, 49)],
    "periods": [f"SP{n}" for n in range(1, 49)],
}


@pytest.mark.parametrize("form", ACROSS)
def test_a_row_for_each_day_is_read_across(save, form):
    days = np.arange(72).repeat(len(ACROSS[form]) // 24).reshape(3, -1)
    rows = [f"2021-06-2{n},Mon,{','.join(map(str, day))},{day.sum()}" for n, day in enumerate(days)]
    profile = read_profile(save([f"Date,Weekday,{','.join(ACROSS[form])},Total", *rows]), "load")
    assert profile.hourly.index[0] == pd.Timestamp("2021-06-20")
    np.testing.assert_array_equal(profile.hourly, np.arange(72)[:, None])


def test_days_across_may_have_several_series(save):
    header = "zone_id,year,month,day," + ",".join(ACROSS["HE"])
    rows = [f"{z},2021,6,{d}," + ",".join([str(z * d)] * 24) for z in (1, 2) for d in (5, 6)]
    hourly = read_profile(save([header, *rows]), "load").hourly
    assert hourly.iloc[::24].to_dict("list") == {"zone 1": [5, 6], "zone 2": [10, 12]}


@pytest.mark.parametrize("filler", ["", "0"])
def test_days_across_may_have_a_25th_hour(save, filler):
    days = np.split(np.arange(73).astype(str), [24, 49])
    rows = [f"2023-10-{28 + n}," + ",".join([*day, filler][:25]) for n, day in enumerate(days)]
    assert values(save([f"date,{','.join(ACROSS['HE'])},HE25", *rows])) == list(range(73))


def test_a_blank_cell_across_is_filled(save):
    rows = ["20.06.2021," + ",1" * 23, "21.06.2021" + ",1" * 24]
    assert values(save([f"Datum,{','.join(ACROSS['HE'])}", *rows])) == [1] * 48


def test_a_bad_cell_across_is_named_by_its_line_and_column(save):
    rows = ["2021-06-20" + ",1" * 24, "2021-06-21,1,x" + ",1" * 22]
    with pytest.raises(InputError, match=r"line 3 \(HE02\).*'x' is not a number"):
        read_profile(save([f"date,{','.join(ACROSS['HE'])}", *rows]))


def test_24_numbered_buses_are_not_hours(save):
    rows = [f"{time}" + ",1" * 24 for time in YEAR[:48]]
    assert read_profile(save([f"time,{','.join(ACROSS['from 1'])}", *rows])).hourly.shape == (
        48,
        24,
    )


def test_daily_values_of_24_units_are_not_hours(save):
    header = "date," + ",".join(f"G{n}" for n in range(1, 25))
    with pytest.raises(InputError, match="no time of day"):
        read_profile(save([header, "2021-06-20" + ",1" * 24, "2021-06-21" + ",1" * 24]))


def test_the_repeated_hour_may_have_columns_of_its_own_after_midnight(save):
    header = f"date,{','.join(ACROSS['ends'][:23])},0:00,02:00 (DST)"
    hours = ",".join(map(str, range(24)))
    found = values(save([header, f"2021-11-06,{hours},", f"2021-11-07,{hours},9"]))
    assert found == [*range(24), 0, 5, *range(2, 24)]
