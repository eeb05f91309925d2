import contextlib
import io
import resource
from dataclasses import replace

import pytest

from bench import environment, sources
from bench.sweep.display import Bar
from bench.sweep.job import BAD_INPUT, Job, Limits, Outcome, drop_foreign_epochs, perform
from bench.sweep.ledger import Ledger
from bench.sweep.plan import Request
from bench.sweep.privacy import anonymous
from bench.sweep.runner import Runner
from generators import InputError
from reports import store
from reports.cell import Cell

HERE = environment.describe()
OSQP = Cell("qp-dense-random", solver="osqp", mode="wu", size=(20, 30, 10), batch=2)
SCS = replace(OSQP, solver="scs")
OTHER_PROBLEM = replace(OSQP, problem="lp-dense-random")


def opened(folder, cells, experiment="run", **options):
    ledger = Ledger(Request({experiment: cells}, folder, f"command {len(cells)}", **options))
    ledger.begin(print)
    return ledger


def recorded(folder, statuses, cells=None, **options):
    ledger = opened(folder, cells or list(statuses), **options)
    for cell, status in statuses.items():
        ledger.record(cell, Outcome(status), HERE)


def test_a_resumed_sweep_runs_what_has_no_row_and_retries_only_on_request(tmp_path):
    cells = {replace(OSQP, solver=status): status for status in store.STATUSES}
    recorded(tmp_path, cells)
    assert opened(tmp_path, [*cells, SCS]).pending == {SCS}
    retried = opened(tmp_path, list(cells), retry_failed=True).pending
    assert {cell.solver for cell in retried} == {"failed", "timeout", "out_of_memory", "skipped"}


def test_a_cell_resumed_with_fewer_rounds_still_gets_all_its_repeats(tmp_path):
    cell = replace(OSQP, repeats=8)
    for rounds in (4, 1):
        ledger = opened(tmp_path, [cell], rounds=rounds)
        (job,) = ledger.next_round([cell])
        ledger.record(cell, Outcome("ok", figures={"forward_s": [1.0] * job.repeats}), HERE)
    assert store.read(tmp_path).rows[cell]["round"] == [0] * 2 + [1] * 6


def test_rounds_from_another_environment_are_refused_or_measured_again(tmp_path):
    cell, elsewhere = replace(OSQP, repeats=2), HERE | {"cpu": "Z80"}
    opened(tmp_path, [cell], rounds=2).record(cell, Outcome("ok", None, {"forward_s": [1]}), HERE)
    ledger = opened(tmp_path, [cell], rounds=2)
    with pytest.raises(InputError, match="Z80"):
        ledger.admit(elsewhere)
    assert ledger.job(cell).round == 1
    ledger.claim([cell], environment.key(elsewhere))
    assert ledger.job(cell).round == 0


def test_in_training_the_baseline_goes_first_and_alone(tmp_path):
    ours = Cell("ed", solver="clarabel", setting="closed-loop")
    baseline = replace(ours, method="cvxpylayers")
    ledger = opened(tmp_path, [ours, baseline], rounds=3)
    assert [job.cell for job in ledger.next_round(*ledger.groups())] == [baseline]
    assert ledger.rounds_left(baseline) == 1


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
    assert opened(tmp_path, [replay]).pending == {replay}
    assert store.read(tmp_path).experiments == {"run": [real, replay]}
    with pytest.raises(InputError, match="batch 2 -> 32"):
        opened(tmp_path, [replace(real, batch=32)])


def test_progress_weighs_a_replay_and_real_training_by_the_days_they_solve(tmp_path):
    real = Cell("ed", solver="scs", setting="closed-loop", days=(100, 10, 10), n_epochs=5)
    replay = replace(real, replay_days=4)
    ledger = opened(tmp_path, [replay, real])
    bar = Bar(ledger)
    ledger.record(replay, Outcome("ok"), HERE)
    bar.advance()
    (task,) = bar.progress.tasks
    assert (task.completed, task.remaining) == (8, 500)


def test_a_changed_profile_is_refused(tmp_path):
    recorded(tmp_path, {OSQP: "ok"}, profile="smoke")
    with pytest.raises(InputError, match="profile smoke -> quick"):
        opened(tmp_path, [SCS], experiment="other", profile="quick")


