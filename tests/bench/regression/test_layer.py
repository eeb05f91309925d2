"""The gate with another layer on the base side: a release's, or another environment's."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from reports import store

ROOT = Path(__file__).parents[3]
FIRST_RELEASE = "b1ebb24"
# Time is accepted, because a test must pass on a busy machine.
CELL = ["--problem", "qp-dense-random", "--size", "20,30,4", "--accept", "time", "--repeats", "1"]


def gate(*arguments):
    command = [sys.executable, "-m", "diffapqp_bench", "gate", *CELL, *map(str, arguments)]
    environ = {
        k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "GITHUB_STEP_SUMMARY")
    }
    return subprocess.run(command, cwd=ROOT, env=environ, capture_output=True, text=True)


def test_the_first_releases_layer_runs_under_this_harness(tmp_path):
    if subprocess.run(["git", "cat-file", "-e", FIRST_RELEASE], cwd=ROOT).returncode:
        pytest.skip("this clone lacks the first release")
    (tmp_path / "spy.py").write_text(
        "import diffapqp\nfrom bench.methods.diffapqp import DiffAPQP\n"
        f"IS_OURS = diffapqp.__file__ == {str(ROOT / 'diffapqp/__init__.py')!r}\n"
        "class Spy(DiffAPQP):\n    counters = {'ours' if IS_OURS else 'another': 1}"
    )
    method = ("--method", f"{tmp_path}/spy.py:Spy", "--accept", "iterations", "accuracy")
    done = gate(*method, "--against", FIRST_RELEASE, "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    (base,), (new,) = (store.read(tmp_path / side).rows.values() for side in ("base", "new"))
    assert (list(base["counters"]), list(new["counters"])) == (["another"], ["ours"])


def test_another_environment_is_measured_and_what_changed_is_named(tmp_path):
    venv.create(tmp_path, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": tmp_path}))
    (site / "shared.pth").write_text(f"{Path(pytest.__file__).parents[1]}\n{ROOT}\n")
    (site / "scs-1.0.dist-info").mkdir()
    (site / "scs-1.0.dist-info/METADATA").write_text("Name: scs\nVersion: 1.0\n")
    done = gate("--against-python", tmp_path / "bin/python")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "What changed: scs 1.0 -> " in done.stdout
