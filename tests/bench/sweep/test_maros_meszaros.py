"""The whole path, from other people's files to rows, against published optima."""

import csv
import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

from reports import store

# The most variables in a file for `auto`, and for the other solvers, which fail in the same ways on
# the smaller files and much sooner. Set DIFFAPQP_ALL_FILES=1 to give them all 39.
MEDIUM, SMALL = 400, 200


def up_to(limit, optima):
    limit = float("inf") if os.environ.get("DIFFAPQP_ALL_FILES") else limit
    return [name for name, line in optima.items() if int(line["variables"]) <= limit]


@pytest.fixture(scope="module")
def optima(shared_data):
    with open(shared_data / "maros_meszaros" / "optima.csv") as file:
        return {f"{line['problem']}.mat": line for line in csv.DictReader(file)}


def run(shared_data, out, names, *arguments):
    program = Path(sysconfig.get_path("scripts"), "diffapqp-bench")
    files = [shared_data / "maros_meszaros" / name for name in names]
    settings = ["--batch", "1", "--repeats", "1", "--cores", "1", "--out", out]
    command = [program, "run", "--problem", *files, *settings, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return list(store.read(out).rows.values())


def gap(row, optima):
    optimum = float(optima[row["problem"]]["optimum"])
    return abs(row["objective"][0] - optimum) / max(1, abs(optimum))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Shared, so that each exact reference is computed once."""
    return tmp_path_factory.mktemp("maros")


def test_auto_matches_every_optimum(shared_data, optima, out):
    names = up_to(MEDIUM, optima)
    rows = [row for row in run(shared_data, out, names) if row["solver"] == "auto"]
    assert len(rows) == len(names) > 20
    assert {row["problem"]: row["reason"] for row in rows if row["status"] != "ok"} == {}
    assert {row["problem"] for row in rows if gap(row, optima) > 1e-6} == set()


def test_no_other_solvers_wrong_answer_is_ok(shared_data, optima, out):
    # Every solver is right on the tiny files, so a few of those will do.
    tiny = [name for name in optima if int(optima[name]["variables"]) <= SMALL / 2]
    names = [name for name in up_to(SMALL, optima) if name not in tiny[5:]]
    solvers = ["osqp", "scs", "qpalm", "clarabel", "gurobi"]
    rows = run(shared_data, out, names, "--solver", *solvers, "--mode", "cs", "--backward", "none")
    rows = [row for row in rows if row["solver"] != "auto"]
    assert len(rows) == len(names) * len(solvers)
    accepted = [row for row in rows if row["status"] == "ok"]
    assert len(accepted) > len(rows) / 2
    assert any(row["status"] == "wrong" for row in rows)
    assert all(gap(row, optima) <= 1e-2 and row["violation"][0] <= 1e-2 for row in accepted)
