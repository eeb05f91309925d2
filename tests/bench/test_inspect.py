"""`inspect` on data files, and the options that settle how a profile is read."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from bench import cli
from bench.cells import dispatch_files
from bench.plan import RunSpec, plan
from bench.plan.spec import ReadingOptions
from generators import InputError, ProfileFile

CASE = Path(__file__).parents[1] / "generators" / "power" / "awkward.m"


@pytest.fixture
def profile(tmp_path):
    times = pd.date_range("2023-07-01", periods=48, freq="h", name="time")
    columns = {"demand": range(48), "solar": 2, "price": 3}
    pd.DataFrame(columns, index=times).to_csv(tmp_path / "p.csv")
    return tmp_path / "p.csv"


@pytest.fixture
def command(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["diffapqp-bench", *map(str, arguments)])
        assert cli.main() == 0
        return capsys.readouterr().out

    return call


def test_inspect_shows_the_columns_used_and_left_out_and_the_clock(command, profile):
    facts = json.loads(command("inspect", profile, "--as", "load", "--time-zone", "Europe/Oslo"))
    assert facts["columns"] == ["demand"]
    assert facts["left_out"] == {"solar": "not load", "price": "a price"}
    assert facts["clock"] == {"columns": ["time"], "marks": "start", "zone": "UTC+02:00"}
    facts = json.loads(command("inspect", profile, "--columns", "price", "solar"))
    assert facts["totals"] == {"solar": 96, "price": 144}


def test_a_choice_reaches_the_dispatch_model(command, profile):
    given = ["--case", "case9", "--hours", 1, "--load", profile, "--columns", "load=price"]
    notes = json.loads(command("inspect", "ed", *given))["notes"]
    assert any("make the load: 'price'" in note for note in notes)


def test_inspecting_a_file_loads_no_solver_or_plotting_library(profile, tmp_path):
    problem = tmp_path / "p.mps"
    problem.write_text("ROWS\n N cost\nCOLUMNS\n x cost 1\nENDATA\n")
    script = (
        "import sys; from bench.cli import main\n"
        "for name in sys.argv[1:]:\n"
        "    sys.argv[1:] = 'inspect', name\n"
        "    assert main() == 0\n"
        "assert not {'torch', 'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, profile, CASE, problem], check=True)


def test_the_choices_are_part_of_a_cells_inputs_and_come_back_from_them(profile):
    paths = {"load": profile, "wind": shutil.copy(profile, profile.with_name("q.csv"))}
    given = {"problem": "ed", "case": "case9", **paths}
    assert set(plan(RunSpec(**given)).cells[0].inputs) == {"case", "load", "wind"}
    planned = plan(
        RunSpec(**given, columns=["load=x=1", "load=Süd"], time_zone=["UTC", "wind=CET"])
    )
    files = dispatch_files(planned.cells[0].inputs, planned.paths)
    assert files.load == ProfileFile(paths["load"], columns=["x=1", "Süd"], time_zone="UTC")
    assert files.wind == ProfileFile(paths["wind"], time_zone="CET")
    assert files.case == Path("case9")


@pytest.mark.parametrize(
    ("options", "paths", "message"),
    [
        ({"columns": ["a"]}, {}, "--columns needs a profile"),
        ({"columns": ["solar=a"]}, {"load": Path("a.csv")}, "give --solar"),
        ({"time_zone": ["UTC", "CET"]}, {"load": Path("a.csv")}, "2 values for the load"),
    ],
)
def test_a_choice_that_would_not_apply_is_refused(options, paths, message):
    with pytest.raises(InputError, match=message):
        ReadingOptions(**options).profile_files(paths)
