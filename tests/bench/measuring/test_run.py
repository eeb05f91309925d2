import gc
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import generators
from bench.measuring import checks, measure, timing
from bench.measuring.expected import compute_expected
from bench.measuring.gradients import GradientTarget
from bench.measuring.instance import MethodInstance
from bench.methods import skip_reason
from bench.model import Evaluator
from bench.solvers import solver_args
from bench.tasks import task_of
from reports.cell import Cell

MODELS = Path(__file__).with_name("models.py")
QP = "qp-dense-conditioned"
PEER = {"method": "cvxpylayers", "mode": None, "backward": "default"}
STOCK = {"method": "cvxpy", "backward": None}


@pytest.fixture(autouse=True, scope="module")
def frozen_imports():
    """Each cell collects garbage first, which is slow while that covers torch's objects."""
    gc.freeze()
    yield
    gc.unfreeze()


def cell_of(problem=QP, solver="auto", **fields):
    size = (20, 30, 10) if problem in generators.RANDOM_PROBLEMS else None
    usual = {"mode": "wu", "backward": "direct", "loss": "linear", "batch": 2, "size": size}
    return Cell(
        problem, solver=solver, **{"solver_args": solver_args(solver, problem)} | usual | fields
    )


@pytest.fixture
def run(tmp_path):
    def run(problem=QP, solver="auto", **fields):
        problem = problem if "-" in problem or problem == "ed" else f"{MODELS}:{problem}"
        row = measure(cell_of(problem, solver, **fields), tmp_path)
        return json.loads(json.dumps(row, allow_nan=False))

    return run


def test_a_row_holds_the_cell_and_every_figure(run):
    row = run("dispatch", repeats=3)
    assert Cell.of(row) == cell_of(f"{MODELS}:dispatch", repeats=3)
    assert (row["status"], row["reason"]) == ("ok", None)
    assert row["objective"] == pytest.approx([3, 33])
    assert [len(row[name]) for name in ("forward_s", "backward_s", "cpu_s")] == [3, 3, 3]
    assert max(row["violation"] + row["objective_gap"] + row["gradient_error"]) < 1e-8
    assert row["cosine"]["d"]["exact"] == pytest.approx(1)
    assert row["counters"]["solves"] == 2


@pytest.mark.parametrize("model", ["atoms", "symmetric"])
@pytest.mark.parametrize(
    ("fields", "tolerance"),
    [
        ({"loss": "linear"}, 1e-6),
        ({"loss": "objective"}, 1e-6),
        ({"loss": "objective", "regularization_eps": 0.3}, 1e-6),
        ({"loss": "objective", "backward": "value"}, 1e-6),
        ({**PEER, "solver": "clarabel", "loss": "objective", "regularization_eps": 0.3}, 1e-2),
        ({**PEER, "solver": "scs", "loss": "linear"}, 1e-2),
    ],
)
def test_both_losses_work_on_a_users_model(run, model, fields, tolerance):
    row = run(model, **fields)
    assert row["status"] == "ok"
    assert max(row["gradient_error"]) < tolerance


@pytest.mark.parametrize(
    "fields",
    [
        {**PEER, "solver": "moreau"},
        {**PEER, "solver": "moreau", "mode": "wu"},
        {**PEER, "solver": "scs", "backward": None, "cores": 2},
        {**PEER, "solver": "clarabel", "cores": 2},
        {**STOCK, "solver": "osqp"},
        {**STOCK, "solver": "auto", "mode": "cs"},
        {"solver": "scs", "backward": "full"},
        {"solver": "qpalm", "backward": "reduced"},
    ],
)
def test_every_method_solves_the_same_regularised_problem(run, fields):
    if reason := skip_reason(cell_of(**fields)):
        pytest.skip(reason)
    plain, ours = run(), run(regularization_eps=0.5)
    row = run(regularization_eps=0.5, **fields)
    assert row["objective"] == pytest.approx(ours["objective"], rel=1e-3)
    assert row["objective"] != pytest.approx(plain["objective"], rel=1e-2)
    assert (row["backward_s"] is None) == (row["gradient_error"] is None) == (not row["backward"])


@pytest.mark.parametrize("fields", [{"backward": None}, STOCK])
def test_a_repeat_starts_from_the_base_batch_and_not_its_own_answer(run, fields):
    once, thrice, cold = (
        run(solver="scs", batch=1, repeats=repeats, mode=mode, **fields)["iterations"]
        for repeats, mode in ((1, "wu"), (3, "wu"), (1, "cs"))
    )
    assert once == thrice
    assert 0 < once < cold


def test_cosines_against_a_peer_appear_once_it_is_measured(run):
    assert run()["cosine"]["q"]["clarabel"] is None
    run(solver="clarabel", **PEER)
    assert run()["cosine"]["q"]["clarabel"] == pytest.approx(1, abs=1e-4)
    assert run(loss="objective")["cosine"]["q"]["clarabel"] is None


def test_a_parameter_that_does_not_move_the_solution_has_no_cosine(run):
    row = run("lp-dense-conditioned")
    assert row["cosine"]["q"]["exact"] is None
    assert max(row["gradient_error"]) < 1e-6


def test_a_peers_noise_is_no_direction_where_the_exact_gradient_is_zero(run):
    # One of these two samples has no active row, so its gradient by h is exactly 0.
    run("qp-sparse-conditioned", "clarabel", loss="objective", **PEER)
    row = run("qp-sparse-conditioned", loss="objective")
    assert row["cosine"]["h"]["clarabel"] > 0.99


