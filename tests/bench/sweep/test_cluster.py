"""A real scheduler and two workers on loopback."""

import json
import os
import signal
import subprocess

import psutil
import pytest

from reports import store

pytest.importorskip("distributed")
DASK = "python", "-P", "-m", "dask"


def start_cluster(lab):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    contact = lab.folder / "scheduler.json"
    lab.start(*DASK, "scheduler", *local, "--port", 0, "--scheduler-file", contact, **quiet)
    lab.until(lambda: contact.exists() and contact.read_text().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    workers = []
    for name in ("first", "second"):
        home = lab.folder / name
        home.mkdir()
        (home / "bench.py").write_text("raise SystemExit('the wrong bench')")
        options = ["--no-nanny", "--nthreads", 2, "--local-directory", home]
        workers.append(lab.start(*DASK, "worker", address, *local, *options, cwd=home, **quiet))
    return address, workers


def test_a_dead_workers_cells_run_elsewhere_and_ctrl_c_leaves_no_process(lab):
    address, workers = start_cluster(lab)

    def descendants(worker):
        return [child.pid for child in psutil.Process(worker.pid).children(recursive=True)]

    def sweep():
        baselines = ["--method", "diffapqp", "cvxpylayers", "--solver", "scs"]
        return lab.sweep(["hang", "observed"], *baselines, "--scheduler", address)

    # The sweep's own check of the model is a call too, so here the reference is what hangs.
    running = sweep()
    lab.until(lambda: running.poll() or (len(lab.pids()), len(lab.rows())) == (2, 2))
    assert running.poll() is None, running.communicate()
    (victim,) = [worker for worker in workers if lab.pids()[0] in descendants(worker)]
    (survivor,) = set(workers) - {victim}
    doomed = descendants(victim)
    victim.kill()
    lab.until(lambda: len(lab.pids()) == 4)
    assert lab.pids()[2] in descendants(survivor)
    lab.until(lambda: not any(map(lab.alive, doomed)))
    # Each worker was sent the model, and works on a copy of its own.
    assert len(list(lab.folder.glob("*/**/inputs/*/model.py"))) == 2

    os.killpg(running.pid, signal.SIGINT)
    output = lab.finish(running, 130)
    assert "has gone. Its cells will run elsewhere" in output
    lab.until(lambda: not descendants(survivor) and not any(map(lab.alive, lab.pids())))

    (lab.folder / "healed").touch()
    lab.finish(sweep())
    results = store.read(lab.out)
    assert [row["status"] for row in lab.rows()] == ["ok"] * 4
    assert [row["method"] for row in lab.rows()] == ["cvxpylayers", "diffapqp"] * 2
    for row in lab.rows():
        assert results.environments[row["environment"]]["cpu"]
        assert row["cosine"]["d"]["scs"] == pytest.approx(1)
    # The exact reference and both cells' gradients of both problems came back.
    assert len(list((lab.out / "references").glob("*.npz"))) == 6
    assert "127.0.0.1" not in (lab.out / "plan.json").read_text()
    lab.until(lambda: len(list(lab.folder.glob("*/**/inputs/*/model.py"))) == 1)
