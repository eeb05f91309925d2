import contextlib
import io
import resource
from dataclasses import replace

import pytest

from bench import environment, sources
from bench.plan import Plan
from bench.running import Job, Limits, Outcome, Runner
from bench.running.job import BAD_INPUT, perform
from bench.sweep.progress import Progress
from bench.sweep.schedule import Schedule
from bench.sweep.writer import ResultsWriter
from generators import InputError
from reports import store
from reports.cell import Cell

HERE = environment.describe()
OSQP = Cell("qp-dense-random", solver="osqp", mode="wu", size=(20, 30, 10), batch=2)
SCS = replace(OSQP, solver="scs")
OTHER_PROBLEM = replace(OSQP, problem="lp-dense-random")


def opened(folder, cells, experiment="run", rounds=1, profile=None, **options):
    plan = Plan({experiment: cells}, Limits(1), rounds=rounds, profile=profile)
    writer = ResultsWriter(folder, plan, f"command {len(cells)}")
    writer.begin()
    return Schedule(plan, writer, Runner(plan.limits), **options)


def assigned(schedule, group, where):
    """The cells of the group that are to be measured there."""
    schedule.assign(group, environment.key(where))
    return [cell for cell in group if cell in schedule.pending]


def record(schedule, cell, outcome):
    series = schedule.pending[cell]
    series.job = replace(series.job, environment=environment.key(HERE))
    series.add(outcome, "turn")
    schedule.record(series, HERE)
    for result in schedule.pop_finished([cell]):
        schedule.writer.finish(result)


def recorded(folder, statuses, cells=None, **options):
    schedule = opened(folder, cells or list(statuses), **options)
    for cell, status in statuses.items():
        record(schedule, cell, Outcome(status))


def test_a_resumed_sweep_runs_what_has_no_row_and_retries_only_on_request(tmp_path):
    cells = {replace(OSQP, solver=status): status for status in store.STATUSES}
    recorded(tmp_path, cells)
    assert opened(tmp_path, [*cells, SCS]).pending.keys() == {SCS}
    retried = opened(tmp_path, list(cells), retry_failed=True).pending
    assert {cell.solver for cell in retried} == {
        "unsolved",
        "failed",
        "timeout",
        "out_of_memory",
        "skipped",
    }


def test_a_cell_resumed_with_fewer_rounds_still_gets_all_its_repeats(tmp_path):
    cell = replace(OSQP, repeats=8)
    for rounds in (4, 1):
        schedule = opened(tmp_path, [cell], rounds=rounds)
        (job,) = next(schedule.rounds([cell])).jobs
        record(schedule, cell, Outcome("ok", figures={"forward_s": [1.0] * job.repeats}))
    assert store.read(tmp_path).rows[cell]["round"] == [0] * 2 + [1] * 6


def test_rounds_from_another_environment_are_refused_or_measured_again(tmp_path):
    cell, elsewhere = replace(OSQP, repeats=2), HERE | {"cpu": "Z80"}
    record(opened(tmp_path, [cell], rounds=2), cell, Outcome("ok", None, {"forward_s": [1]}))
    schedule = opened(tmp_path, [cell], rounds=2)
    with pytest.raises(InputError, match="Z80"):
        schedule.admit(elsewhere)
    assert schedule.pending[cell].done == 1
    schedule.assign([cell], environment.key(elsewhere))
    assert schedule.pending[cell].done == 0


def test_in_training_the_baseline_goes_first_and_alone(tmp_path):
    ours = Cell("ed", solver="clarabel", setting="closed-loop")
    baseline = replace(ours, method="cvxpylayers", backward="default")
    schedule = opened(tmp_path, [ours, baseline], rounds=3)
    assert [job.cell for job in next(schedule.rounds(*schedule.groups())).jobs] == [baseline]
    assert schedule.pending[baseline].rounds_left == 1


