from dataclasses import replace

import pytest

from reports.cell import Cell
from reports.comparison.judge import Limit, PairedRule, judge, over_limits
from reports.result import Result
from reports.statistics.records import Record

RULE = PairedRule(0.05, 0.99)
KINDS = {"time", "memory", "iterations", "accuracy", "unchecked", "new", "broken"}


def record(rounds=6, seconds=0.01, memory=(50,) * 6, **figures):
    measured = {
        "forward_s": [seconds] * rounds,
        "backward_s": [seconds] * rounds,
        "round": list(range(rounds)),
        "turns": list("abcdef")[:rounds],
        "round_peak_memory_bytes": [each * 2**20 for each in memory][:rounds],
        "iterations": 20.0,
        **{name: [1e-9] for name in ("gradient_error", "solution_error", "objective_gap")},
    }
    return Record.of(Result.of(Cell("ed", backward="direct"), "ok", **measured | figures))


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"seconds": 0.011}, "time", "10% slower"),
        ({"memory": (100,) * 6}, "memory", "memory (MiB) 50 to 100"),
        ({"memory": ()}, "memory", "memory (MiB) 50 to not checked"),
        ({"iterations": 25.0}, "iterations", "iterations 20 to 25"),
        ({"iterations": None}, "iterations", "iterations 20 to not checked"),
        ({"objective_gap": [1e-3]}, "accuracy", "objective gap 1e-09 to 0.001"),
        ({"solution_error": [1e-3]}, "accuracy", "solution error 1e-09 to 0.001"),
        ({"gradient_error": [1e-3]}, "accuracy", "gradient error 1e-09 to 0.001"),
        ({"gradient_error": [None]}, "accuracy", "gradient error 1e-09 to not checked"),
    ],
)
def test_each_figure_can_fail_unless_its_kind_is_accepted(change, kind, text):
    verdict = judge(record(), record(**change), RULE, KINDS - {kind})
    assert verdict.outcome == "regression"
    assert [(each.kind, each.text) for each in verdict.regressions] == [(kind, text)]
    assert replace(verdict, accept=[kind]).outcome == "passed"


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({}, "passed"),
        ({"seconds": 0.005, "iterations": 21.0, "memory": (60,) * 6}, "passed"),
        ({"rounds": 3}, "undecided"),
        ({"rounds": 3, "seconds": 0.02}, "undecided"),
        ({"memory": (50, 50, 50, 50, 50, 900)}, "undecided"),
        ({"forward_s": None, "backward_s": None, "round": None}, "undecided"),
    ],
)
def test_small_changes_pass_and_thin_evidence_decides_nothing(change, outcome):
    assert judge(record(), record(**change), RULE).outcome == outcome


@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        (None, None, "undecided"),
        (None, 1e-6, "passed"),
        (None, 0.5, "regression"),
        (0.4, 0.45, "passed"),
        # A gradient of zero has the error 1, which is less than three times the base's.
        (0.4, 1.0, "regression"),
    ],
)
def test_a_poor_or_unchecked_base_does_not_excuse_a_gradient(before, after, outcome):
    base, new = (record(gradient_error=[error]) for error in (before, after))
    assert judge(base, new, RULE).outcome == outcome


@pytest.mark.parametrize("value", [0.5, 2.5, float("nan"), None])
def test_a_fixed_limit_refuses_what_is_outside_it_or_unknown(value):
    limits = {"share": Limit("time", 1, 2)}
    assert [each.figure for each in over_limits({"share": value}, limits)] == ["share"]
    assert not list(over_limits({"share": 2.0}, limits))
