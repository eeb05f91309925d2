from pathlib import Path

import pytest

from reports import store
from reports.paper.claims import findings
from reports.paper.overview import overview
from reports.statistics.records import load

FORWARD = "Forward against CvxpyLayers: SCS"
EPOCH_ON = "Closed-loop epoch against CvxpyLayers: SCS in WS, on {}".format
EPOCH = EPOCH_ON("ed")
COST = "Closed-loop test cost, difference from CvxpyLayers: SCS in WS, on ed"
SPARSE = "qp-sparse-random"


@pytest.fixture
def judged(folder):
    def run(experiment, rows, **environments):
        found = findings(load(store.read(folder({experiment: rows}, **environments))))
        return {finding.claim: finding for finding in found}

    return run


def test_an_empty_run_measures_no_claim(judged):
    found = judged("end-to-end", [])
    assert len(found) == 68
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
    assert finding.reading.measured.value == pytest.approx(12)
    assert finding.reading.measured.span == pytest.approx((4, 36))
    assert (finding.verdict, len(finding.records), finding.scaled_down) == ("inconclusive", 4, [])
    assert (finding.direction, finding.reading.measured.interval) == ("same", None)
    assert finding.left_out == {"wrong": 1, "timeout": 1}


def test_one_repeat_gives_no_interval(judged, row):
    rows = [row(), row(baseline=True, repeats=1, forward_s=[4.0], backward_s=[1.0])]
    measured = judged("end-to-end", rows)[FORWARD].reading.measured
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
    assert finding.reading.measured.value == pytest.approx(3)
    assert finding.left_out == {"of other settings or machines": 2}
    assert finding.scaled_down == ["batch 2 (paper 32)"]


def test_savings_and_shares(judged, row):
    full = row(backward="full", peak_memory_bytes=2**32, cpu_s=[10.0] * 3)
    below_resolution = row(backward="value", memory_below_resolution=True)
    found = judged("end-to-end", [row(), full, below_resolution])
    assert found["Memory saved against full: reduced"].reading.measured.value == pytest.approx(75)
    assert found["Memory saved against full: reduced"].verdict == "stronger"
    assert found["Memory saved against full: value"].verdict == "not measured"
    assert found[
        "CPU work as a share of full, reduced: QP"
    ].reading.measured.value == pytest.approx(40)


def test_cosine_is_the_lowest_against_the_papers_references(judged, row):
    cosine = {"q": {"scs": 0.999, "clarabel": 0.95, "moreau": 0.1, "exact": 0.5}, "h": {"scs": 1}}
    rows = [row(cosine=cosine), row(solver="osqp", status="wrong", cosine={"q": {"scs": 0.0}})]
    finding = judged("end-to-end", rows)["Lowest QP cosine with CvxpyLayers: reduced"]
    assert (finding.reading.measured.value, finding.verdict) == (0.95, "weaker")
    assert "exact gradient: 0.5" in finding.note


def test_only_a_solvers_own_failures_count(judged, row):
    statuses = {"scs": "wrong", "osqp": "ok", "qpalm": "timeout", "gurobi": "skipped"}
    rows = [row(problem="lp-dense-random", solver=s, status=v) for s, v in statuses.items()]
    finding = judged("end-to-end", rows)["LP cells without an accepted answer: unregularised"]
    assert (finding.reading.measured.value, len(finding.records), finding.left_out.total()) == (
        1,
        2,
        2,
    )


@pytest.mark.parametrize("experiment", ["closed-loop", "train"])
def test_training_claims_leave_out_the_first_epoch(judged, training_row, experiment):
    baseline = training_row(forward=12.0, backward_time=9.0, baseline=True)
    found = judged(experiment, [training_row(), baseline])
    assert found[EPOCH].reading.measured.value == pytest.approx(24 / 10)
    assert (found[EPOCH].reading.measured.interval, found[EPOCH].synthetic) == (None, True)


def test_times_come_from_a_replayed_year_and_not_from_a_few_days(judged, training_row):
    short = [training_row(days=(4, 2, 2)), training_row(900.0, days=(4, 2, 2), baseline=True)]
    flattered = judged("closed-loop", short)[EPOCH]
    assert (flattered.verdict, flattered.direction) == ("inconclusive", "same")
    year = [training_row(replay_days=4), training_row(17.0, replay_days=4, baseline=True)]
    found = judged("closed-loop", short + year)
    assert (found[EPOCH].reading.measured.value, found[EPOCH].verdict) == (
        pytest.approx(2.3),
        "reproduced",
    )
    assert found[COST].verdict == "reproduced"