def test_a_loose_solve_that_reports_success_is_wrong(run):
    row = run(solver="scs", mode="cs", solver_args={"max_iters": 2}, **STOCK)
    assert row["status"] == "wrong"
    assert max(row["violation"]) > 1e-2


def test_garbage_for_an_infeasible_sample_is_wrong_and_an_error_is_failed(run):
    assert run("infeasible", "clarabel", **PEER)["status"] == "wrong"
    row = run("infeasible")
    assert row["status"] == "failed"
    assert "infeasible" in row["reason"]
    assert "base batch" in run("infeasible_base")["reason"]


def test_a_derivative_that_is_not_unique_is_left_out_and_named(run):
    row = run("no_capacity")
    assert max(row["gradient_error"]) < 1e-8
    assert row["cosine"]["u"]["exact"] is None
    assert any("not unique" in note and "'u'" in note for note in row["notes"])


@pytest.mark.parametrize(
    "fields",
    [
        {"solver": "clarabel", "mode": "ws"},
        {"backward": "value"},
        {"solver": "no-such-solver"},
        {**PEER, "solver": "osqp"},
        {"method": "cvxpy", "solver": "osqp"},
    ],
)
def test_what_cannot_run_is_skipped_with_a_reason(run, fields):
    row = run(**fields)
    assert row["status"] == "skipped"
    assert row["reason"]


@pytest.mark.parametrize("fields", [{"backward": None}, STOCK])
def test_gurobis_size_limit_is_a_skip_unless_it_is_licensed(run, fields):
    pytest.importorskip("gurobipy")
    row = run(solver="gurobi", size=(210, 20, 10), batch=1, **fields)
    assert row["status"] == "ok" or (row["status"] == "skipped" and "licence" in row["reason"])


def test_a_damaged_or_stale_reference_is_made_again(run, tmp_path):
    task_of(cell_of()).prepare(tmp_path, {})
    (path,) = (tmp_path / "references").iterdir()
    path.write_bytes(path.read_bytes()[:200])
    assert run()["status"] == "ok"
    for _ in range(2):
        assert max(run("unseeded")["objective_gap"]) < 1e-8


def test_a_model_that_is_not_an_apqp_is_refused(run):
    with pytest.raises(generators.InputError, match="not affine in its parameters"):
        run("not_affine")


@pytest.fixture(scope="module")
def judged():
    instance = generators.build(f"{MODELS}:dispatch", batch=2, seed=0)
    expected, evaluate = compute_expected(instance, 0.0, 0), Evaluator(instance.problem)

    def judged(second, value=None, **changes):
        answer = checks.Answer({"g": np.array([[2.0, 1.0], second])}, value=value)
        row = checks.check_answers(replace(expected, **changes), evaluate, [answer])
        return row["status"], row

    return judged


def test_the_check_of_an_answer(judged):
    assert judged([4, 5], value=np.array([3, 33]))[0] == "ok"
    assert judged([4, 5], value=np.array([3, 34]))[0] == "wrong"
    assert judged([4, 5], value=np.array([3, np.nan]))[0] == "wrong"
    assert judged([4, np.nan])[0] == "wrong"
    status, row = judged([3, 6])
    assert (status, row["violation"][1]) == ("wrong", 0)
    assert row["objective_gap"][1] == pytest.approx(7.5 / 33)
    status, row = judged([5, 4])
    assert (status, row["violation"][1]) == ("wrong", pytest.approx(1 / 4, rel=0.3))


def test_an_answer_that_could_not_be_checked_is_not_ok(judged):
    assert judged([4, 5], optimum=np.array([3, np.nan]))[0] == "failed"


def test_a_gradient_error_is_one_norm_over_the_unique_entries():
    exact = {"a": np.array([[3.0, 9.0]]), "b": np.array([4e-6])}
    ours = {"a": np.array([[3.0, -70.0]]), "b": np.array([4.5e-6])}
    unique = {"a": np.array([[True, False]]), "b": np.array([True])}
    target = GradientTarget(exact, unique, {"a": np.ones(1), "b": np.array([1e6])}, np.ones(1))
    assert target.errors(ours) == pytest.approx([0.1])
    nothing = {name: np.zeros_like(mask) for name, mask in unique.items()}
    assert np.isnan(replace(target, unique=nothing).errors(ours)).all()


@pytest.mark.parametrize(
    ("first_s", "kept_s", "turns"),
    [(0.5, [0.2, 0.2], 3), (3.0, [3.0, 0.2], 2)],
)
def test_a_quick_first_repeat_is_a_warm_up(tmp_path, monkeypatch, first_s, kept_s, turns):
    clock, waits, forward = [0.0], [], MethodInstance.forward

    def slowed(self, params, ids):
        # However slow the base batch is, only the timed one decides.
        clock[0] += next(seconds) if "d" in params else 0
        return forward(self, params, ids)

    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(MethodInstance, "forward", slowed)
    cell = cell_of(f"{MODELS}:dispatch", repeats=2)
    seconds = iter([30, first_s, 30, 0.2, 30, 0.2])
    assert measure(cell, tmp_path)["forward_s"] == pytest.approx(kept_s)
    seconds = iter([30, first_s, 30, 0.2, 30, 0.2])
    figures = task_of(cell).run(tmp_path, {}, wait=lambda: waits.append(None))
    assert (figures["forward_s"], len(waits)) == (pytest.approx(kept_s), turns)


def test_the_reference_is_solved_only_after_the_problem_is_reported_built(tmp_path):
    seen = []
    task_of(cell_of()).prepare(tmp_path, {}, lambda: seen.append(list(tmp_path.rglob("*.npz"))))
    assert seen == [[]]
    assert len(list(tmp_path.rglob("*.npz"))) == 1