def test_pieces_accumulate_in_the_plan_and_share_cells(tmp_path):
    recorded(tmp_path, {OSQP: "ok"}, experiment="first")
    slow = replace(SCS, repeats=5)
    opened(tmp_path, [slow, OTHER_PROBLEM], experiment="first")
    assert not opened(tmp_path, [OSQP], experiment="second").pending
    results = store.read(tmp_path)
    assert results.experiments == {"first": [OSQP, slow, OTHER_PROBLEM], "second": [OSQP]}
    assert results.command.splitlines() == ["command 1", "command 2"]


@pytest.mark.parametrize(
    ("cell", "difference"),
    [
        (replace(OSQP, batch=4), "batch 2 -> 4"),
        (replace(OTHER_PROBLEM, batch=4), "batch 2 -> 4"),
        (replace(SCS, cores=2), "cores 1 -> 2"),
        (replace(SCS, seed=1), "seed 404 -> 1"),
        (replace(SCS, size=(9, 9, 3)), "size [20, 30, 10] -> [9, 9, 3]"),
        (replace(SCS, inputs={"problem": "a@1"}), 'inputs {} -> {"problem": "a@1"}'),
        (replace(OSQP, repeats=3), "repeats 1 -> 3"),
        (replace(OSQP, days=(1, 1, 1)), "days null -> [1, 1, 1]"),
        (replace(OSQP, solver_args={"eps": 1}), 'solver_args {} -> {"eps": 1}'),
    ],
)
def test_changed_settings_are_named_and_refused(tmp_path, cell, difference):
    recorded(tmp_path, {OSQP: "ok"})
    with pytest.raises(InputError) as refusal:
        opened(tmp_path, [cell])
    assert difference in str(refusal.value)
    assert store.read(tmp_path).experiments == {"run": [OSQP]}


def test_a_replay_joins_real_training_of_another_batch(tmp_path):
    real = Cell("ed", solver="scs", setting="closed-loop", batch=2)
    replay = replace(real, batch=32, replay_days=4)
    recorded(tmp_path, {real: "ok"})
    assert opened(tmp_path, [replay]).pending.keys() == {replay}
    assert store.read(tmp_path).experiments == {"run": [real, replay]}
    with pytest.raises(InputError, match="batch 2 -> 32"):
        opened(tmp_path, [replace(real, batch=32)])


def test_progress_weighs_a_replay_and_real_training_by_the_days_they_solve(tmp_path):
    real = Cell("ed", solver="scs", setting="closed-loop", days=(100, 10, 10), n_epochs=5)
    replay = replace(real, replay_days=4)
    schedule = opened(tmp_path, [replay, real])
    bar = Progress(schedule)
    record(schedule, replay, Outcome("ok"))
    bar.advance()
    (task,) = bar.bar.tasks
    assert (task.completed, task.remaining) == (8, 500)


def test_a_changed_profile_is_refused(tmp_path):
    recorded(tmp_path, {OSQP: "ok"}, profile="smoke")
    with pytest.raises(InputError, match="profile smoke -> quick"):
        opened(tmp_path, [SCS], experiment="other", profile="quick")


def test_cells_without_figures_give_way_to_new_settings(tmp_path):
    recorded(tmp_path, {OSQP: "timeout"}, [OSQP, SCS])
    smaller = replace(OSQP, batch=1)
    assert opened(tmp_path, [smaller]).pending.keys() == {smaller}
    assert store.read(tmp_path).experiments == {"run": [smaller]}


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"cpu": "Z80"}, f"cpu {HERE['cpu']} -> Z80"),
        ({"code": "edited"}, f"code {HERE['code']} -> edited (commit"),
        (
            {"packages": HERE["packages"] | {"scs": "9.9"}},
            f"scs {HERE['packages']['scs']} -> 9.9.",
        ),
    ],
)
def test_a_changed_environment_is_named_and_refused(tmp_path, change, difference):
    recorded(tmp_path, {OSQP: "ok"})
    with pytest.raises(InputError) as refusal:
        opened(tmp_path, [OSQP, SCS]).admit(HERE | change)
    assert difference in str(refusal.value)


