"""The layer's routes for large problems, judged by the harness's independent reference."""

import pytest

from bench.measuring import measure
from reports.cell import Cell

EXACT = {"mode": "wu", "backward": "direct", "loss": "linear", "batch": 2, "repeats": 1}


def assert_exact(row):
    assert (row["status"], row["counters"]["fallbacks"]) == ("ok", 0), row["reason"]
    assert max(row["solution_error"] + row["gradient_error"]) < 1e-6


def test_a_congested_dispatch_on_a_large_grid(tmp_path):
    cell = Cell("ed-tight-angles", hours=4, inputs={"case": "case300"}, **EXACT)
    assert_exact(measure(cell, tmp_path))


@pytest.mark.parametrize("problem", ["qp-dense-conditioned", "qp-dense-random"])
def test_a_dense_problem_whose_rows_are_corrected_all_at_once(problem, tmp_path):
    assert_exact(measure(Cell(problem, size=(150, 200, 10), **EXACT), tmp_path))


def test_a_redispatch_whose_plan_nearly_meets_its_ramp_limits_is_checked(tmp_path):
    assert_exact(measure(Cell("rd-tight-angles", hours=24, **EXACT), tmp_path))


@pytest.mark.parametrize(("case", "hours"), [("case118", 1), ("case118", 2), ("case14", 4)])
def test_a_short_dispatch_keeps_its_warm_start(case, hours, tmp_path):
    cell = Cell("ed", hours=hours, inputs={"case": case}, **EXACT)
    assert measure(cell, tmp_path)["iterations"] < 4
