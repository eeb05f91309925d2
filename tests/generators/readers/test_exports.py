"""Files laid out as operators and data sites export them, with made-up values."""

import gzip

import numpy as np
import pandas as pd
import pytest

from generators import DispatchFiles, InputError, ProfileFile
from generators.power import describe_profile, load_system
from generators.readers.profile.hourly import read_profile

HOUR = pd.Timedelta(hours=1)
DAYS = pd.date_range("2022-01-20", periods=48, freq="h")


def load(time):
    return 1000 + 10 * time.hour + time.day


def sun(time):
    return max(0, 6 - abs(time.hour - 12))


def lines(header, row, times=DAYS):
    return header + "\n" + "".join(row(time) + "\n" for time in times)


def zoned(start, zone, days=3):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    return pd.date_range(start, end, freq="h", tz=zone, inclusive="left")


def utc(time):
    return time.tz_convert("UTC")


@pytest.fixture
def save(tmp_path):
    def save(text, name="p.csv", **choices):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return ProfileFile(tmp_path / name, **choices)

    return save


def assert_series(profile, expected, times=DAYS):
    assert list(profile.hourly.index) == list(times)
    assert list(profile.hourly.columns) == list(expected)
    for name, value in expected.items():
        np.testing.assert_allclose(profile.hourly[name], [value(time) for time in times])


FIVE = pd.Timedelta(minutes=5)
FIVES = pd.date_range(DAYS[0], periods=48 * 12, freq=FIVE)
NEW_YORK = DAYS.tz_localize("America/New_York")
BERLIN = DAYS.tz_localize("Europe/Berlin")
US = "%m/%d/%Y %I:%M:%S %p"
NINJA = (
    "# Renewables.ninja Solar PV (Point API) - 52.5, 13.4 - Version: 1.3 - License: CC BY-NC\n"
    "# Units: time in UTC, local_time in Europe/Berlin, electricity in kW, temperature in deg C\n"
    '# {"units": {"time": "UTC", "local_time": "Europe/Berlin"}, "params": {"lat": 52.5}}\n'
)
PJM_SOLAR = "datetime_beginning_utc,datetime_beginning_ept,solar_generation_mw"

