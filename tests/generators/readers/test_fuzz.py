"""Any input gives a result or a refusal. FUZZ_CASES=5000 tries more inputs than the suite does."""

import json
import os
import random
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from generators import InputError, ProfileFile, describe
from generators.power.network import build_network
from generators.power.units import build_units
from generators.readers.matpower.case import read_case
from generators.readers.profile.hourly import read_profile

CASES = int(os.environ.get("FUZZ_CASES", "150"))
TIMES = pd.date_range("2021-11-06 23:00", periods=6, freq="h", tz="America/Chicago")

PROFILES = [
    header + "\n" + "".join(f"{row(time)}\n" for time in TIMES)
    for header, row in {
        "time,load (kW),price": lambda t: f"{t.isoformat()},1{t.hour}.5,-3",
        "Hour Ending;Süd;Total": lambda t: f"{t:%d.%m.%Y %H:%M};1.00{t.hour},5;7",
        "Year,Month,Day,Hour,Minute,1,2": lambda t: f"{t:%Y,%m,%d,%H},0,{t.hour},4",
        "utc_time,local_time,mw": lambda t: f"{t.tz_convert('UTC'):%F %R},{t:%D %I %p},{t.day}",
        "Time,Time Zone,Name,ID,MW": lambda t: f"{t:%F %R,%Z},A,1,5\n{t:%F %R,%Z},B,2,{t.hour}",
        "date\ttime (CET)\ta": lambda t: f'{t:%d %b %Y\t%H:%M}\t"{t.hour}"',
        "# time in UTC\ntimestamp a": lambda t: f"{t.timestamp():.0f} {t.hour}",
    }.items()
]
PROFILES += [
    "date,"
    + ",".join(f"h{n}" for n in range(1, 26))
    + f"\n2021-11-06{',1' * 24}\n2021-11-07{',2' * 25}",
    "date,period,load\n" + "".join(f"2021-03-28,{n},{n}\n" for n in range(1, 47)),
    "time,GHI\n2005-01-31 22:00,1\n2005-01-31 23:00,1\n1999-02-01 00:00,2\n1999-02-01 01:00,2\n",
]
CHOICES = [
    *[{}] * 4,
    {"time_zone": "America/Chicago"},
    {"time_zone": "UTC+5:30", "time_marks": "end"},
    {"date_order": "day", "decimal": "comma"},
    {"time_column": "time"},
    {"time_column": "Hour"},
    {"columns": ["mw"]},
    {"columns": ["A"]},
]
CASE = (Path(__file__).parents[1] / "power" / "awkward.m").read_text()
STATEMENTS = """
[~, PV] = idx_bus; k = find(isinf(mpc.gen(:, 4)) & 1); x = [1:2:5; zeros(1, 3)]';
if size(x, 1) > 2
  mpc.bus(:, [PD QD]) = -mpc.bus(:, [PD QD]) / sqrt(3)^2; mpc.gen(k, end) = x(1, 1);
else
  mpc.if.map = {'a', "b"; sparse(1, 2, 3) []};
end
"""
MPS = """\
NAME          FUZZ
OBJSENSE MIN
ROWS
 N  COST
 E  SUM
LAZYCONS
 L  G P       $ a comment
COLUMNS
    X         COST      -6.5           SUM       1D0
    Y         SUM       1.0            G P       -1.0
RHS
    RHS       SUM       3.0            COST      2.0
RANGES
              G P       3.0
BOUNDS
 UP BND       X         -1
 FR BND       Y
QMATRIX
    X         X         2.0
    X         Y         1.0
    Y         X         1.0
    Y         Y         2.0
ENDATA
"""
LP = """\
Maximize
 cost: 6.5 x[1] - [ 2 x[1]^2 + 2 y^2 ] / 2
Subject To
 gap: -1 <= x[1] - y <= 2
Bounds
 y free
End
"""
ODD = [
    *"\"',;:|\t\n ()[]{}%#$*/^+-.=~0Z²٣é\0",
    *("", "\n\n", "...", "1e308", "1e-320", "9" * 30, "NaN", "Inf", "-1", "24:00", "end", "[]"),
]


def mutated(text, rng):
    """A few words or lines replaced, dropped or repeated, and sometimes the end cut off."""
    pieces = re.findall(r"\w+|\W", text) if rng.random() < 0.8 else text.splitlines(keepends=True)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, new = rng.randrange(len(pieces)), rng.choice(rng.choice([ODD, pieces]))
        pieces[at] = rng.choice([new, new, new + pieces[at], ""])
    text = "".join(pieces)
    return text[: rng.randrange(len(text) + 1)] if rng.random() < 0.05 else text


def profile(path, rng):
    kind = rng.choice([None, "load", "wind", "weather"])
    hourly = read_profile(ProfileFile(path, **rng.choice(CHOICES)), kind).hourly
    assert hourly.size and np.isfinite(hourly).all(axis=None)


def grid(path, rng):
    json.dumps(describe(str(path)), allow_nan=False)
    case = read_case(path)
    build_network(case)
    assert np.isfinite(build_units(case, case.dispatchable, []).linear).all()


def problem(path, rng):
    assert describe(str(path))["variables"] > 0


def is_read(read, path, text, rng):
    path.write_text(text, encoding="utf-8")
    try:
        read(path, rng)
    except InputError as error:
        assert path.name in str(error)
        return False
    except Exception as error:
        error.add_note(f"The input was {text[:3000]!r}")
        raise
    return True


READERS = {
    "f.csv": (profile, PROFILES),
    "f.m": (grid, [CASE + STATEMENTS, re.sub(r"%{[^}]*}|%.*", "", CASE) + 9 * STATEMENTS]),
    "f.qps": (problem, [MPS]),
    "f.lp": (problem, [LP]),
}


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    (read, samples), rng = READERS[name], random.Random(0)
    texts = (mutated(rng.choice(samples), rng) for _ in range(CASES))
    accepted = sum(is_read(read, tmp_path / name, text, rng) for text in texts)
    assert 0.05 * CASES < accepted < 0.95 * CASES


@pytest.mark.parametrize("name", READERS)
def test_a_long_run_of_one_thing_does_not_stall_a_reader(tmp_path, name):
    """A pattern that backtracked would take minutes over any of these."""
    (read, samples), rng = READERS[name], random.Random(0)
    for piece in ("1", " ", "'", '"', "(", "a.", "1,", "\n", "%{\n", "a in "):
        run = piece * (100_000 // len(piece))
        middle = samples[0].index("5")
        for text in (run + samples[0], samples[0][:middle] + run + samples[0][middle:]):
            start = time.process_time()
            is_read(read, tmp_path / name, text, rng)
            assert time.process_time() - start < 10, f"a run of {piece!r}"
