"""Rounds, seen from inside two methods that write down each of their calls."""

import itertools
import os
import signal
from collections import Counter
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from bench.plan import RunSpec, plan
from bench.running import Job, Limits, Outcome, Runner, Series, interleaving, measure_rounds
from reports import store
from reports.cell import Cell

METHODS = """
import os, time
from pathlib import Path

import torch

from shares import LIMIT

NOTES = Path(os.environ["NOTES"])


class A:
    def __init__(self, problem, settings):
        self.name = type(self).__name__
        assert self.name == "B" or settings.options == {"cache": "/srv/Big Client/cache"}

    def __call__(self, params, ids):
        d = params["d"]
        if d.requires_grad:
            with open(NOTES / "calls", "a") as file:
                print(self.name, os.getpid(), file=file)
            if len(set((NOTES / "calls").read_text().splitlines())) == 5:
                time.sleep(600)
        first = (2 * d / 3).clamp(max=LIMIT)
        return {"g": torch.stack([first, d - first], 1)}


class B(A):
    pass
"""
OPTIONS = "--options", '{"A": {"cache": "/srv/Big Client/cache"}}'


@pytest.mark.parametrize(("repeats", "count"), [(3, 3), (7, 3), (10, 4), (2, 5)])
def test_the_repeats_are_shared_out_evenly(repeats, count):
    series = Series(Job(Cell("mpc", repeats=repeats), Path(), {}), Runner(Limits(1)), count)
    while series.rounds_left:
        series.add(Outcome("ok", figures={"forward_s": [1.0] * series.next_job().repeats}))
    shares = Counter(series.result.round).values()
    assert len(shares) == count
    assert sum(shares) == max(repeats, count)
    assert max(shares) - min(shares) <= 1


def test_each_cell_precedes_each_other_in_half_of_the_rounds():
    orders = [interleaving.order(6, number, 404) for number in range(6)]
    for a, b in itertools.combinations(range(6), 2):
        assert sum(order.index(a) < order.index(b) for order in orders) == 3
    assert orders[0] != orders[2]
    assert orders[0] == interleaving.order(6, 0, 404) != interleaving.order(6, 0, 405)


def test_a_wrong_round_makes_the_row_wrong_and_memory_is_the_median():
    series = Series(Job(Cell("mpc"), Path(), {}), Runner(Limits(1)))
    for turn, status, error, memory in zip(
        "abc", ("ok", "wrong", "ok"), ([0.3, 0], [0.1, 0.2], [0, None]), (1, 90, 2), strict=True
    ):
        figures = {"forward_s": [memory, 7], "gradient_error": error, "peak_memory_bytes": memory}
        series.add(Outcome(status, turn, figures), turn)
    row = series.result.to_row()
    assert (row["status"], row["reason"], row["gradient_error"]) == ("wrong", "b", [0.3, None])
    assert (row["forward_s"], row["round"]) == ([1, 7, 90, 7, 2, 7], [0, 0, 1, 1, 2, 2])
    assert (row["peak_memory_bytes"], row["turns"]) == (2, ["a", "b", "c"])


@pytest.fixture(scope="module")
def played(make_lab):
    """Killed in the third of four rounds, and then run again, with a baseline this time."""
    lab = make_lab()
    (lab.folder / "mine.py").write_text(METHODS)
    (lab.folder / "shares.py").write_text("LIMIT = 4")

    def sweep(*more):
        methods = ["--method", "mine.py:A", "mine.py:B", *more, *OPTIONS]
        return lab.sweep(["fine"], *methods, "--repeats", 8, "--rounds", 4, "--strict")

    def calls():
        path = lab.folder / "calls"
        return [tuple(line.split()) for line in path.read_text().splitlines()]

    (lab.folder / "calls").touch()
    first = sweep()
    lab.until(lambda: first.poll() is not None or len(set(calls())) == 5)
    assert first.poll() is None, first.communicate()
    os.killpg(first.pid, signal.SIGKILL)
    lab.until(lambda: not any(lab.alive(int(pid)) for _, pid in calls()))
    lab.finish(sweep())
    return SimpleNamespace(lab=lab, sweep=sweep, calls=calls(), rows=lab.rows())


def test_a_kill_loses_only_the_round_in_progress(played):
    assert len(set(played.calls)) == 2 * 4 + 1
    a, b = played.rows
    assert a["round"] == b["round"] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert a["turns"] == b["turns"]
    assert len(set(a["turns"])) == len(a["round_peak_memory_bytes"]) == 4
    assert not (played.lab.out / "rounds").exists()


def test_a_path_among_the_options_reaches_the_method_and_no_stored_file(played):
    assert [row["status"] for row in played.rows] == ["ok", "ok"]
    assert not any("Client" in path.read_text() for path in played.lab.out.glob("*.json*"))


def test_the_cells_alternate_call_by_call_and_take_turns_to_go_first(played):
    turns = [call for call, _ in itertools.groupby(played.calls)]
    # In each round, each has a turn to warm up and one for each of its two repeats.
    first, second = ("".join(name for name, _ in turns[i : i + 6]) for i in (0, 6))
    assert {first, second} == {"ABABAB", "BABABA"}