# The text, the kind that it is read as, and the series that it holds.
EXPORTS = {
    "aemo price and demand": (
        lines(
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
            lambda t: f'VIC1,"{t + FIVE:%Y/%m/%d %H:%M:%S}",{load(t)},{t.minute - 9.5},TRADE',
            FIVES,
        ),
        None,
        {"TOTALDEMAND": load},
    ),
    "aemo report": (
        lines(
            "C,NEMP.WORLD,DEMAND,AEMO,PUBLIC,2022/01/22,04:10:00,0000000356,DEMAND,0000000355\n"
            "I,DISPATCH,REGIONSUM,4,SETTLEMENTDATE,RUNNO,REGIONID,TOTALDEMAND,"
            "AVAILABLEGENERATION,LASTCHANGED",
            lambda t: "\n".join(
                f'D,DISPATCH,REGIONSUM,4,"{t + HOUR:%Y/%m/%d %H:%M:%S}",1,{region},{k * load(t)},'
                f'9000,"{t + FIVE:%Y/%m/%d %H:%M:%S}"'
                for k, region in ((1, "SA1"), (2, "QLD1"))
            ),
        )
        + 'C,"END OF REPORT",99\n',
        "load",
        {"SA1": load, "QLD1": lambda t: 2 * load(t)},
    ),
    "pjm metered load": (
        lines(
            "datetime_beginning_utc,datetime_beginning_ept,mkt_region,zone,load_area,mw,is_verified",
            lambda t: "\n".join(
                f"{utc(t):{US}},{t:{US}},{place},{k * load(t)},True"
                for k, place in ((1, "EAST,AE,AECO"), (2, "EAST,AE,VMEU"), (3, "RTO,RTO,RTO"))
            ),
            NEW_YORK,
        ),
        "load",
        {"AECO": load, "VMEU": lambda t: 2 * load(t)},
    ),
    "ercot native load": (
        lines(
            "Hour Ending,COAST,WEST,ERCOT",
            lambda t: f'{t:%m/%d/%Y} {t.hour + 1:02}:00,"{load(t):,.2f}",50,"{load(t) + 50:,.2f}"',
        ),
        "load",
        {"COAST": load, "WEST": lambda t: 50},
    ),
    "ercot by day and hour": (
        lines(
            "OperDay,HourEnding,NORTH,TOTAL,DSTFlag",
            lambda t: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{load(t)},{load(t)},N",
        ),
        None,
        {"NORTH": load},
    ),
    "nyiso fuel mix": (
        lines(
            "Time Stamp,Time Zone,Fuel Category,Gen MW",
            lambda t: "\n".join(
                f"{t + FIVE:%m/%d/%Y %H:%M:%S},EST,{fuel},{value}"
                for fuel, value in (("Nuclear", 3300), ("Wind", load(t)), ("Other Renewables", 9))
            ),
            FIVES,
        ),
        "wind",
        {"Wind": load},
    ),
    "eia grid monitor": (
        lines(
            "Region Code,Timestamp (Hour Ending),Demand (MWh),Demand Forecast (MWh),"
            "Net Generation (MWh),Total Interchange (MWh)",
            lambda t: f"TEX,{t + HOUR:%m/%d/%Y %I %p} CST,{load(t)},1100,1200,-30".replace(
                "AM", "a.m."
            ).replace("PM", "p.m."),
        ),
        "load",
        {"Demand (MWh)": load},
    ),
    "eia balance": (
        lines(
            "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,"
            "UTC Time at End of Hour,Demand Forecast (MW),Demand (MW),Demand (MW) (Adjusted)",
            lambda t: (
                f"DUK,{t:%m/%d/%Y},{t.hour + 1},{t + HOUR:{US}},{utc(t) + HOUR:{US}},"
                f'"1,100","{load(t):,}","{load(t):,}"'
            ),
            NEW_YORK,
        ),
        "load",
        {"Demand (MW)": load},
    ),
    "eia api": (
        lines(
            "period,respondent,type,type-name,value,value-units",
            lambda t: (
                f"{t:%Y-%m-%dT%H},PJM,D,Demand,{load(t)},megawatthours\n"
                f"{t:%Y-%m-%dT%H},PJM,DF,Day-ahead demand forecast,1100,megawatthours"
            ),
            DAYS[::-1],
        ),
        "load",
        {"Demand": load},
    ),
    "entso-e load": (
        lines(
            '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - AT",'
            '"Actual Total Load [MW] - AT"',
            lambda t: (
                f'"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}","1100",'
                f'"{load(t) if t in DAYS else "-"}"'
            ),
            pd.date_range(DAYS[0], periods=96, freq="h"),
        ),
        "load",
        {"Actual Total Load [MW] - AT": load},
    ),
    "entso-e generation": (
        lines(
            "Area,MTU,Biomass [MW],Marine [MW],Solar [MW],Wind Onshore [MW]",
            lambda t: (
                f"BZN|AT,{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M} (CET/CEST),"
                f"300,n/e,{sun(t)},800"
            ),
        ),
        "solar",
        {"Solar [MW]": sun},
    ),
    "opsd": (
        lines(
            "utc_timestamp,cet_cest_timestamp,DE_load_actual_entsoe_transparency,DE_price_day_ahead,"
            "DE_solar_capacity,DE_solar_generation_actual,DE_solar_profile",
            lambda t: (
                f"{utc(t):%Y-%m-%dT%H:%M:%SZ},{t:%Y-%m-%dT%H:%M:%S%z},{load(t)},31.5,50,"
                + (f"{sun(t)},{sun(t) / 50}" if t.day > 19 else ",")
            ),
            zoned("2022-01-19", "Europe/Berlin"),
        ),
        "solar",
        {"DE_solar_generation_actual": sun},
    ),
    "renewables.ninja": (
        lines(
            NINJA + "time,local_time,electricity,irradiance_direct,temperature",
            lambda t: f"{utc(t):%Y-%m-%d %H:%M},{t:%Y-%m-%d %H:%M},{sun(t)},0.4,{t.hour - 3}",
            BERLIN,
        ),
        None,
        {"electricity": sun},
    ),
    "open-meteo": (
        lines(
            "latitude,longitude,elevation,utc_offset_seconds,timezone\n52.5,13.4,38.0,0,GMT\n\n"
            "time,temperature_2m (°C),shortwave_radiation (W/m²)",
            lambda t: f"{t:%FT%R},3.5,{sun(t)}",
        ),
        "solar",
        {"shortwave_radiation (W/m²)": sun},
    ),
    "nasa power": (
        lines(
            "-BEGIN HEADER-\nDates (month/day/year): 01/20/2022 through 01/21/2022\n-END HEADER-\n"
            "YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN,ALLSKY_SRF_ALB",
            lambda t: f"{t:%Y,%m,%d,%H},{sun(t)},0.2",
        ),
        "solar",
        {"ALLSKY_SFC_SW_DWN": sun},
    ),
    "neso": (
        lines(
            "SETTLEMENT_DATE,SETTLEMENT_PERIOD,TSD,EMBEDDED_WIND_GENERATION,IFA_FLOW",
            lambda t: "\n".join(f"{t:%d-%b-%Y},{2 * t.hour + n},9,{load(t)},3" for n in (1, 2)),
        ),
        "wind",
        {"EMBEDDED_WIND_GENERATION": load},
    ),
    "hours as ranges": (
        lines("day,hour,load", lambda t: f"{t:%F},{t:%H:%M}-{t + HOUR:%H:%M},{load(t)}"),
        None,
        {"load": load},
    ),
    "numbered buses in a long layout": (
        lines("time,bus,kW", lambda t: f"{t},7,{load(t)}\n{t},12,{sun(t)}"),
        "load",
        {"bus 7": load, "bus 12": sun},
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_its_series_on_local_time(save, export):
    text, kind, expected = EXPORTS[export]
    assert_series(read_profile(save(text), kind), expected)


def test_a_gzipped_profile_is_read(tmp_path):
    text, kind, expected = EXPORTS["opsd"]
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert_series(read_profile(tmp_path / "p.csv.gz", kind), expected)


@pytest.mark.parametrize(
    "name",
    ["Price", "LBMP ($/MWHr)", "spot_eur_per_mwh", "NodeID", "meter_no", "Temp (°C)", "Share %"],
)
def test_a_column_that_is_not_power_is_left_out_and_said_to_be(save, name):
    profile = read_profile(save(lines(f"time,east,{name}", lambda t: f"{t},{load(t)},{t.hour}")))
    assert_series(profile, {"east": load})
    assert name in profile.left_out and repr(name) in profile.notes[0]


def test_a_column_of_unknown_meaning_is_named_in_a_note(save):
    file = save(lines("time,east,xq", lambda t: f"{t},{load(t)},{t.hour}"), "q.csv")
    assert any("'east', 'xq'" in note for note in load_system(DispatchFiles(load=file), 0).notes)


@pytest.mark.parametrize("names", [["SE", "NO"], ["Temple", "Hydro One"], ["A", "B", "C"]])
def test_places_are_not_taken_for_something_else(save, names):
    values = ",".join(map(str, range(1, len(names) + 1)))
    file = save(lines("time," + ",".join(names), lambda t: f"{t},{values}"))
    assert list(read_profile(file, "load").hourly) == names


def test_prices_are_load_only_when_named_but_are_always_weather(save):
    text = lines("time,Name,PTID,LBMP", lambda t: f"{t},WEST,61752,{load(t)}")
    with pytest.raises(InputError, match=r"'LBMP'.*--columns"):
        read_profile(save(text), "load")
    assert_series(read_profile(save(text, columns="lbmp"), "load"), {"LBMP": load})
    assert_series(read_profile(save(text), "weather"), {"LBMP": load})


def test_a_column_named_for_its_unit_is_one_series(save):
    file = save(lines("timestamp,MW", lambda t: f"{t},{sun(t)}"))
    solar = load_system(DispatchFiles(solar=file), 0).solar
    np.testing.assert_allclose(solar[:, 0] / solar.max(), [sun(time) / 6 for time in DAYS])


@pytest.mark.parametrize(
    ("columns", "used"),
    [
        (["qld1"], ["QLD1"]),
        (["SA1,QLD1"], ["SA1", "QLD1"]),
        (["AVAILABLEGENERATION"], ["SA1", "QLD1"]),
        (["TOTALDEMAND", "RUNNO", "SA1 RUNNO"], ["SA1 RUNNO"]),
    ],
)
def test_a_long_layouts_columns_and_series_can_be_named(save, columns, used):
    file = save(EXPORTS["aemo report"][0], columns=columns)
    assert describe_profile(file, "load")["columns"] == used


@pytest.mark.parametrize(
    ("text", "message", "choices"),
    [
        (
            lines("time,a", lambda t: f"01/02/2022 {t:%H:%M},{load(t)}", DAYS[:24]),
            "--date-order",
            {"date_order": "day"},
        ),
        (
            lines("time\ta", lambda t: f"2022-02-01 {t:%H:%M}\t{load(t):,}", DAYS[:24]),
            "--decimal",
            {"decimal": "point"},
        ),
        (
            lines("t,a", lambda t: f"{t.timestamp() + 12 * 86400:.0f},{load(t)}", DAYS[:24]),
            "--time-column",
            {"time_column": "T"},
        ),
        (
            lines(
                "time,a,b",
                lambda t: f"2022-02-01 {t:%H:%M},{load(t)},{'' if 5 < t.hour < 15 else 1}",
                DAYS[:24],
            ),
            "--columns",
            {"columns": ["a"]},
        ),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_a_refusal_names_the_option_that_settles_it(save, text, message, choices):
    with pytest.raises(InputError, match=message):
        read_profile(save(text))
    day = pd.date_range("2022-02-01", periods=24, freq="h")
    assert_series(read_profile(save(text, **choices)), {"a": lambda t: load(t) + 19}, day)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"columns": ["b"]}, "'b' is none of its series: it has 'a'"),
        ({"time_column": "when"}, "'when' is none of its columns: it has 'time', 'a'"),
        ({"time_zone": "Mars/Olympus"}, "'Mars/Olympus' is unknown"),
        ({"time_zone": "../x"}, "is unknown"),
        ({"time_marks": "middle"}, "must be start or end"),
    ],
)
def test_a_wrong_choice_is_refused(save, choices, message):
    with pytest.raises(InputError, match=message):
        read_profile(save(lines("time,a", lambda t: f"{t},1"), **choices))


