import re

import numpy as np
import pandas as pd
import pytest

from generators.instance import InputError
from generators.power import describe_profile
from generators.readers.profile.hourly import MAX_MIB, read_profile

TIMES = pd.date_range("2020-02-28", periods=72, freq="h")  # Over a leap day.
VALUES = np.random.default_rng(0).uniform([800, -20], [1500, 90], (72, 2)).round(2)


def table(stamp="%Y-%m-%d %H:%M", header="time", sep=",", number=str, times=TIMES, values=VALUES):
    text = stamp if callable(stamp) else lambda time: time.strftime(stamp)
    rows = [[text(time), *map(number, row)] for time, row in zip(times, values, strict=True)]
    return "".join(sep.join(row) + "\n" for row in [[header, "Nörth", "101"], *rows])


def finer(minutes):
    """Readings that swing about the hourly values, and have them as their means."""
    count = 60 // minutes
    swing = np.tile([[1], [-1]], (36 * count, 1))
    times = pd.date_range(TIMES[0], periods=72 * count, freq=f"{minutes}min")
    return {"times": times, "values": (VALUES.repeat(count, axis=0) + swing).round(2)}


def periods(minutes, first=1):
    return lambda t: f"{t.year},{t.month},{t.day},{(60 * t.hour + t.minute) // minutes + first}"


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "p.csv").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "p.csv")

    return read


def assert_clean(profile):
    assert list(profile.hourly.columns) == ["Nörth", "101"]
    assert list(profile.hourly.index) == list(TIMES)
    np.testing.assert_allclose(profile.hourly, VALUES, atol=1e-9)


