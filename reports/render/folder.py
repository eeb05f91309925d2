"""Spreads work that only writes files over the cores. Figures hold closures, so it forks."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Sequence

Task = Callable[[], object]
# A process pays for its start only over several figures.
_TASKS_A_PROCESS = 4


def run_all(tasks: Sequence[Task]) -> None:
    """What another process fails to finish is done again here, so its error is raised as usual."""
    # The system's libraries do not survive a fork on macOS, and Windows has none.
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    count = max(1, min(cores, len(tasks) // _TASKS_A_PROCESS))
    own, *others = (list(tasks[first::count]) for first in range(count))
    helpers: dict[int, list[Task]] = {}
    try:
        for share in others:
            try:
                helpers[_start(share)] = share
            except OSError:
                own += share
        _run(own)
        for pid in list(helpers):
            status, share = os.waitpid(pid, 0)[1], helpers.pop(pid)
            if status:
                _run(share)
    finally:
        for pid in helpers:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _start(share: Sequence[Task]) -> int:
    if pid := os.fork():
        return pid
    try:
        _run(share)
        os._exit(0)
    finally:
        os._exit(1)


def _run(share: Sequence[Task]) -> None:
    for task in share:
        task()