def test_the_user_says_which_end_a_time_marks(save):
    text = lines("time,a", lambda t: f"{t + HOUR},{load(t)}")
    assert read_profile(save(text)).hourly.index[0] == DAYS[0]
    assert read_profile(save(text, time_marks="start")).hourly.index[0] == DAYS[1]
    text = lines("time,a", lambda t: f"{t},{load(t)}")
    assert read_profile(save(text, time_marks="end")).hourly.index[1] == DAYS[0]


def test_a_choice_between_two_times_is_noted_and_can_be_overruled(save):
    text = lines("sent,taken,a", lambda t: f"{t + 3 * HOUR},{t},{load(t)}")
    assert "from 'sent', not 'taken'" in read_profile(save(text)).notes[0]
    assert_series(read_profile(save(text, time_column="taken")), {"a": load})


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Time Stamp,Time Zone", lambda t: f"{t:%m/%d/%Y %R,%Z}"),
        ("utc,time", lambda t: f"{utc(t):%F %R},{t:%m/%d/%Y %R}"),
        ("utc,local time", lambda t: f"{utc(t):%d/%m/%Y %R},{t:%d/%m/%Y %R}"),
    ],
)
def test_other_columns_can_settle_the_order_of_a_lone_date(save, header, stamp):
    times = zoned("2022-02-03", "America/New_York", days=1)
    profile = read_profile(save(lines(f"{header},a", lambda t: f"{stamp(t)},{load(t)}", times)))
    assert_series(profile, {"a": load}, times.tz_localize(None))
    assert "--date-order" in profile.notes[0]


