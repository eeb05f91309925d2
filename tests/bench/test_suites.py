"""This repository's own suites. The outside project's test runs asv and pytest themselves."""

import math
from pathlib import Path

import pytest

import diffapqp_bench
from bench import api_server, methods
from bench.asv_suite import benchmarks, selection
from bench.pytest_suite.test_sweep import CELLS


def test_every_tracked_variant_is_a_cell_of_its_own_that_exists():
    named = [options for name, options in CELLS.items() if name.startswith("ed-")]
    cells = {api_server.plan_cell(each | {"baseline": None}).cells[0] for each in named}
    assert len(cells) == len(selection.VARIANTS)
    reasons = filter(None, map(methods.skip_reason, cells))
    assert all("not installed" in reason for reason in reasons)


def test_each_asv_benchmark_gives_a_sample_for_each_round_or_a_finite_float(tmp_path):
    suite, arguments = benchmarks.Sweep(), (str(tmp_path), "qp-sparse-conditioned", "scs-wu-value")
    suite.setup(*arguments)
    results = [getattr(suite, name)(*arguments) for name in dir(suite) if name.startswith("track_")]
    assert [len(result["samples"]) for result in results if isinstance(result, dict)] == [2] * 4
    assert [math.isfinite(result) for result in results if type(result) is float] == [True] * 4


def test_moreaus_dispatch_is_right():
    pytest.importorskip("moreau")
    options = CELLS["ed-cvxpylayers-moreau"] | {"rounds": 1, "repeats": 1}
    assert not selection.known_failure(options | {"status": "wrong"})
    assert len(diffapqp_bench.measure(**options).baseline_ratio) == 1


def test_a_cell_that_is_not_ok_raises():
    with pytest.raises(diffapqp_bench.MeasurementError, match="qp-dense-random with diffapqp"):
        options = {"solver": "osqp", "options": {"max_iter": 1}, "size": (20, 30, 4)}
        diffapqp_bench.measure("qp-dense-random", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bach": 2}, "No such option: --bach"),
        ({"batch": 0}, "--batch"),
        ({"mode": ["cs", "wu"]}, "give 2 cells"),
        ({"out": Path("results")}, "No such option: --out"),
        ({"baseline": "nobody"}, "Unknown method 'nobody'"),
    ],
)
def test_a_mistake_in_the_options_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        diffapqp_bench.measure("mpc", **options)
