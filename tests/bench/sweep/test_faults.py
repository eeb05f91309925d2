"""The installed command, with real processes that hang, crash, hog memory or are killed."""

import os
import resource
import shutil
import signal
import socket
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from reports import store

FAULTS = ["hang", "crash", "leave", "hog", "greedy", "never", "mutiny", "observed", "fine"]


@pytest.fixture(scope="module")
def faulty(make_lab):
    """One sweep over every fault, in a folder whose files have the names of our packages."""
    lab = make_lab()
    for folder in (lab.folder, lab.model.parent):
        (folder / "bench.py").write_text("raise SystemExit('the wrong bench')")
        (folder / "reports").mkdir()
        (folder / "reports" / "__init__.py").write_text("raise SystemExit('the wrong reports')")
    output = lab.finish(lab.sweep(FAULTS, "--timeout", 5, "--max-memory", 1))
    rows = {row["problem"].removeprefix("model.py:"): row for row in lab.rows()}
    return SimpleNamespace(lab=lab, output=output, rows=rows)


@pytest.mark.parametrize(
    ("model", "status", "reason"),
    [
        ("hang", "timeout", "passed the time limit of 5 s"),
        ("never", "timeout", "while preparing the reference: passed the time limit of 5 s"),
        ("crash", "failed", "Segmentation fault"),
        ("leave", "failed", "exited with code 0"),
        ("mutiny", "failed", "watched the cell died"),
        # Each of its two children is within the cap, and their sum is not.
        ("hog", "out_of_memory", "memory cap of 1 GiB"),
        ("greedy", "out_of_memory", "allocation failed"),
    ],
)
def test_a_fault_leaves_a_row_that_names_it(faulty, model, status, reason):
    row = faulty.rows[model]
    assert row["status"] == status
    assert reason in row["reason"]
    assert row["forward_s"] is None


def test_the_sweep_goes_on_and_ends_with_a_summary_and_the_report(faulty):
    assert faulty.rows["fine"]["status"] == "ok"
    assert faulty.rows["fine"]["objective"] == pytest.approx([33])
    assert "2 ok, 3 failed, 2 timeout, 2 out_of_memory" in faulty.output
    index = faulty.lab.out / "report" / "index.html"
    assert f"Report: {index}" in faulty.output
    assert index.exists()


def test_no_process_is_left(faulty):
    assert len(faulty.lab.pids()) == 7
    assert not any(map(faulty.lab.alive, faulty.lab.pids()))


def test_each_process_is_pinned_clean_and_forked_from_a_single_thread(faulty):
    assert (faulty.lab.folder / "seen").read_text().splitlines() == ["1 1 False 1 1 None"] * 2


def test_the_folder_names_no_local_path_or_host(faulty):
    out = faulty.lab.out
    texts = [path.read_text() for path in (*out.glob("*.json*"), *out.glob("logs/*"))]
    assert any("last words in model.py" in text for text in texts)
    for private in (str(faulty.lab.folder), "my models", f'"{socket.gethostname()}"'):
        assert not any(private in text for text in texts)


def test_interruptions_lose_nothing_and_the_same_command_completes_the_rest(lab):
    def hanging(count):
        process = lab.sweep(["fine", "leave", "hang"], "--retry-failed")
        lab.until(lambda: len(lab.pids()) == count)
        return process, [child.pid for child in psutil.Process(process.pid).children(True)]

    first, tree = hanging(2)
    assert "Another run is already writing" in lab.finish(lab.sweep(["fine"]), 2)
    os.killpg(first.pid, signal.SIGINT)
    assert "To resume, run again: diffapqp-bench run --problem" in lab.finish(first, 130)
    assert len(tree) >= 3
    assert not any(map(lab.alive, tree))
    assert [row["status"] for row in lab.rows()] == ["ok", "failed"]
    kept = lab.rows()[0]

    report = lab.finish(lab.start("diffapqp-bench", "report", lab.out))
    assert "1 of 3 cells have not run yet" in report

    second, tree = hanging(4)
    os.killpg(second.pid, signal.SIGKILL)
    lab.until(lambda: not any(map(lab.alive, tree + lab.pids())))

    with open(lab.out / "results.jsonl", "a") as file:
        file.write('{"format": 1, "problem": "mod')
    (lab.folder / "healed").touch()
    output = lab.finish(lab.sweep(["fine", "leave", "hang"], "--retry-failed"))
    assert "1 of 3 cells are already done" in output
    assert [row["status"] for row in store.read(lab.out).rows.values()] == ["ok"] * 3
    assert [row for row in lab.rows() if row["problem"] == "model.py:fine"] == [kept]


def test_a_full_disk_stops_the_sweep_and_the_same_command_completes_it(lab):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    arguments = ["--solver", "osqp", "scs", "qpalm", "--mode", "cs", "ws", "up", "wu"]
    output = lab.finish(lab.sweep(["fine"], *arguments, preexec_fn=small_disk), 2)
    assert "File too large" in output
    assert "To resume" in output
    kept = list(store.read(lab.out).rows.values())
    assert 0 < len(kept) < 12

    lab.finish(lab.sweep(["fine"], *arguments))
    assert lab.rows()[: len(kept)] == kept
    assert [row["status"] for row in lab.rows()] == ["ok"] * 12


def test_a_run_of_format_2_that_was_killed_resumes(lab):
    shutil.copytree(Path(__file__).with_name("interrupted_format2"), lab.out)
    before = store.read(lab.out)
    typed = before.command.replace("DIR", "out").split()
    assert "another environment" in lab.finish(lab.start(*typed), 2)
    assert "2 of 4 cells are already done" in lab.finish(lab.start(*typed, "--accept-environment"))
    after = store.read(lab.out)
    assert after.experiments == before.experiments
    assert lab.rows()[:2] == list(before.rows.values())
    assert [(row["status"], len(row["turns"])) for row in lab.rows()] == [("ok", 3)] * 4
    assert not (lab.out / "rounds").exists()


def test_a_mistake_in_the_last_problem_is_found_before_the_first_is_measured(lab):
    output = lab.finish(lab.sweep(["fine", "product"]), 2)
    assert len(output.strip().splitlines()) == 1
    assert "not an affine-parametric QP" in output
    assert not store.exists(lab.out)