def test_utc_days_shown_in_berlin_are_not_taken_for_the_ends_of_hours(save):
    times = DAYS.tz_localize("UTC").tz_convert("Europe/Berlin")
    text = lines("time,local_time,a", lambda t: f"{utc(t):%F %R},{t:%F %R},{load(t)}", times)
    assert_series(read_profile(save(text)), {"a": load}, DAYS + HOUR)


def test_an_hour_labelled_dst_is_averaged_with_its_twin(save):
    def row(t):
        second = t.day == 6 and t.hour == 1 and not t.dst()
        return f"{t:%m/%d/%Y} {t.hour + 1:02}:00{' DST' * second},{load(t) + 8 * second}"

    profile = read_profile(save(lines("Hour Ending,a", row, zoned("2022-11-05", "US/Central"))))
    expected = {"a": lambda t: load(t) + 4 * (t == pd.Timestamp("2022-11-06 01:00"))}
    assert_series(profile, expected, pd.date_range("2022-11-05", periods=72, freq="h"))


@pytest.mark.parametrize("start", ["2022-03-12", "2022-11-05"])
@pytest.mark.parametrize(
    ("header", "stamp", "zone"),
    [
        ("time", lambda t: f"{t:%F %R %Z}", None),
        ("time,Time Zone", lambda t: f"{t:%F %R,%Z}", None),
        ("Hour Ending", lambda t: f"{t + HOUR:%F %R %Z}", None),
        ("Hour Ending", lambda t: f"{t:%F} {t.hour + 1}:00", "America/New_York"),
        ("time", lambda t: f"{t:%F %R}", "America/New_York"),
        ("time (UTC)", lambda t: f"{utc(t):%F %R}", "America/New_York"),
    ],
)
def test_with_a_known_zone_no_hour_is_lost_when_the_clocks_change(save, start, header, stamp, zone):
    times = zoned(start, "America/New_York")
    text = lines(f"{header},a", lambda t: f"{stamp(t)},{times.get_loc(t)}", times)
    standard = times.tz_convert("Etc/GMT+5").tz_localize(None)
    assert_series(read_profile(save(text, time_zone=zone)), {"a": standard.get_loc}, standard)


