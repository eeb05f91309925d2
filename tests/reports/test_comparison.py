import numpy as np
import pytest
from scipy import stats

from reports import compare

NOISE = np.array([0.99, 1.0, 1.02])


@pytest.fixture
def timed(row):
    def make(factor=1.0, noise=NOISE, **keys):
        times = (factor * np.asarray(noise)).tolist()
        rounds = {"round": list(range(len(times)))}
        return row(forward_s=times, backward_s=times, repeats=len(times), **rounds | keys)

    return make


@pytest.fixture
def compared(folder):
    return lambda base, new, **machine: compare(
        folder({"run": base}), folder({"run": new}, one=machine)
    )


@pytest.mark.parametrize(
    ("changes", "regression"),
    [
        ({"factor": 1.7}, "70% slower"),
        ({"factor": 2.2, "round": None}, "119% slower"),
        ({"gradient_coverage": [0.01, 0.01]}, "gradient error 0.0001 to not checked"),
        ({"peak_memory_bytes": 2**31}, "memory (MiB) 1,024 to 2,048"),
        ({"gradient_error": [1e-4, 1e-2]}, "gradient error"),
        ({"gradient_error": None}, "not checked"),
        ({"violation": [1e-3, 0.0]}, "violation"),
        ({"status": "wrong"}, "status ok to wrong"),
        ({"status": "skipped"}, "status ok to skipped"),
    ],
)
def test_a_regression_is_named(compared, timed, changes, regression):
    result = compared([timed(), timed(solver="osqp")], [timed(**changes), timed(solver="osqp")])
    assert result.exit_code == 1
    assert [len(verdict.regressions) for _, verdict in result.verdicts] == [1, 0]
    assert regression in result.verdicts[0][1].regressions[0].text
    assert "Regression in 1 of 2 cells" in result.text()


@pytest.mark.parametrize(
    "changes",
    [
        *({}, {"factor": 1.08}, {"factor": 0.5}, {"noise": [1, 1.01, 0.99, 1, 1]}),
        *({"peak_memory_bytes": 1.1 * 2**30}, {"violation": [1e-9, 0.0]}),
    ],
)
def test_noise_gains_and_a_new_commit_pass(compared, timed, changes):
    assert compared([timed()], [timed(**changes)], commit="b", code="b").exit_code == 0


@pytest.mark.parametrize(("factor", "code"), [(1.8, 0), (5, 2)])
def test_a_slow_down_that_noise_could_explain_is_pointed_out(compared, timed, factor, code):
    result = compared([timed(noise=[1, 2, 4])], [timed(factor, noise=[1, 2, 4])])
    assert result.exit_code == code
    assert "cannot tell that from noise" in result.text()


def test_a_slow_spell_over_a_whole_run_is_no_regression(folder, timed):
    base, new = folder({"run": [timed()]}), folder({"run": [timed(1.45)]})
    assert compare(base, new).exit_code == 0
    assert compare(base, new, drift=0).exit_code == 1
    single = folder({"run": [timed(1.8, round=None)]})
    assert compare(base, single, drift=0).exit_code == 0


def test_a_changed_model_or_package_is_named_and_can_be_accepted(folder, timed):
    base = folder({"run": [timed(inputs={"problem": "m.py@aa"})]})
    upgraded = {"packages": {"scs": "4.0"}, "user_commit": "f00"}
    new = folder({"run": [timed(3, inputs={"problem": "m.py@bb"})]}, one=upgraded)
    assert "--accept-model" in compare(base, new, accept=["packages"]).obstacles[0]
    assert "--accept-packages" in compare(base, new, accept=["model"]).obstacles[0]
    result = compare(base, new, accept=["model", "packages"])
    assert result.exit_code == 1
    assert "m.py@aa and is now m.py@bb" in result.text()
    assert "scs was 3.4.0 and is now 4.0" in result.markdown()


def test_one_cells_interval_is_students(compared, timed):
    old, new = [1.0, 1.1, 1.3], [2.0, 2.5, 2.1, 2.2]
    ((_, verdict),) = compared([timed(noise=old)], [timed(noise=new)]).verdicts
    expected = stats.ttest_ind(np.log(new), np.log(old), equal_var=False).confidence_interval(0.95)
    assert verdict.time.interval == pytest.approx(np.exp(expected))