def test_a_verdict_that_depends_on_the_dispatch_says_so(judged, training_row):
    rows = [
        training_row(forward, replay_days=4, problem=problem, baseline=forward != 4.0)
        for problem, slow in (("ed", 17.0), ("ed-tight", 8.0))
        for forward in (4.0, slow)
    ]
    found = judged("closed-loop", rows)
    easy, tight = found[EPOCH], found[EPOCH_ON("ed-tight")]
    assert (easy.verdict, tight.verdict) == ("reproduced", "weaker")
    assert "depends on the dispatch" in easy.note and "depends on the dispatch" in tight.note


@pytest.mark.parametrize(("baseline", "direction"), [(13.0, "same"), (0.5, "opposite")])
def test_a_small_problem_shows_only_a_direction(judged, in_rounds, baseline, direction):
    rows = [in_rounds(size=(105, 150, 60)), in_rounds(baseline, size=(105, 150, 60), baseline=True)]
    finding = judged("end-to-end", rows)[FORWARD]
    assert (finding.verdict, finding.direction) == ("inconclusive", direction)


def test_noise_and_a_single_process_make_a_claim_inconclusive(judged, in_rounds, row):
    noisy = [in_rounds(noise=(0.7, 1, 1.4)), in_rounds(13.0, baseline=True)]
    assert judged("end-to-end", noisy)[FORWARD].doubt == "could be weaker, reproduced or stronger"
    for time, verdict in ((0.4, "contradicted"), (13.0, "inconclusive"), (40.0, "stronger")):
        rows = [row(), row(baseline=True, forward_s=[time] * 3)]
        assert judged("end-to-end", rows)[FORWARD].verdict == verdict


def test_a_layer_with_zero_gradients_contradicts_the_stored_test_cost():
    results = store.read(Path(__file__).parents[2] / "reference/paper")
    trained = {c: r for c, r in results.by_cell.items() if c.setting and r.test_loss}
    peers = {
        (cell.setting, cell.problem, cell.hours): result.test_loss
        for cell, result in trained.items()
        if cell.method == "cvxpylayers"
    }

    def verdicts(our_loss):
        for cell, result in trained.items():
            if cell.method == "diffapqp":
                results.by_cell[cell] = result.replace(test_loss=our_loss(cell, result))
        found = (f for f in findings(load(results)) if f.reading)
        return {f.verdict for f in found if f.claim.startswith("Closed-loop test cost")}

    assert verdicts(lambda c, _: peers[c.setting, c.problem, c.hours]) == {"reproduced"}
    assert verdicts(lambda _, result: result.initial_test_loss) == {"contradicted"}


@pytest.mark.parametrize(
    "no_gain",
    [
        {"initial_test_loss": 999.0},
        {"initial_test_losses": [1101.3, 901.3, 1001.3], "test_losses": [1000.0] * 3},
    ],
)
def test_equal_losses_prove_nothing_where_training_gained_nothing(judged, training_row, no_gain):
    rows = [training_row(**no_gain), training_row(baseline=True, **no_gain)]
    assert judged("closed-loop", rows)[COST].verdict == "inconclusive"


COSINE = {name: {"scs": 0.995} for name in "qhb"}
# A claim, its baseline's figures, figures that reproduce it, and a fault in them.
PLANTED = {
    "speed-up": (FORWARD, {"baseline": True, "forward": 13.0}, {}, {"forward": 14.0}),
    "saving": (
        "Memory saved against full: reduced",
        {"backward": "full", "peak_memory_bytes": 1.09 * 2**30},
        {},
        {"peak_memory_bytes": 1.2 * 2**30},
    ),
    "share": (
        "CPU work as a share of full, reduced: QP",
        {"backward": "full", "backward_time": 4.5},
        {},
        {"backward_time": 5.0},
    ),
    "cosine": (
        "Lowest QP cosine with CvxpyLayers: reduced",
        {"baseline": True},
        {"cosine": COSINE},
        {"cosine": COSINE | {"h": {"scs": -0.995}}},
    ),
    "failures": (
        "LP cells without an accepted answer: regularised",
        {"baseline": True},
        {"problem": "lp-dense-random", "regularization_eps": 1e-3},
        {"status": "wrong"},
    ),
}


@pytest.mark.parametrize("kind", PLANTED)
def test_a_planted_fault_turns_the_verdict(judged, in_rounds, kind):
    claim, baseline, sound, fault = PLANTED[kind]
    verdicts = [
        judged("end-to-end", [in_rounds(**baseline), in_rounds(**ours)])[claim].verdict
        for ours in (sound, sound | fault)
    ]
    assert verdicts == ["reproduced", "contradicted"]