CLEAN = table()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
BODY = "".join(LINES)
SAME = {
    "iso": table("%Y-%m-%dT%H:%M:%S.000Z", "Timestamp (UTC)"),
    "offset": table("%Y-%m-%d %H:%M:%S-05:00"),
    "day first": table("%d/%m/%Y %H:%M", "when"),
    "twelve hours": table("%m/%d/%y %I:%M %p"),
    "month name": table('"%a, %d %b %Y %H:%M"'),
    "compact": table("%Y%m%d%H%M"),
    "interval": table("%d.%m.%Y %H:%M - %d.%m.%Y %H:59", "MTU"),
    "bare midnight": CLEAN.replace(" 00:00", ""),
    "date and time": table("%d.%m.%Y,%H:%M", "Datum,Uhrzeit"),
    "hour ending": table(lambda t: f"{t:%m/%d/%Y} {t.hour + 1}:00"),
    "date and hour": table(lambda t: f"{t:%F},{t.hour + 1}", "Date,HE"),
    "serial": table(lambda t: f"{43889 + (t - TIMES[0]) / pd.Timedelta(days=1):.5f}"),
    "unix": table(lambda t: f"{t.timestamp():.0f}"),
    "periods": table(periods(60), "Year,Month,Day,Period"),
    "hours from 0": table(periods(60, 0), "YEAR,month,Day,Hour"),
    "5-minute periods": table(periods(5), "Year,Month,Day,Period", **finer(5)),
    "minutes": table("%Y,%m,%d,%H,%M", "Year,Month,Day,Hour,Minute", **finer(30)),
    "15 minutes": table(**finer(15)),
    "newest first": HEADER + "".join(reversed(LINES)),
    "semicolons": table(sep=";", number=european),
    "tabs": table(sep="\t", number=european),
    "spaces": table(sep="   "),
    "thousands": table(number='"{:,.2f}"'.format),
    "thin spaces": table(sep=";", number=lambda v: european(v).replace(".", "\u202f")),
    "trailing minus": table(number=lambda v: f"{abs(v)}{'-' * int(v < 0)}"),
    "full width": table(number=lambda v: "".join(chr(ord(c) + 0xFEE0) for c in str(v))),
    "formatted header": CLEAN.replace(",101\n", ",101.00\n"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "title": "Load, by zone; 2020\nExported,2021-01-05\n\n" + CLEAN,
    "units": HEADER + ",MW,MW\n" + BODY,
    "groups": ",Zones,Buses\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", ",\n\n,,\n"),
    "footer": CLEAN + "Total,1,2\nSource: the operator\n",
    "joined": HEADER + "".join(LINES[:24]) + HEADER + "".join(LINES[24:]),
    "unnamed time": table(header=""),
    "row numbers": f",{HEADER}" + "".join(f"{n},{line}" for n, line in enumerate(LINES)),
    "remarks": table("%Y-%m-%d %H:%M,%a", "time,remark"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_ordinary_form_gives_the_same_series(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_every_ordinary_encoding_gives_the_same_series(read, encoding):
    profile = read(CLEAN, encoding)
    assert_clean(profile)
    assert not profile.notes


@pytest.mark.parametrize(
    ("start", "change", "note"),
    [("2020-03-28", -1, "missing hours interpolated: 1"), ("2020-10-24", 1, "line 29 repeats")],
)
def test_daylight_saving_shifts_no_other_hour(read, start, change, note):
    times = pd.date_range(start, periods=72 + change, freq="h", tz="Europe/Berlin")
    values = np.c_[times.hour, np.arange(len(times))]
    local = read(table(times=times, values=values))
    assert list(local.hourly["Nörth"]) == list(range(24)) * 3
    assert note in local.notes[0]

    zoned = read(table("%Y-%m-%dT%H:%M%z", times=times, values=values))
    assert list(zoned.hourly["101"]) == list(range(len(times)))
    assert zoned.hourly.index[0] == times[0].tz_convert("Etc/GMT-1").tz_localize(None)


def test_an_empty_cell_is_interpolated_with_a_note(read):
    profile = read(CLEAN.replace(f",{VALUES[5, 0]},", ",,"))
    assert profile.hourly["Nörth"].iloc[5] == pytest.approx(VALUES[[4, 6], 0].mean())
    assert "empty cells: 1, the first on line 7" in profile.notes[0]


def test_a_first_row_of_empty_cells_still_starts_the_series(read):
    profile = read(HEADER + "2020-02-28 00:00,,\n" + "".join(LINES[1:]))
    assert profile.hourly.index[0] == TIMES[0]
    assert "first on line 2" in profile.notes[0]


def test_a_missing_leap_day_repeats_the_day_before(read):
    profile = read(HEADER + "".join(LINES[:24] + LINES[48:]))
    np.testing.assert_array_equal(profile.hourly, VALUES[np.r_[:24, :24, 48:72]])
    assert "2020-02-29 is missing" in profile.notes[0]


@pytest.mark.parametrize("stamp", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_ambiguous_dates_are_read_so_that_the_days_follow_on(read, stamp):
    times = pd.date_range("2021-02-01", periods=72, freq="h")
    profile = read(table(stamp, times=times))
    assert list(profile.hourly.index) == list(times)
    assert "ambiguous" in profile.notes[0]


def test_an_ambiguous_decimal_comma_is_reported(read):
    profile = read("time;a\n2020-01-01 00:00;0\n2020-01-01 01:00;1,250\n")
    assert list(profile.hourly["a"]) == [0, 1.25]
    assert "line 3" in profile.notes[0]


REFUSED = [
    ("time,a\n01/02/2020 00:00,1\n01/02/2020 01:00,2\n", "line 2: '01/02/2020' is ambiguous"),
    ("time;a\n2020-01-01 00:00;987\n2020-01-01 01:00;1.023\n", "line 3, column 'a': '1.023' may"),
    (table(number=european), "line 2 has 5 cells"),
    (CLEAN.replace(f",{VALUES[5, 0]},", ",inf,"), "line 7, column 'Nörth': 'inf'"),
    (CLEAN.replace(f",{VALUES[5, 0]},", ',"1,5",'), "line 7, column 'Nörth': '1,5'"),
    (table(number="{} MW".format), "no row with a time and a number"),
    (CLEAN.replace("02-29 05", "02-30 05"), "line 31: '2020-02-30' is not a date"),
    (CLEAN.replace("02-29 05", "02-29 25"), "line 31: .* is not a time of day"),
    (CLEAN.replace("2020-02-29 05:00", "noon"), "line 31: 'noon'"),
    (CLEAN.replace("05:00", "05:00Z"), "line 2: .* has no UTC offset"),
    (HEADER + "".join(LINES[:5] + LINES[9:]), r"from 2020-02-28 05:00:00 \(line 7\)"),
    (CLEAN + "2045-01-01 00:00,1,1\n", "hours before line 74"),
    (CLEAN + "2199-01-01 00:00,1,1\n", "line 74 in 2199: the span is above the limit"),
    (CLEAN + "9999-01-01 00:00,1,1\n", "line 74: '9999-01-01' is not a date"),
    (table("%Y-%m-%d %I:%M"), "line 15 repeats"),
    (table("%Y-%m-%d"), "line 2 has a date but no time of day"),
    (HEADER + "".join(LINES[::2]), "2 hours apart"),
    (SAME["periods"] + "2020,3,1,25,1,1\n", "line 74: '25' is beyond the day's 24 periods"),
    (SAME["periods"] + "2020,3,1,1e15,1,1\n", "line 74: '1e15' is not a valid 'Period'"),
    (CLEAN.replace("101\n", "NÖRTH\n", 1), "two columns are named"),
    ("a,b\n1,2\n3,4\n", "no timestamp column"),
    (CLEAN.replace("2020-02-29 05", '"2020-02-29 05'), "line 31 .* a quote is never closed"),
    (HEADER, "no row with a time"),
    ("\n", "empty"),
    ("PK\x03\x04", "workbook"),
    ("time" + ",a" * 10_000 + "\n2020-01-01 00:00,1\n", "above the limit"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_faulty_profile_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read(text)


def test_a_file_above_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate((MAX_MIB << 20) + 1)
    with pytest.raises(InputError, match="limit of 128 MiB"):
        read_profile(tmp_path / "huge.csv")


def test_a_small_file_that_spans_too_many_cells_is_refused(read):
    hours = np.cumsum([1, 1, 25, 24] * 200)
    rows = [f"{TIMES[0] + pd.Timedelta(hours=hour)},1" for hour in hours]
    header = "time," + ",".join(f"c{index}" for index in range(2000))
    with pytest.raises(InputError, match="hours of 2,000 columns, above the limit"):
        read("\n".join([header, rows[0] + ",1" * 1999, *rows[1:]]))


def test_damage_never_crashes_the_reader_or_moves_an_untouched_value(read):
    rng = np.random.default_rng(0)
    forms = [CLEAN, SAME["periods"], SAME["semicolons"], SAME["twelve hours"]]
    accepted = 0
    for _ in range(200):
        text = forms[rng.integers(len(forms))]
        at = rng.choice([match.start() for match in re.finditer(r"[\s\S]", text)])
        try:
            hourly = read(text[:at] + rng.choice(list('",;:-x9\n ')) + text[at + 1 :]).hourly
        except InputError:
            continue
        accepted += 1
        last = hourly.iloc[:, -1].reindex(TIMES)
        assert np.isfinite(hourly).all(axis=None)
        assert np.isclose(last, VALUES[:, 1]).sum() >= 70, text[max(0, at - 30) : at + 1]
    assert accepted > 10


@pytest.mark.parametrize(
    ("name", "per_hour"), [("DAY_AHEAD_regional_Load.csv", 1), ("REAL_TIME_wind.csv", 12)]
)
def test_the_rts_profiles_are_read_as_they_are(shared_data, name, per_hour):
    path = shared_data / "rts_gmlc" / name
    totals = pd.read_csv(path).iloc[:, 4:].sum() / per_hour
    assert describe_profile(path) == {
        "start": "2020-01-01T00:00:00",
        "hours": 8784,
        "columns": list(totals.index),
        "totals": pytest.approx(totals.to_dict()),
        "left_out": {},
        "clock": {
            "columns": ["Year", "Month", "Day", "Period"],
            "marks": "end",
            "zone": "local time, zone not stated",
        },
        "notes": [],
    }
