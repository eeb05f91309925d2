from dataclasses import replace

import pytest

from bench.cells import reference_key
from bench.methods import find, skip_reason
from bench.plan import ReproduceSpec, RunSpec, plan
from bench.plan.experiments import EXPERIMENTS, PROFILES

PAPER = PROFILES["paper"]


def supported(name):
    """As the paper has them: on one dispatch, and without `auto`."""
    return [
        cell
        for cell in EXPERIMENTS[name](PAPER)
        if cell.solver != "auto" and not (cell.replay_days or cell.problem == "ed-tight")
    ]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("interfaces", 5 * 2 + 16),
        ("forward-modes", 8 * 16),
        ("end-to-end", (8 + 4) * (5 * 3 + 2)),
        ("closed-loop", 19),
        ("counterfactual", 18),
        ("dispatch-gradients", 3 + 2),
    ],
)
def test_an_experiment_has_the_papers_cells(name, count):
    assert len(set(supported(name))) == count


@pytest.mark.parametrize("name", ["closed-loop", "counterfactual"])
def test_training_times_are_of_the_whole_year_however_few_days_really_train(name):
    cells = EXPERIMENTS[name](replace(PAPER, days=(8, 2, 2), training_batch=2, epochs=3))
    real = {cell for cell in cells if not cell.replay_days}
    year = {"days": None, "batch": 32, "n_epochs": 5, "replay_days": 4}
    assert {replace(cell, **year) for cell in real} == set(cells) - real
    assert {cell.problem for cell in real} == {"ed-tight-dollars", "ed-tight"}


def test_the_paper_profile_has_the_papers_sizes():
    assert {(c.size, c.batch, c.repeats) for c in supported("end-to-end")} == {
        ((700, 1000, 400), 32, 3)
    }
    assert {(c.hours, c.days, c.n_epochs, c.batch) for c in supported("closed-loop")} == {
        (24, (255, 54, 56), 5, 32)
    }
    assert {(c.batch, c.cores) for c in supported("interfaces")} == {(5, 1)}


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
def test_methods_on_the_same_data_get_the_same_solver_settings(profile):
    settings = {}
    for declare in EXPERIMENTS.values():
        for cell in declare(profile):
            ours = (cell.solver_args, cell.cores)
            if cell.method in ("diffapqp", "cvxpylayers", "cvxpy"):
                assert settings.setdefault((reference_key(cell), cell.solver), ours) == ours
            reason = skip_reason(cell)
            assert reason is None or cell.mode in ("ws", "up") or "not installed" in reason


def test_experiments_share_cells_rather_than_measure_them_twice():
    cells = {name: set(declare(PAPER)) for name, declare in EXPERIMENTS.items()}
    assert cells["dispatch-gradients"] <= cells["closed-loop"] | cells["counterfactual"]
    assert {c for c in cells["end-to-end"] if not c.regularization_eps} <= cells["accuracy"]


def test_the_fast_path_grows_the_horizon_and_the_batch_tenfold():
    cells = [c for c in EXPERIMENTS["fast-path"](PAPER) if (c.problem, c.solver) == ("ed", "auto")]
    assert {(c.hours, c.batch) for c in cells} == {(24, 32), (240, 32), (24, 320)}


def test_the_leaderboard_has_each_method_cold_and_warm_on_its_own_spellings():
    cells = plan(ReproduceSpec(profile="paper", only="leaderboard", problem="ed")).cells
    assert {(c.problem, c.mode) for c in cells if c.method == "diffapqp"} == {
        (problem, mode) for problem in ("ed", "ed-angles") for mode in ("cs", "wu")
    }
    theirs = [cell for cell in cells if cell.method == "cvxpylayers"]
    assert {cell.problem for cell in theirs} == set(find("cvxpylayers").spellings["ed"])
    assert {cell.backward for cell in theirs} == {"default", "lpgd"}
    assert len({str(cell.options) for cell in theirs if cell.solver == "scs"}) > 1
    assert "cvxpy" not in {cell.method for cell in cells}


def test_a_users_method_joins_every_experiment_on_each_of_its_problems(tmp_path):
    (tmp_path / "guest.py").write_text("class Guest:\n    def __call__(self): ...")
    name, given = "guest.py:Guest", [f"{tmp_path}/guest.py:Guest", "diffapqp"]
    chosen = plan(ReproduceSpec(profile="smoke", method=given)).experiments
    assert list(chosen) == list(EXPERIMENTS)
    for cells in chosen.values():
        guest, ours = (
            {(c.problem.removesuffix("-angles"), c.setting, c.loss) for c in cells if c.method == m}
            for m in (name, "diffapqp")
        )
        assert guest == ours
    assert {c.backward for c in chosen["forward-modes"]} == {None}


@pytest.mark.parametrize("profile", PROFILES)
def test_no_planned_cell_is_one_that_cannot_exist(profile):
    reasons = {skip_reason(cell) for cell in plan(ReproduceSpec(profile=profile)).cells}
    assert [reason for reason in reasons if reason and "not installed" not in reason] == []


@pytest.mark.parametrize(
    ("profile", "only", "problem"),
    [("smoke", "end-to-end", "qp-sparse-random"), ("paper", "closed-loop", "ed")],
)
def test_a_named_problem_is_planned_though_the_profile_lacks_it(profile, only, problem):
    cells = plan(ReproduceSpec(profile=profile, only=only, problem=problem)).cells
    assert {cell.problem for cell in cells} == {problem}


def test_run_keeps_the_usual_grid_whatever_the_trial_profiles_have():
    (cell,) = plan(RunSpec(problem="ed")).cells
    assert (cell.inputs, cell.hours) == ({}, 24)
