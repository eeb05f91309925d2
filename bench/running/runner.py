"""Starts and steers the workers on this machine, through the fork server."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from bench.environment import BLAS_SPIN, CONTROLLED_VARIABLES, ROOT, THREAD_VARIABLES, Environment
from bench.plan import Limits
from bench.running.job import BAD_INPUT, SERVER_DIED, WAITING, Job, Outcome, Stage, receive, send
from bench.sources import source_label
from bench.tasks import task_of
from generators import InputError
from reports.cell import Cell

_GRACE_S = 2.0
# The launcher makes the server import this very harness, whatever else its path holds.
_SERVE = (str(ROOT / "diffapqp_bench" / "_launch.py"), "bench.running.server")


class Runner:
    """The server starts with the first job, and again if a cell kills it.

    `python` and `environ` (PYTHONPATH, say) choose the code that the server and its workers import.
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

    def describe(self) -> Environment | None:
        """The server's environment, or None if it cannot start."""
        return self.run(Job(Cell(""), Path(), {}), "describe").figures or None

    def check(self, job: Job) -> Outcome:
        """Build the job's problem and nothing more. Its figures are `notes` and `solver_args`."""
        return self.run(job, "check")

    def prepare(self, job: Job) -> Outcome:
        """Make what cells share, such as the exact reference, once and in a process of its own.

        Unless the outcome is ok, the job cannot be measured, and this is its outcome.
        """
        # A user's method is asked in its own process: a cluster's worker has not loaded it.
        if "method" not in job.cell.inputs and (reason := task_of(job.cell).skip_reason()):
            return Outcome("skipped", reason)
        for label in job.paths.keys() & job.cell.inputs.values():
            if source_label(job.paths[label]).rpartition("@")[2] != label.rpartition("@")[2]:
                return Outcome(BAD_INPUT, f"{job.paths[label]} has changed since the run began.")
        # A failure under one limit says nothing about another.
        key = job.folder, self.limits, task_of(job.cell).preparation_key
        if key not in self._prepared:
            self._prepared[key] = self.run(job, "prepare")
        outcome = self._prepared[key]
        if outcome.status in ("failed", "timeout", "out_of_memory"):
            return replace(outcome, reason=f"while preparing the reference: {outcome.reason}")
        return outcome

    def run(self, job: Job, stage: Stage = "measure") -> Outcome:
        """One process, with no other between its turns."""
        return next(filter(None, self.turns(job, stage)))

    def turns(self, job: Job, stage: Stage = "measure") -> Iterator[Outcome | None]:
        """Each `next` gives the job's process a turn: None while it has more, then its outcome."""
        _, connection = self._server = self._server or self._start_server()
        limits = self.limits
        turn = {"process": next(self._numbers), "seconds": limits.seconds}
        start = {"job": job, "stage": stage, "memory_gib": limits.memory_gib, "slot": self._slot}
        while (outcome := self._ask(connection, turn | start)).status == WAITING:
            yield None
            start = {}
            if stage == "prepare":
                # Its first turn built the problem, which a cell must do too. The rest is its own.
                turn["seconds"] = limits.reference_seconds or limits.seconds
        yield outcome if stage == "check" else _anonymous(outcome, job)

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

    def _ask(self, connection: Connection, request: Mapping[str, object]) -> Outcome:
        # It is closed if another cell has killed the server since this one's last turn.
        if not connection.closed:
            try:
                send(connection, request)
                while not connection.poll(0.2):
                    if self.cancelled():
                        self.close()
                        raise InterruptedError("this round is no longer wanted")
                return Outcome(**receive(connection))
            except (EOFError, ConnectionError):
                self.close()
        return SERVER_DIED

    def _start_server(self) -> tuple[subprocess.Popen[bytes], Connection]:
        if not hasattr(os, "fork"):
            raise InputError("Cells run on Linux and macOS only. On Windows, use WSL.")
        environ = {name: os.environ[name] for name in os.environ.keys() - CONTROLLED_VARIABLES}
        # Threads do not survive a fork, so each worker starts its own pools.
        environ |= self._environ | dict.fromkeys(THREAD_VARIABLES, "1") | BLAS_SPIN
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
                # Ctrl-C then reaches the command alone, which decides what stops.
                start_new_session=True,
            )
        return process, ours


def _anonymous(outcome: Outcome, job: Job) -> Outcome:
    """Without the names that only this machine knows: its host, and the folders of the job's files.

    The store cuts a message at any path that is left.
    """
    host = socket.gethostname()
    folders = [job.folder, ROOT, sys.prefix, Path.home(), *(p.parent for p in job.paths.values())]
    short = {str(folder): "…" for folder in folders if len(str(folder)) > 1}
    short |= {str(path): path.name for path in job.paths.values()}
    short |= dict.fromkeys([host, host.partition(".")[0]], "HOST")
    names = "|".join(map(re.escape, sorted(short, key=len, reverse=True)))

    def clean(text: str) -> str:
        return re.sub(rf"(?<!\w)(?:{names})(?!\w)", lambda found: short[found[0]], text)

    figures = dict(outcome.figures)
    if figures.get("notes"):
        figures["notes"] = list(map(clean, figures["notes"]))
    reason = outcome.reason and clean(outcome.reason)
    return Outcome(outcome.status, reason, figures, clean(outcome.output))