def test_an_hour_that_the_named_zone_lacks_is_refused_unless_it_is_empty(save):
    times = pd.date_range("2022-03-27", periods=24, freq="h")
    with pytest.raises(InputError, match=r"line 4: .* skip 2022-03-27 02:00"):
        read_profile(save(lines("time,a", lambda t: f"{t},1", times), time_zone="CET"))
    text = lines("time,a", lambda t: f"{t},{'' if t.hour == 2 else t.hour}", times)
    assert list(read_profile(save(text, time_zone="CET")).hourly["a"]) == [0, 1, *range(3, 24)]


@pytest.mark.parametrize("start", ["2022-01-20", "2022-03-11", "2022-11-04"])
@pytest.mark.parametrize(
    ("header", "stamp", "zone"),
    [
        (PJM_SOLAR, lambda t: f"{utc(t):{US}},{t:{US}}", None),
        ("HourUTC,HourNY,mw", lambda t: f"{utc(t):%F %R},{t:%F %R}", None),
        ("time,mw", lambda t: t.isoformat(), None),
        ("utc,mw", lambda t: f"{utc(t):%F %R}", "America/New_York"),
    ],
)
def test_files_on_different_clocks_keep_their_hours_in_step(
    save, awkward, start, header, stamp, zone
):
    times = zoned(start, "America/New_York", days=5)
    evening = lines("time,a", lambda t: f"{t:%F %R},{1 + (t.hour == 18)}", times)
    system = load_system(
        DispatchFiles(
            case=awkward,
            load=save(evening, "load.csv", time_zone=zone),
            solar=save(lines(header, lambda t: f"{stamp(t)},{sun(t)}", times), "solar.csv"),
        ),
        0,
    )
    peaks = [each[:, 0].reshape(-1, 24).argmax(axis=1) for each in (system.load, system.solar)]
    assert system.n_days >= 4 and set(peaks[0] - peaks[1]) == {6}