def test_more_rounds_and_a_later_baseline_add_to_the_finished_rows(played):
    lab = played.lab
    more = ["--method", "cvxpylayers", "--solver", "scs", *OPTIONS]
    lab.finish(lab.sweep(["fine"], "--method=mine.py:A", *more, "--repeats", 8, "--rounds", 5))
    rows = {row["label"]: row for row in store.read(lab.out).rows.values()}
    before = {row["label"]: row for row in played.rows}
    assert rows["A"]["forward_s"][:-1] == before["A"]["forward_s"]
    assert rows["B"]["forward_s"] == before["B"]["forward_s"]
    assert before["B"]["cosine"]["d"]["scs"] is None
    assert [row["cosine"]["d"]["scs"] for row in rows.values()] == pytest.approx([1] * 3)


def test_an_edit_to_what_a_method_imports_is_noticed(played):
    (played.lab.folder / "shares.py").write_text("LIMIT = 3")
    assert "method file mine.py@" in played.lab.finish(played.sweep(), 2)


def test_a_folder_is_a_cold_test_set_and_strict_exits_1_for_a_failure(lab):
    (folder := lab.folder / "set").mkdir()
    rows = "NAME\nROWS\n N cost\n G floor\nCOLUMNS\n x cost 2 floor 1\nRHS\n rhs floor 3\nENDATA\n"
    for name, text in (("a.mps", rows), ("b.mps", "nonsense"), ("notes.txt", "")):
        (folder / name).write_text(text)
    options = ["--solver", "scs", "--options", "{}", '{"no_such_option": 1}', "--repeats", 1]
    command = ["run", "--problem", folder, *options, "--out", lab.out, "--strict"]
    assert "b.mps" in lab.finish(lab.start("diffapqp-bench", *command), 1)
    assert sorted((row["problem"], row["mode"], row["status"]) for row in lab.rows()) == [
        *(("a.mps", "cs", status) for status in ("failed", "ok")),
        *[("b.mps", "cs", "skipped")] * 2,
    ]
    assert str(lab.folder) not in (lab.out / "results.jsonl").read_text()


@pytest.fixture(scope="module")
def runner():
    with closing(Runner(Limits(60))) as runner:
        yield runner


def test_the_reference_has_a_time_limit_of_its_own(runner, tmp_path, monkeypatch):
    spec = {"problem": "qp-dense-random", "timeout": 30}
    assert plan(RunSpec(**spec)).limits == Limits(30, None, reference_seconds=3600)
    planned = plan(RunSpec(**spec, reference_timeout=0.001))
    monkeypatch.setattr(runner, "limits", planned.limits)
    (result,) = measure_rounds([Series(Job(*planned.cells, tmp_path, {}), runner, 1)])
    assert result.reason == "while preparing the reference: passed the time limit of 0.001 s"


def test_a_failure_keeps_the_name_of_its_file_and_not_its_folder_or_host(runner, tmp_path):
    (path := tmp_path / "my methods" / "loud.py").parent.mkdir()
    path.write_text(
        "import socket\n"
        "class Loud:\n"
        "    def __init__(self, problem, settings):\n"
        "        raise RuntimeError(f'{__file__} failed on {socket.gethostname()}')\n"
        "    def __call__(self): ..."
    )
    planned = plan(RunSpec(problem="qp-dense-random", size=(4, 4, 1), method=f"{path}:Loud"))
    (result,) = measure_rounds([Series(Job(*planned.cells, tmp_path, planned.paths), runner, 1)])
    assert result.reason == "RuntimeError: loud.py failed on HOST"


def test_without_room_for_both_two_cells_run_one_after_the_other(runner, tmp_path, monkeypatch):
    job = Job(Cell("qp-dense-random", size=(4, 4, 1), mode="cs"), tmp_path, {}, repeats=2)
    steps, real = [], runner.turns

    def turns(job, stage="measure"):
        for outcome in real(job, stage):
            if stage == "measure":
                steps.append(outcome is not None)
            yield outcome

    monkeypatch.setattr(runner, "turns", turns)
    monkeypatch.setattr(interleaving, "_LEAST_FREE", 2.0)
    first, second = measure_rounds([Series(job, runner, 2), Series(job, runner, 2)])
    assert steps[: steps.index(True) + 1] * 4 == steps
    assert first.ok and second.ok
    assert first.turns == second.turns and len(set(first.turns)) == 2


def test_a_method_on_two_cores_can_use_torchs_batched_lu(runner, tmp_path):
    (path := tmp_path / "lu.py").write_text(
        "import torch\n"
        "def model(rng, batch):\n"
        "    matrices = torch.randn(2, 200, 200, dtype=torch.float64)\n"
        "    error = (matrices @ torch.linalg.inv(matrices) - torch.eye(200)).abs().max()\n"
        "    raise SystemExit(f'{torch.get_num_threads()} threads, right: {bool(error < 1e-6)}')"
    )
    cell = Cell("lu.py:model", cores=2, inputs={"problem": "lu"})
    assert "2 threads, right: True" in runner.check(Job(cell, tmp_path, {"lu": path})).reason
