import pytest

from reports import store
from reports.claims import findings
from reports.records import load

FORWARD = "Forward against CvxpyLayers: SCS"
SPARSE = "qp-sparse-random"


@pytest.fixture
def judged(folder):
    def run(experiment, rows, **environments):
        found = findings(load(store.read(folder({experiment: rows}, **environments))))
        return {finding.claim: finding for finding in found}

    return run


def test_an_empty_run_measures_no_claim(judged):
    found = judged("end-to-end", [])
    assert len(found) == 62
    assert {finding.verdict for finding in found.values()} == {"not measured"}


def test_ratio_is_a_geometric_mean_of_accepted_pairs(judged, row):
    rows = [
        *(row(), row(baseline=True, forward_s=[4.0] * 3)),
        *(row(problem=SPARSE), row(problem=SPARSE, baseline=True, forward_s=[36.0] * 3)),
        row(problem="lp-dense-random", status="wrong", forward_s=[1e-3] * 3),
        row(problem="lp-dense-random", baseline=True),
        row(problem="lp-sparse-random"),
        row(problem="lp-sparse-random", baseline=True, status="timeout"),
        # None of these is a cell of the claim.
        *(row(solver="auto"), row(regularization_eps=1e-3), row(loss="linear")),
    ]
    finding = judged("end-to-end", rows)[FORWARD]
    assert finding.measured.value == pytest.approx(12)
    assert finding.measured.span == pytest.approx((4, 36))
    assert (finding.verdict, len(finding.records), finding.scaled_down) == ("reproduced", 4, [])
    assert finding.left_out == {"wrong": 1, "timeout": 1}


def test_one_repeat_gives_no_interval(judged, row):
    rows = [row(), row(baseline=True, repeats=1, forward_s=[4.0], backward_s=[1.0])]
    measured = judged("end-to-end", rows)[FORWARD].measured
    assert (measured.value, measured.interval) == (pytest.approx(4), None)


@pytest.mark.parametrize(
    "unlike",
    [
        *({"batch": 2}, {"cores": 2}, {"size": (7, 10, 4)}, {"seed": 1}),
        *({"environment": "two"}, {"solver_args": {"eps": 1e-2}}),
    ],
)
def test_unlike_rows_make_no_ratio(judged, row, unlike):
    finding = judged("end-to-end", [row(), row(baseline=True, **unlike)], two={"cores": 2})[FORWARD]
    assert (finding.verdict, finding.left_out.total()) == ("not measured", 1)


def test_sizes_are_not_pooled_and_the_largest_counts(judged, row):
    small = [
        row(problem=problem, size=(7, 10, 4), baseline=baseline)
        for problem in ("qp-dense-random", SPARSE)
        for baseline in (False, True)
    ]
    rows = [*small, row(batch=2), row(batch=2, baseline=True, forward_s=[3.0] * 3)]
    finding = judged("end-to-end", rows)[FORWARD]
    assert finding.measured.value == pytest.approx(3)
    assert finding.left_out == {"of other settings or machines": 2}
    assert finding.scaled_down == ["batch 2 (paper 32)"]


def test_savings_and_shares(judged, row):
    full = row(backward="full", peak_memory_bytes=2**32, cpu_s=[10.0] * 3)
    blurred = row(backward="value", memory_below_resolution=True)
    found = judged("end-to-end", [row(), full, blurred])
    assert found["Memory saved against full: reduced"].measured.value == pytest.approx(75)
    assert found["Memory saved against full: reduced"].verdict == "stronger"
    assert found["Memory saved against full: value"].verdict == "not measured"
    assert found["CPU work as a share of full, reduced: QP"].measured.value == pytest.approx(40)


def test_cosine_is_the_lowest_against_the_papers_references(judged, row):
    cosine = {"q": {"scs": 0.999, "clarabel": 0.95, "moreau": 0.1, "exact": 0.5}, "h": {"scs": 1}}
    rows = [row(cosine=cosine), row(solver="osqp", status="wrong", cosine={"q": {"scs": 0.0}})]
    finding = judged("end-to-end", rows)["Lowest QP cosine with CvxpyLayers: reduced"]
    assert (finding.measured.value, finding.verdict) == (0.95, "weaker")
    assert "exact gradient: 0.5" in finding.note


def test_only_a_solvers_own_failures_count(judged, row):
    statuses = {"scs": "wrong", "osqp": "ok", "qpalm": "timeout", "gurobi": "skipped"}
    rows = [row(problem="lp-dense-random", solver=s, status=v) for s, v in statuses.items()]
    finding = judged("end-to-end", rows)["LP cells without an accepted answer: unregularised"]
    assert (finding.measured.value, len(finding.records), finding.left_out.total()) == (1, 2, 2)


def test_modes_are_set_against_their_own_cold_start(judged, row):
    forward = {"backward": None, "loss": None, "backward_s": None}
    rows = [row(mode=m, forward_s=[t] * 3, **forward) for m, t in [("cs", 2), ("ws", 1), ("wu", 4)]]
    found = judged("forward-modes", rows)
    assert [
        found[f"SCS forward against its CS: {mode}"].verdict for mode in ("WS", "UP", "WU")
    ] == [*("reproduced", "not measured", "contradicted")]


@pytest.mark.parametrize("experiment", ["closed-loop", "train"])
def test_training_claims_leave_out_the_first_epoch(judged, training_row, experiment):
    baseline = training_row(forward=12.0, backward_time=9.0, baseline=True, test_loss=1005.0)
    found = judged(experiment, [training_row(), baseline])
    epoch, backward, cost = (
        found[f"Closed-loop {text} CvxpyLayers: SCS in WS"]
        for text in ("epoch against", "backward against", "test cost, difference from")
    )
    assert (epoch.measured.value, epoch.verdict) == (pytest.approx(24 / 10), "reproduced")
    assert (backward.measured.value, backward.verdict) == (pytest.approx(3), "weaker")
    assert (cost.measured.value, cost.verdict) == (pytest.approx(100 * 5 / 1005), "weaker")
    assert epoch.synthetic


def test_training_on_other_days_makes_no_ratio(judged, training_row):
    found = judged("closed-loop", [training_row(), training_row(baseline=True, days=(4, 2, 2))])
    assert {finding.verdict for finding in found.values()} == {"not measured"}


def test_an_epoch_that_lost_its_warm_starts_is_not_timed(judged, training_row):
    resumed = training_row()
    resumed["epochs"][2] |= {"opt_forward_s": 400.0, "warm_starts_lost": True}
    found = judged("closed-loop", [resumed, training_row(forward=8.0, mode="cs")])
    assert found["Closed-loop forward, WS against CS: SCS"].measured.value == pytest.approx(2)