def test_intervals_hold_together_over_many_cells(compared, timed):
    """Without the correction, two thirds of these comparisons would have an interval off 1."""
    rng = np.random.default_rng(0)

    def run():
        return [timed(noise=rng.lognormal(0, 0.1, 3), problem=f"p{i}") for i in range(20)]

    results = [compared(run(), run()) for _ in range(20)]
    intervals = [[verdict.time.interval for _, verdict in result.verdicts] for result in results]
    off = [any(not low < 1 < high for low, high in each) for each in intervals]
    assert sum(off) <= 2
    assert {result.exit_code for result in results} == {0}


@pytest.mark.parametrize(("factor", "code"), [(1, 0), (1.5, 2), (3, 1)])
def test_one_repeat_shows_only_a_large_slow_down(compared, timed, factor, code):
    result = compared([timed(noise=[1])], [timed(factor, noise=[1])])
    assert result.exit_code == code
    assert "no interval" in result.text()


@pytest.mark.parametrize(
    ("changes", "machine", "message"),
    [
        ({"batch": 4}, {}, "batch was 32 and is now 4"),
        ({"solver_args": {"eps": 0.1}}, {}, "solver_args was"),
        ({}, {"packages": {"scs": "4.0"}}, "scs was 3.4.0 and is now 4.0"),
        ({}, {"cpu": "Other"}, "cpu was Test CPU and is now Other"),
        ({"status": "missing"}, {}, "no row"),
        ({"solver": "osqp"}, {}, "no row"),
    ],
)
def test_unlike_runs_are_refused_by_name(compared, timed, changes, machine, message):
    result = compared([timed()], [timed(5, **changes)], **machine)
    assert (result.exit_code, list(result.verdicts)) == (2, [])
    assert message in result.text()


def test_nothing_to_compare_is_no_pass(compared, timed, tmp_path):
    assert compare(tmp_path, tmp_path).exit_code == 2
    assert compared([], []).exit_code == 2
    assert compared([timed(status="failed")], [timed(status="failed")]).exit_code == 2


def test_a_gradient_that_neither_run_could_check_passes_only_if_accepted(folder, timed):
    rows = [timed(), timed(solver="osqp", gradient_error=[None, None])]
    base, new = folder({"run": rows}), folder({"run": rows})
    assert compare(base, new).exit_code == 2
    assert "gradient not checked" in compare(base, new).text()
    assert compare(base, new, accept=["unchecked"]).exit_code == 0


def test_a_cell_that_was_not_ok_in_the_base_does_not_count_as_compared(compared, timed):
    rows = [timed(), timed(solver="osqp", status="failed")]
    text = compared(rows, rows).text()
    assert "No regression in 1 cell:" in text and "1 cells were not ok in the base" in text


def test_training_is_judged_by_epochs_and_test_loss(compared, training_row):
    result = compared([training_row()], [training_row(forward=24.0, test_loss=1100.0)])
    ((_, verdict),) = result.verdicts
    assert verdict.time.value == pytest.approx(3)
    assert [each.text for each in verdict.regressions] == [
        "test loss 1,000 to 1,100",
        "200% slower",
    ]


def test_a_training_cells_gradient_is_judged(compared, training_row):
    def trained(error):
        exact = {"samples": 4, "error": error, "coverage": 1.0}
        return [training_row(gradient_similarity={"first_batch": {"exact": exact}})]

    assert compared(trained(1e-9), trained(2e-9)).exit_code == 0
    assert "REGRESSION: gradient error 1e-09 to 2" in compared(trained(1e-9), trained(2.0)).text()


def test_tuning_variables_must_agree_where_both_folders_record_them(folder, timed):
    older, plain, tuned = (
        folder({"run": [timed()]}, one=facts)
        for facts in ({}, {"variables": {}}, {"variables": {"MALLOC_ARENA_MAX": "1"}})
    )
    assert compare(older, plain).exit_code == 0
    assert compare(plain, tuned).exit_code == 2
    assert "MALLOC_ARENA_MAX" in compare(plain, tuned).text()


def test_markdown_keeps_names_as_text(compared, timed):
    rows = [timed(problem="<b>|*x*\n# y")]
    assert (
        r"| \<b\>\|\*x\* \# y: DiffAPQP SCS WU reduced | no regression |"
        in compared(rows, rows).markdown()
    )
