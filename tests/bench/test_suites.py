import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.asv_suite import benchmarks, selection
from bench.measuring.settings import skip_reason

ROOT = Path(__file__).parents[2]


def test_every_tracked_variant_is_a_cell_that_exists():
    problem = selection.PROBLEMS["qp-dense-random"]
    cells = {selection.tracked_cell(problem, variant) for variant in selection.VARIANTS}
    assert len(cells) == len(selection.VARIANTS)
    assert all("not installed" in reason for reason in filter(None, map(skip_reason, cells)))


def test_each_asv_benchmark_gives_samples_or_a_finite_float(tmp_path):
    suite, arguments = benchmarks.Sweep(), (str(tmp_path), "qp-sparse-conditioned", "scs-wu-value")
    suite.setup(*arguments)
    results = [getattr(suite, name)(*arguments) for name in dir(suite) if name.startswith("track_")]
    samples = [result["samples"] for result in results if isinstance(result, dict)]
    assert [len(each) for each in samples] == [selection.REPEATS] * 4
    assert [math.isfinite(result) for result in results if type(result) is float] == [True] * 4


def test_a_cell_that_is_not_ok_fails_the_suites():
    row = {"method": "diffapqp", "solver": "auto", "status": "wrong", "reason": "far off"}
    assert not selection.known_failure(row | {"problem": "ed"})
    with pytest.raises(RuntimeError, match="far off"):
        selection.accepted(row)


def test_pytest_benchmark_writes_times_and_the_other_figures(tmp_path):
    pytest.importorskip("pytest_benchmark")
    path, name = tmp_path / "out.json", "qp-sparse-conditioned-auto-wu-direct"
    command = ["pytest", "bench/pytest_suite", "-k", name, f"--benchmark-json={path}"]
    subprocess.run([sys.executable, "-m", *command], cwd=ROOT, check=True, env=without_xdist())
    (result,) = json.loads(path.read_text())["benchmarks"]
    assert result["stats"]["rounds"] == selection.REPEATS
    assert result["extra_info"]["gradient_error"] < 1e-6
    assert result["extra_info"]["baseline_ratio"] > 0


def without_xdist():
    """pytest-benchmark switches itself off if it takes this run for a parallel worker's."""
    return {name: value for name, value in os.environ.items() if "XDIST" not in name}