def test_cells_without_figures_give_way_to_new_settings(tmp_path):
    recorded(tmp_path, {OSQP: "timeout"}, [OSQP, SCS])
    smaller = replace(OSQP, batch=1)
    assert opened(tmp_path, [smaller]).pending == {smaller}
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
    ledger, later = opened(tmp_path, [OSQP, SCS]), HERE | {"commit": "docs only"}
    ledger.admit(later)
    assert ledger.claim([OSQP, SCS], environment.key(later)) == [SCS]


def test_the_code_digest_follows_the_measuring_code_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(environment, "ROOT", tmp_path)
    digests = []
    for name in ("diffapqp/layer.py", "reports/page.py", "diffapqp/notes.md", "generators/a.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("x = 1")
        digests.append(environment.describe()["code"])
    assert digests[0] == digests[1] == digests[2] != digests[3]


def test_in_an_accepted_environment_a_begun_problem_starts_again(tmp_path):
    recorded(tmp_path, {OSQP: "ok", OTHER_PROBLEM: "ok"})
    elsewhere = HERE | {"cpu": "Z80"}
    key = environment.key(elsewhere)
    ledger = opened(tmp_path, [OSQP, SCS, OTHER_PROBLEM], accept_environment=True)
    ledger.admit(elsewhere)
    assert [ledger.claim(group, key) for group in ledger.groups()] == [[OSQP, SCS]]
    with pytest.raises(InputError, match="1 other cells of qp-dense-random"):
        opened(tmp_path, [SCS], accept_environment=True).claim([SCS], key)


def test_epochs_from_another_environment_are_not_resumed(tmp_path):
    job, checkpoint = Job(OSQP, tmp_path, {}), tmp_path / "training" / f"{OSQP.key}-checkpoint.pt"
    checkpoint.parent.mkdir()
    drop_foreign_epochs(job, "here")
    checkpoint.touch()
    drop_foreign_epochs(job, "here")
    assert checkpoint.exists()
    drop_foreign_epochs(job, "elsewhere")
    assert not checkpoint.exists()


def test_a_file_edited_during_the_sweep_is_not_measured_under_its_old_name(tmp_path):
    path = tmp_path / "model.py"
    path.write_text("old")
    label = sources.file_label(path)
    job = Job(Cell("model.py:f", inputs={"problem": label}), tmp_path, {label: path})
    path.write_text("newer")
    outcome = Runner(Limits(1)).measure(job)
    assert outcome == Outcome(BAD_INPUT, f"{path} has changed since the sweep began.")


def test_a_batch_that_cannot_fit_is_refused_before_it_is_built(tmp_path):
    outcome = perform(Job(replace(OSQP, batch=10**6), tmp_path, {}), "check", 2**30)
    assert outcome.status == BAD_INPUT
    assert "A batch of 1,000,000 for qp-dense-random needs about" in outcome.reason


def test_a_reference_that_does_not_fit_on_the_disk_is_not_held_against_the_cell(tmp_path):
    ledger, before = opened(tmp_path, [OSQP]), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert perform(ledger.job(OTHER_PROBLEM), "prepare", 2**30).status == "ok"
    with contextlib.redirect_stderr(io.StringIO()):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
        try:
            outcome = perform(ledger.job(OSQP), "prepare", 2**30)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    with pytest.raises(OSError, match="File too large"):
        ledger.record(OSQP, outcome, HERE)
    assert opened(tmp_path, [OSQP]).pending == {OSQP}


def test_a_figure_that_is_not_finite_is_stored_as_null(tmp_path):
    outcome = Outcome("wrong", figures={"objective": [float("nan"), 1.0]})
    opened(tmp_path, [OSQP]).record(OSQP, outcome, HERE)
    assert store.read(tmp_path).rows[OSQP]["objective"] == [None, 1.0]


def test_reasons_and_notes_lose_paths_and_the_host_but_not_their_arithmetic(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "node7.lab.example")
    job = Job(OSQP, tmp_path / "out", {"a": tmp_path / "my data" / "load.csv"})
    text = f"{tmp_path}/my data/load.csv and '/opt/lib/x.so' on node7, at 1/2 of q/h/b"
    outcome = anonymous(Outcome("failed", text, {"notes": [text]}, text), job)
    clean = "load.csv and 'x.so' on HOST, at 1/2 of q/h/b"
    assert outcome == Outcome("failed", clean, {"notes": [clean]}, clean)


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
    ledger = opened(tmp_path, [second], experiment="second", accept_environment=True)
    assert ledger.claim([second], environment.key(HERE | {"cpu": "Z80"})) == [second]
    assert ledger.status(first) == "ok"
