import math
import subprocess
import sys

import pytest

from bench.gate.__main__ import BUDGETS
from bench.gate.benchmarks import BENCHMARKS
from bench.gate.budgets import Budget, NotMade, judge, propose, read_budgets, show
from bench.gate.faults import FAULTS
from bench.gate.prove import run_gate
from bench.gate.rig import make_cell, run_benchmarks
from generators import InputError

LIMITS = {"cell": {"iterations": Budget(max=10), "cores_busy": Budget(min=1.4)}}
SOUND = {"iterations": 10.0, "cores_busy": 1.4}


@pytest.mark.parametrize(
    ("measured", "code"),
    [
        ({"cell": SOUND}, 0),
        ({"cell": SOUND | {"cores_busy": NotMade("the cores are busy")}}, 0),
        ({"cell": SOUND | {"iterations": 10.5}}, 1),
        ({"cell": SOUND | {"cores_busy": 1.0}}, 1),
        ({"cell": SOUND | {"iterations": math.nan}}, 1),
        ({"cell": SOUND | {"unbudgeted": 0.0}}, 1),
        ({"cell": {"iterations": 1.0}}, 1),
        ({"cell": "skipped: [bold]no solver[/]"}, 1),
        ({"renamed": SOUND}, 1),
        ({}, 1),
    ],
)
def test_only_a_complete_run_within_its_budgets_passes(measured, code, capsys):
    checks = judge(LIMITS, measured)
    assert show(checks) == code
    printed = capsys.readouterr().out
    assert all(check.why in printed for check in checks)


def test_no_checks_is_no_pass():
    assert show(judge({}, {})) == 1


def test_every_benchmark_has_budgets_and_every_fault_a_figure():
    budgets = read_budgets(BUDGETS)
    assert list(budgets) == list(BENCHMARKS)
    figures = {figure for table in budgets.values() for figure in table}
    assert {fault.shows_in for fault in FAULTS.values()} <= figures


def test_a_proposal_admits_what_was_measured_and_not_its_double(tmp_path):
    figures = {"forward_ratio": 1.1, "memory_mib": 50.0, "iterations": 75.0, "workspaces": 4}
    measured = {"cell": figures | {"gradient_error": 2e-3, "cores_busy": NotMade("busy")}}
    path = tmp_path / "budgets.toml"
    path.write_text(propose(measured, LIMITS))
    budgets = read_budgets(path)
    assert budgets["cell"]["cores_busy"] == LIMITS["cell"]["cores_busy"]
    assert "fail" not in {check.verdict for check in judge(budgets, measured)}
    worse = {name: 2 * value for name, value in figures.items()} | {"gradient_error": 8e-3}
    assert {check.verdict for check in judge(budgets, {"cell": worse})} == {"fail"}


@pytest.mark.parametrize(
    "text", ["[a", "a = 1", "[a]", "[a]\nb = 1", "[a]\nb = {most = 1}", "[a]\nb = {max = inf}"]
)
def test_a_malformed_budget_is_refused(text, tmp_path):
    path = tmp_path / "budgets.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=r"budgets\.toml"):
        read_budgets(path)


def test_a_skipped_cell_gives_a_reason_and_no_figures():
    cell = make_cell("qp-dense-random", "clarabel", "ws")
    measured = run_benchmarks({"cell": lambda rig: rig.row(cell)}, timeout_s=60)
    assert measured["cell"].startswith("skipped")


def test_the_bare_solvers_solve_the_cells_batches():
    def rounds(rig):
        return {
            f"{solver}-{mode}": len(rig.beside_bare(cell)[1])
            for solver in ("osqp", "scs", "qpalm", "clarabel", "auto")
            for mode in ("cs", "wu")
            for cell in [
                make_cell("qp-dense-conditioned", solver, mode, size=(8, 12, 3), batch=2, repeats=2)
            ]
        }

    assert list(run_benchmarks({"all": rounds}, timeout_s=60)["all"].values()) == [2] * 10


def test_a_planted_gradient_error_fails_that_check_alone():
    code, checks = run_gate(FAULTS["gradient-off"], ["scs-up-direct"])
    (failed,) = (check for check in checks if check.verdict != "pass")
    assert (code, failed.figure) == (1, "gradient_error")
    assert failed.measured == pytest.approx(0.01)


def test_an_unknown_benchmark_is_a_plain_error():
    command = [sys.executable, "-m", "bench.gate", "nothing"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("error: no name begins with 'nothing'")
