"""Runs cells on this machine, one at a time, through the fork server."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Hashable
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe

from bench.measuring.settings import reference_key
from bench.methods import skip_reason
from bench.sources import source_label
from bench.sweep.job import BAD_INPUT, NO_SPACE, Job, Limits, Outcome, Stage
from bench.sweep.privacy import anonymous
from bench.sweep.server import THREAD_VARIABLES

_GRACE_S = 2.0
_SERVE = "from bench.sweep.server import main; main()"


def _never() -> bool:
    return False


class Runner:
    """The server starts with the first job, and again if a cell kills it."""

    def __init__(self, limits: Limits, slot: int = 0) -> None:
        self._limits, self._slot = limits, slot
        self._server: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._prepared: dict[Hashable, Outcome] = {}

    def check(self, job: Job) -> Outcome:
        """Build the job's problem and nothing more, to find mistakes before the sweep starts."""
        return self._run(job, "check", _never)

    def prepare(self, job: Job, cancelled: Callable[[], bool] = _never) -> Outcome:
        """Make what cells share, once and in a process of its own: it counts against none."""
        cell = job.cell
        shared = (reference_key(cell), cell.setting, cell.days, cell.pretrain_steps)
        if shared not in self._prepared:
            self._prepared[shared] = self._run(job, "prepare", cancelled)
        return self._prepared[shared]

    def measure(self, job: Job, cancelled: Callable[[], bool] = _never) -> Outcome:
        if reason := skip_reason(job.cell):
            return Outcome("skipped", reason)
        for label in job.paths.keys() & job.cell.inputs.values():
            if source_label(job.paths[label]) != label:
                return Outcome(BAD_INPUT, f"{job.paths[label]} has changed since the sweep began.")
        outcome = self.prepare(job, cancelled)
        if outcome.status == "ok":
            outcome = self._run(job, "measure", cancelled)
        elif outcome.status not in (BAD_INPUT, NO_SPACE):
            outcome = replace(outcome, reason=f"{outcome.reason}, while preparing the reference")
        return outcome if outcome.status == BAD_INPUT else anonymous(outcome, job)

    def close(self) -> None:
        """Leave no process. The runner can still be used afterwards."""
        if self._server is None:
            return
        (process, connection), self._server = self._server, None
        # At the end of its input the server kills a running cell's tree, strays included.
        connection.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _run(self, job: Job, stage: Stage, cancelled: Callable[[], bool]) -> Outcome:
        self._server = self._server or _start_server()
        connection = self._server[1]
        try:
            connection.send((job, stage, self._limits, self._slot))
            while not connection.poll(0.2):
                if cancelled():
                    raise EOFError
            return connection.recv()
        except (EOFError, ConnectionError):
            self.close()
            return Outcome("failed", "the process that watched the cell died")


def _start_server() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    with theirs:
        process = subprocess.Popen(
            # -P keeps the working folder, which may have a bench.py of its own, off the path.
            [sys.executable, "-P", "-u", "-c", _SERVE, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            # Threads do not survive a fork, so each child starts its own pools.
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
            # Ctrl-C then reaches the sweep alone, which decides what stops.
            start_new_session=True,
        )
    return process, ours