@pytest.mark.parametrize(
    ("number", "solver", "sound", "faulty"),
    [
        # Each is the time in CS, WS, UP and WU, on two problems.
        (1, "qpalm", [(4, 1, 3, 2), (2, 3, 1, 4)], [(4, 3, 2, 1), (4, 2, 3, 1)]),
        (2, "osqp", [(4, 4, 1, 1)] * 2, [(4, 1, 4, 1)] * 2),
        (3, "scs", [(4, 2, 2, 1)] * 2, [(4, 1, 3, 2)] * 2),
        (4, "clarabel", [(3, 3, 3, 2)] * 2, [(3, 3, 3, 4)] * 2),
        (5, "qpalm", [(4, 1, 4, 1), (2, 3, 2, 3)], [(4, 2, 4, 2), (2, 1, 2, 1)]),
        (6, "gurobi", [(4, 4, 4, 3.9)] * 2, [(4, 4, 4, 2)] * 2),
    ],
)
def test_each_of_the_six_findings_can_fail(judged, in_rounds, number, solver, sound, faulty):
    def verdict(times):
        shared = {"solver": solver, "backward": None, "loss": None, "backward_s": None}
        rows = [
            in_rounds(time, problem=problem, mode=mode, **shared)
            for problem, own in zip(("qp-dense-random", SPARSE), times, strict=True)
            for mode, time in zip(("cs", "ws", "up", "wu"), own, strict=True)
        ]
        found = judged("forward-modes", rows).values()
        return next(f.verdict for f in found if f.claim.startswith(f"Finding {number}"))

    assert (verdict(sound), verdict(faulty)) == ("reproduced", "contradicted")


def test_training_on_other_days_makes_no_ratio(judged, training_row):
    found = judged("closed-loop", [training_row(), training_row(baseline=True, days=(4, 2, 2))])
    assert {finding.verdict for finding in found.values()} == {"not measured"}


def test_an_epoch_that_lost_its_warm_starts_is_not_timed(judged, training_row):
    resumed = training_row()
    resumed["epochs"][2] |= {"opt_forward_s": 400.0, "warm_starts_lost": True}
    found = judged("closed-loop", [resumed, training_row(forward=8.0, mode="cs")])
    finding = found["Closed-loop forward, WS against CS: SCS, on ed"]
    assert finding.reading.measured.value == pytest.approx(2)


def test_a_claim_that_differs_in_dollars_depends_on_the_units(judged, training_row):
    rows = [
        training_row(forward, replay_days=4, problem=problem, baseline=forward != 4.0)
        | {"spelling_of": "ed-tight" if problem.endswith("dollars") else None}
        for problem, slow in (("ed-tight-dollars", 17.0), ("ed-tight", 90.0))
        for forward in (4.0, slow)
    ]
    found = judged("closed-loop", rows)
    dollars, normalised = found[EPOCH_ON("ed-tight-dollars")], found[EPOCH_ON("ed-tight")]
    assert (dollars.verdict, normalised.verdict) == ("reproduced", "stronger")
    assert dollars.note == normalised.note == "The claim depends on the model's units."
    assert "depend on the model's units: “Closed-loop epoch" in " ".join(
        overview(found.values(), {})
    )


@pytest.mark.parametrize(
    ("baseline", "words"),
    [(13.0, "passes are faster than"), (0.5, "passes are slower than"), (1.0, "within the noise")],
)
def test_the_overview_says_which_way_an_effect_goes(judged, in_rounds, baseline, words):
    rows = [in_rounds(size=(105, 150, 60)), in_rounds(baseline, size=(105, 150, 60), baseline=True)]
    if baseline == 1.0:
        rows[1] |= {part: rows[0][part] for part in ("forward_s", "backward_s")}
        rows[1]["forward_s"] = [
            f * s for f, s in zip((0.9, 1, 1.2), rows[0]["forward_s"], strict=True)
        ]
    first, *_, last = overview(judged("end-to-end", rows).values(), {})
    assert words in first
    assert last.endswith("diffapqp-bench report reference/paper --out paper-report")


@pytest.mark.parametrize(("test_days", "verdict"), [(56, "reproduced"), (8, "inconclusive")])
def test_a_shorter_horizon_needs_the_papers_test_days(judged, training_row, test_days, verdict):
    rows = [training_row(hours=4), training_row(17.0, hours=4, baseline=True)]
    for row in rows:
        row["test_losses"] = [row["test_loss"]] * test_days
        row["initial_test_losses"] = [row["initial_test_loss"]] * test_days
    assert judged("closed-loop", rows)[COST].verdict == verdict


def test_the_overview_names_each_training_gradient_that_was_far_off(folder, training_row):
    def checked(error, **changes):
        exact = {"exact": {"samples": 4, "error": error}}
        return training_row(gradient_similarity={"all_samples": exact}, **changes)

    rows = [checked(2.1), checked(0.01, backward="full"), checked(0.9, baseline=True)]
    (sentence,) = overview([], load(store.read(folder({"dispatch-gradients": rows}))))
    assert sentence.endswith("over 4 days: the paper's reduced pass, 2.1; CvxpyLayers, 0.9.")
