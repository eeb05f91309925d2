import subprocess
import sys
from dataclasses import replace

import pytest

from bench.running import Limits, Runner
from generators import InputError
from reports.comparison.judge import Limit
from tools import budgets
from tools.budgets import BUDGETS, HERE, Benchmark, checker, propose, read_budgets
from tools.layers import FAULTS

TINY = {"problem": "qp-dense-conditioned", "size": [8, 12, 3], "batch": 2, "cores": 1, "repeats": 1}


@pytest.fixture(scope="module")
def check():
    with checker() as function:
        yield function


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(budgets, "_TIMED_ROUNDS", 1)
    monkeypatch.setattr(budgets, "_MOST_ROUNDS", 2)


def missed(comparison):
    return [each.figure for _, verdict in comparison.verdicts for each in verdict.refused]


def test_every_fault_has_a_budget():
    figures = {figure for each in read_budgets(BUDGETS) for figure in each.limits}
    assert {fault.shows_in for fault in FAULTS} <= figures


def test_each_target_plans_as_many_baselines_as_cells(monkeypatch, tmp_path):
    (tmp_path / "maros_meszaros").mkdir()
    (tmp_path / "maros_meszaros/only.qps").write_text("NAME only")
    monkeypatch.setenv("DIFFAPQP_DATA", str(tmp_path))
    for target in read_budgets(HERE / "targets.toml"):
        run = {"method": "diffapqp", **target.run, "cores": 1}
        sides = [run, run | (target.baseline or {})]
        ours, theirs = (budgets._series(side, Runner(Limits(1)), tmp_path) for side in sides)
        assert len(ours) == len(theirs) > 0


def test_a_planted_gradient_error_fails_that_budget_alone(check):
    benchmarks = read_budgets(BUDGETS, ["scs-up-direct"])
    assert check(benchmarks).exit_code == 0
    comparison = check(benchmarks, "GradientOff")
    assert (comparison.exit_code, missed(comparison)) == (1, ["gradient_error"])
    assert comparison.verdicts[0][1].shown["gradient_error"] == pytest.approx(0.009)


def test_a_skipped_cell_a_missing_figure_and_no_benchmark_are_no_pass(check):
    ratio = Benchmark("cell", TINY, None, {"forward_ratio": Limit("time", max=1e9)})
    assert missed(check([ratio])) == ["forward_ratio"]
    skipped = check([replace(ratio, run=TINY | {"solver": "clarabel", "mode": "ws"})])
    assert skipped.exit_code == 1 and "skipped" in skipped.text()
    assert check([]).exit_code == 2


def test_the_raw_solvers_give_right_answers(check):
    run = TINY | {"backward": "none", "mode": ["cs", "wu"]}
    every = {"method": "raw_solvers.py:RawSolver", "solver": ["osqp", "scs", "qpalm", "clarabel"]}
    limits = {"objective_gap": Limit("accuracy", max=1e-3)}
    runs = [run | every, run | {"method": "raw_solvers.py:RawPIQP"}]
    comparison = check([Benchmark("raw", each, None, limits) for each in runs])
    assert (comparison.exit_code, len(comparison.verdicts)) == (0, 9), comparison.text()


@pytest.mark.parametrize("figure", ["forward_ratio", "test_set_ratio"])
def test_a_time_is_held_to_its_budget_against_a_baseline(check, figure):
    baseline = {"method": "raw_solvers.py:RawPIQP", "backward": "none"}
    limits = [{figure: Limit("time", max=most)} for most in (1e6, 1e-6)]
    comparison = check([Benchmark("cell", TINY, baseline, each) for each in limits])
    assert [verdict.outcome for _, verdict in comparison.verdicts] == ["passed", "regression"]


def test_a_proposal_admits_what_was_measured_and_not_its_double(check, tmp_path):
    comparison = check(read_budgets(BUDGETS, ["scs-up-direct"]))
    path = tmp_path / "budgets.toml"
    path.write_text(propose(BUDGETS.read_text().replace("max = ", "max = 9"), comparison))
    (proposed,) = read_budgets(path, ["scs-up-direct"])
    measured = comparison.verdicts[0][1].shown
    assert all(each.min <= measured[name] <= each.max for name, each in proposed.limits.items())
    assert proposed.limits["iterations"].max < 2 * measured["iterations"]


@pytest.mark.parametrize(
    "text",
    [
        *("[a", "a = 1", "[a]", "[a]\niterations = {max = 1}", "[a]\nrun = {}"),
        *(f"[a]\nrun = {{}}\niterations = {v}" for v in ("1", "{most = 1}", "{max = inf}")),
        "[a]\nrun = {}\nunknown = {max = 1}",
    ],
)
def test_a_malformed_budget_is_refused(text, tmp_path):
    path = tmp_path / "budgets.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=r"budgets\.toml"):
        read_budgets(path)


def test_an_unknown_benchmark_is_a_plain_error():
    command = [sys.executable, "-m", "tools.budgets", "nothing"]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("error: no name begins with 'nothing'")
