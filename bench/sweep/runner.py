"""Starts and steers the cells' processes on this machine, through the fork server."""

from __future__ import annotations

import contextlib
import itertools
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from bench.environment import ROOT
from bench.methods import skip_reason
from bench.sources import source_label
from bench.sweep.job import (
    BAD_INPUT,
    LOST,
    NO_SPACE,
    WAITING,
    Job,
    Limits,
    Outcome,
    Stage,
    receive,
    send,
    shared_work,
)
from bench.sweep.privacy import anonymous
from bench.sweep.server import THREAD_VARIABLES
from reports.cell import Cell

_GRACE_S = 2.0
# The launcher makes the server import this very harness, whatever else its path holds.
_SERVE = (str(ROOT / "diffapqp_bench" / "_launch.py"), "bench.sweep.server")


class Runner:
    """The server starts with the first job, and again if a cell kills it.

    `python` and `environ` (PYTHONPATH, say) choose the code that the server and its cells import.
    Runners that measure at the same time on one machine pass different slots.
    """

    def __init__(
        self,
        limits: Limits,
        slot: int = 0,
        *,
        python: str | Path = sys.executable,
        environ: Mapping[str, str] | None = None,
        cwd: Path | None = None,
    ) -> None:
        self.limits, self._slot = limits, slot
        self._python, self._environ, self._cwd = python, dict(environ or {}), cwd
        # Asked now and then while a process runs. If it returns True, InterruptedError is raised.
        self.cancelled: Callable[[], bool] = lambda: False
        self._server: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._prepared: dict[Hashable, Outcome] = {}
        self._numbers = itertools.count()

    def describe(self) -> Outcome:
        """The server's environment, as `figures`."""
        return self._alone(Job(Cell(""), Path(), {}), "describe")

    def check(self, job: Job) -> Outcome:
        """Build the job's problem and nothing more, to find mistakes before the sweep starts."""
        return self._alone(job, "check")

    def prepare(self, job: Job) -> Outcome:
        """Make what cells share, once and in a process of its own: it counts against none."""
        shared = job.folder, shared_work(job.cell)
        if shared not in self._prepared:
            self._prepared[shared] = self._alone(job, "prepare")
        return self._prepared[shared]

    def obstacle(self, job: Job) -> Outcome | None:
        """Prepare the job, and return its outcome if it cannot be measured."""
        # A user's method is asked in its own process: a cluster's worker has not loaded it.
        if "method" not in job.cell.inputs and (reason := skip_reason(job.cell)):
            return Outcome("skipped", reason)
        for label in job.paths.keys() & job.cell.inputs.values():
            if source_label(job.paths[label]).rpartition("@")[2] != label.rpartition("@")[2]:
                return Outcome(BAD_INPUT, f"{job.paths[label]} has changed since the sweep began.")
        outcome = self.prepare(job)
        if outcome.status in (BAD_INPUT, NO_SPACE):
            return outcome
        reason = f"{outcome.reason}, while preparing the reference"
        return None if outcome.status == "ok" else anonymous(replace(outcome, reason=reason), job)

    def measure(self, job: Job) -> Outcome:
        """One process, with nothing between its repeats."""
        return self.obstacle(job) or self._alone(job, "measure")

    def turns(self, job: Job, stage: Stage = "measure") -> Iterator[Outcome | None]:
        """Each `next` gives the job's process a turn: None while it has more, then its outcome."""
        server = self._server = self._server or self._start_server()
        number = next(self._numbers)
        request = {"job": job, "stage": stage, "limits": self.limits, "slot": self._slot}
        while (outcome := self._ask(server[1], {"process": number, **request})).status == WAITING:
            yield None
            request = {}
        is_stored = stage == "measure" and outcome.status != BAD_INPUT
        yield anonymous(outcome, job) if is_stored else outcome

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

    def _alone(self, job: Job, stage: Stage) -> Outcome:
        outcome = next(filter(None, self.turns(job, stage)))
        return replace(outcome, status="failed") if outcome.status == LOST else outcome

    def _ask(self, connection: Connection, request: dict[str, object]) -> Outcome:
        # It is closed if another cell has killed the server since this one's last turn.
        if not connection.closed:
            try:
                send(connection, request)
                while not connection.poll(0.2):
                    if self.cancelled():
                        self.close()
                        raise InterruptedError("the sweep no longer wants this round")
                return Outcome(**receive(connection))
            except (EOFError, ConnectionError):
                self.close()
        return Outcome(LOST, "the process that watched the cell died")

    def _start_server(self) -> tuple[subprocess.Popen[bytes], Connection]:
        # Threads do not survive a fork, so each child starts its own pools.
        environ = os.environ | self._environ | dict.fromkeys(THREAD_VARIABLES, "1")
        # Torch's MKL would keep this for good. Without it, MKL follows OpenMP's number.
        del environ["MKL_NUM_THREADS"]
        ours, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                # -P keeps the working folder, which may have a bench.py of its own, off the path.
                [self._python, "-P", "-u", *_SERVE, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environ,
                cwd=self._cwd,
                # Ctrl-C then reaches the sweep alone, which decides what stops.
                start_new_session=True,
            )
        return process, ours
