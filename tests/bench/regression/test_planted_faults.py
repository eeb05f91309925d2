"""Each check behind an exit code of 0 can fail: real faults, in a real repository."""

import contextlib
from pathlib import Path

import pytest

from bench.plan import RunSpec
from bench.regression.gate import run_gate, save, summarise
from bench.regression.versions import against_commit
from reports import compare

# No parameter is in a constraint, so the objective's gradient through the solution is 0.
MODEL = """
import cvxpy as cp
import numpy as np

def shrink(rng, batch):
    x, wish = cp.Variable(6, name="x"), cp.Parameter(6, name="wish")
    wishes = rng.normal(size=(batch, 6)) * np.loadtxt("data/scale.txt")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [x >= 0])
    return problem, {"wish": wishes}, {"wish": 1.1 * wishes}
"""
METHOD = """
import time
import numpy as np

class Relu:
    keeps_state, iterations, slope, offset, pause, mib = False, 10, 1, 0, 0.001, 0

    def __init__(self, problem, settings):
        self.ballast = np.ones(self.mib * 2**20, np.uint8)

    def __call__(self, params, ids):
        time.sleep(self.pause)
        x = params["wish"].relu()
        return {"x": x.detach() + self.offset + self.slope * (x - x.detach())}
"""
NEEDS_A_FILE = 'from model import shrink\nopen("untracked.txt").close()\n'


@pytest.fixture(scope="module")
def versions(tmp_path_factory, commit):
    """The model reads its data through a tracked link that leaves the repository."""
    folder = tmp_path_factory.mktemp("planted")
    for name in ("top", "data"):
        (folder / name).mkdir()
    (folder / "data/scale.txt").write_text("2")
    (folder / "top/data").symlink_to("../data")
    wrong = METHOD + "Relu.offset = 1"
    files = {"model.py": MODEL, "relu.py": METHOD, "wrong.py": wrong, "needy.py": NEEDS_A_FILE}
    commit(folder / "top", files)
    (folder / "top/untracked.txt").touch()
    with contextlib.chdir(folder / "top"):
        base, new = against_commit("HEAD", tmp_path_factory.mktemp("scratch"))
        with contextlib.closing(base.runner), contextlib.closing(new.runner):
            yield base, new


@pytest.fixture
def gate(versions, tmp_path):
    """Runs the gate with `edit` added to the method's file, and saves both versions' results."""

    def run(edit="", accept=("time",), method="relu.py:Relu", seconds=None, **options):
        Path(method.partition(":")[0]).write_text(METHOD + edit)
        usual = {"problem": "model.py:shrink", "batch": 2, "cores": 1, "repeats": 1}
        tests = run_gate(RunSpec(method=method, **usual | options), versions, 0.05, accept, seconds)
        save(tests, versions, tmp_path, "diffapqp-bench gate")
        return summarise(tests, versions, 0.05)

    return run


def refused(comparison):
    return {each.kind for _, verdict in comparison.verdicts for each in verdict.refused}


def test_unchanged_code_passes(gate):
    comparison = gate()
    assert comparison.exit_code == 0, comparison.text()


@pytest.mark.parametrize(
    ("edit", "kind", "text"),
    [
        ("Relu.slope = -100", "accuracy", "to 101"),
        ("Relu.offset = 1e-4", "accuracy", "solution error"),
        ("Relu.offset = 1", "status", "wrong in the working tree"),
        ("Relu.pause = 0.1", "time", "% slower"),
        ("Relu.mib = 60", "memory", "memory (MiB)"),
        ("Relu.iterations = 12", "iterations", "iterations 10 to 12"),
        ("Relu.skip = staticmethod(lambda settings: 'no')", "status", "skipped in the working"),
        ("1 / 0", "status", "broken in the working tree: relu.py, line"),
    ],
)
def test_the_gate_and_compare_catch_a_fault_with_their_defaults(gate, tmp_path, edit, kind, text):
    comparison = gate(edit, accept={"time", "new", "broken", "unchecked"} - {kind})
    assert (comparison.exit_code, refused(comparison)) == (1, {kind}), comparison.text()
    assert text in comparison.text()
    stored = compare(tmp_path / "base", tmp_path / "new", accept=["model"])
    assert stored.exit_code == 1 and kind in refused(stored), stored.text()


def test_a_loss_that_cannot_see_the_gradient_gives_no_pass(gate, tmp_path):
    comparison = gate("Relu.slope = -100", loss="objective")
    assert comparison.exit_code == 2 and "gradient not checked" in comparison.text()
    stored = compare(tmp_path / "base", tmp_path / "new", accept=["model"])
    assert stored.exit_code != 0 and "unchecked" in refused(stored)


@pytest.mark.parametrize(
    ("method", "edit"),
    [("added.py:Relu", ""), ("relu.py:Added", "Added = Relu\n"), ("wrong.py:Relu", "")],
)
def test_a_new_cell_needs_to_be_accepted_and_so_does_its_gradient(gate, method, edit):
    assert gate(edit, method=method).exit_code == 2
    assert gate(edit, ["new"], method).exit_code == 0
    inaccurate = gate(edit + "Relu.slope = -100", ["new"], method)
    assert refused(inaccurate) == {"accuracy"} and "gradient error 101" in inaccurate.text()
    assert gate(edit + "Relu.slope = -100", ["new", "accuracy"], method).exit_code == 0


def test_a_wrong_answer_is_never_accepted(gate):
    assert gate("Relu.offset = 1", ["new", "accuracy"], "added.py:Relu").exit_code == 2


def test_a_base_that_cannot_run_does_not_pass_for_a_new_cell(gate):
    comparison = gate(accept=["new"], problem="needy.py:shrink")
    assert comparison.exit_code == 2 and "untracked.txt" in comparison.text()
    assert gate(accept=["broken"], problem="needy.py:shrink").exit_code == 0


def test_no_time_is_no_pass(gate):
    comparison = gate(seconds=1e-9)
    assert comparison.exit_code == 2 and "--max-time" in comparison.text()