def test_a_commit_that_changes_no_measuring_code_resumes(tmp_path):
    recorded(tmp_path, {OSQP: "ok"})
    schedule, later = opened(tmp_path, [OSQP, SCS]), HERE | {"commit": "docs only"}
    schedule.admit(later)
    assert assigned(schedule, [OSQP, SCS], later) == [SCS]


def test_in_an_accepted_environment_a_begun_problem_starts_again(tmp_path):
    recorded(tmp_path, {OSQP: "ok", OTHER_PROBLEM: "ok"})
    elsewhere = HERE | {"cpu": "Z80"}
    key = environment.key(elsewhere)
    schedule = opened(tmp_path, [OSQP, SCS, OTHER_PROBLEM], accept_environment=True)
    schedule.admit(elsewhere)
    assert [assigned(schedule, group, elsewhere) for group in schedule.groups()] == [[OSQP, SCS]]
    with pytest.raises(InputError, match="1 other cells of qp-dense-random"):
        opened(tmp_path, [SCS], accept_environment=True).assign([SCS], key)


def test_a_file_edited_during_the_sweep_is_not_measured_under_its_old_name(tmp_path):
    path = tmp_path / "model.py"
    path.write_text("old")
    label = sources.file_label(path)
    job = Job(Cell("model.py:f", inputs={"problem": label}), tmp_path, {label: path})
    path.write_text("newer")
    outcome = Runner(Limits(1)).prepare(job)
    assert outcome == Outcome(BAD_INPUT, f"{path} has changed since the run began.")


def test_a_batch_that_cannot_fit_is_refused_before_it_is_built(tmp_path):
    outcome = perform(Job(replace(OSQP, batch=10**6), tmp_path, {}), "check", 2**30)
    assert outcome.status == BAD_INPUT
    assert "A batch of 1,000,000 for qp-dense-random needs about" in outcome.reason


def test_a_reference_that_does_not_fit_on_the_disk_is_not_held_against_the_cell(tmp_path):
    schedule, before = opened(tmp_path, [OSQP]), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert perform(Job(OTHER_PROBLEM, tmp_path, {}), "prepare", 2**30).status == "ok"
    with contextlib.redirect_stderr(io.StringIO()):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
        try:
            outcome = perform(Job(OSQP, tmp_path, {}), "prepare", 2**30)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    with pytest.raises(OSError, match="File too large"):
        record(schedule, OSQP, outcome)
    assert opened(tmp_path, [OSQP]).pending.keys() == {OSQP}


def test_a_reason_is_stored_up_to_its_first_path_and_whole_in_the_log(tmp_path):
    reason = "OSError: cannot read '/srv/Big Client/merger plans/prices.csv'"
    record(opened(tmp_path, [OSQP]), OSQP, Outcome("failed", reason))
    assert store.read(tmp_path).rows[OSQP]["reason"] == "OSError: cannot read [cut at a path]"
    assert (tmp_path / "logs" / f"{OSQP.key}.log").read_text() == reason


def test_a_figure_that_is_not_finite_is_stored_as_null(tmp_path):
    outcome = Outcome("wrong", figures={"objective": [float("nan"), 1.0]})
    record(opened(tmp_path, [OSQP]), OSQP, outcome)
    assert store.read(tmp_path).rows[OSQP]["objective"] == [None, 1.0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (OSQP, replace(SCS, loss="objective", backward="value")),
        (OSQP, replace(SCS, batch=5)),
        (Cell("ed", setting="closed-loop"), Cell("ed", setting="counterfactual")),
    ],
)
def test_experiments_that_share_no_ratio_may_each_have_their_own_machine(tmp_path, first, second):
    recorded(tmp_path, {first: "ok"}, experiment="first")
    schedule = opened(tmp_path, [second], experiment="second", accept_environment=True)
    assert assigned(schedule, [second], HERE | {"cpu": "Z80"}) == [second]
    assert schedule.writer.results[first].ok
