import pytest

from bench.regression.verdict import Terms, by_figures, by_status
from reports.statistics.records import Record

MIB = 2**20


def record(rounds=6, seconds=0.01, memory=(50,) * 6, **figures):
    row = {
        "problem": "ed",
        "backward": "direct",
        "status": "ok",
        "forward_s": [seconds] * rounds,
        "backward_s": [seconds] * rounds,
        "round": list(range(rounds)),
        "turns": list("abcdef")[:rounds],
        "round_peak_memory_bytes": [each * MIB for each in memory][:rounds],
        "iterations": 20.0,
        "gradient_error": [1e-9],
    }
    return Record.of(row | figures)


@pytest.mark.parametrize(
    ("change", "kind", "text"),
    [
        ({"seconds": 0.011}, "time", "10% slower"),
        ({"memory": (100,) * 6}, "memory", "memory 50 to 100 MiB"),
        ({"iterations": 25.0}, "iterations", "iterations 20 to 25"),
        ({"gradient_error": [1e-3]}, "accuracy", "gradient error 1e-09 to 0.001"),
        ({"gradient_error": [None]}, "accuracy", "gradient error 1e-09 to not checked"),
    ],
)
def test_each_figure_can_fail_the_gate_unless_it_is_accepted(change, kind, text):
    others = {"time", "memory", "iterations", "accuracy", "new"} - {kind}
    refused = by_figures(record(), record(**change), Terms(accept=others), 0.99)
    assert (refused.outcome, refused.text) == ("regression", text)
    accepted = by_figures(record(), record(**change), Terms(accept=[kind]), 0.99)
    assert (accepted.outcome, accepted.text) == ("passed", f"accepted: {text}")


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({}, "passed"),
        ({"seconds": 0.005, "iterations": 21.0, "memory": (60,) * 6}, "passed"),
        ({"rounds": 3}, "undecided"),
        ({"rounds": 3, "seconds": 0.02}, "undecided"),
        ({"memory": (50, 50, 50, 50, 50, 900)}, "undecided"),
    ],
)
def test_small_changes_pass_and_thin_evidence_decides_nothing(change, outcome):
    assert by_figures(record(), record(**change), Terms(), 0.99).outcome == outcome


@pytest.mark.parametrize(
    ("base", "new", "outcome", "when_new_is_accepted"),
    [
        *(("ok", s, "regression", "regression") for s in ("wrong", "bad_input", "skipped")),
        *((s, "ok", "undecided", "passed") for s in ("absent", "bad_input", "wrong")),
        ("absent", "wrong", "undecided", "undecided"),
        ("skipped", "skipped", "undecided", "undecided"),
    ],
)
def test_statuses(base, new, outcome, when_new_is_accepted):
    rows = [{"status": status, "reason": "the cause."} for status in (base, new)]
    verdict = by_status(rows, ["main", "the working tree"], Terms())
    assert verdict.outcome == outcome and "the cause" in verdict.text
    assert by_status(rows, ["a", "b"], Terms(accept=["new"])).outcome == when_new_is_accepted
