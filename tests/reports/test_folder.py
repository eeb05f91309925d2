import os
import signal
from functools import partial

import psutil
import pytest

from reports.render.folder import run_all


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    before = psutil.Process().children()
    yield
    assert set(psutil.Process().children()) <= set(before)


def sign(path):
    with path.open("a") as file:
        file.write(f"{os.getpid()}\n")


@pytest.mark.skipif(not psutil.LINUX, reason="forks on Linux only")
def test_every_task_runs_once_and_every_core_has_a_share(tmp_path):
    run_all([partial(sign, tmp_path / str(number)) for number in range(13)])
    signed = [(tmp_path / str(number)).read_text().split() for number in range(13)]
    assert len({pid for (pid,) in signed}) == 3


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_reaches_the_caller_whoever_met_it(tmp_path, failing):
    tasks = [partial(sign, tmp_path / str(number)) for number in range(12)]
    tasks[failing] = partial(sign, tmp_path / "absent" / "file")
    with pytest.raises(FileNotFoundError, match="absent"):
        run_all(tasks)


def test_the_share_of_a_killed_process_is_not_lost(tmp_path):
    caller = os.getpid()

    def fatal_elsewhere(path):
        if os.getpid() != caller:
            os.kill(os.getpid(), signal.SIGKILL)
        sign(path)

    run_all([partial(fatal_elsewhere, tmp_path / str(number)) for number in range(12)])
    assert len(list(tmp_path.iterdir())) == 12
