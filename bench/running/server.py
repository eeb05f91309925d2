"""The fork server: imports everything once, then forks and watches one worker for each job.

It runs no solver and starts no thread, so every worker begins from the same clean state.
It is a process of its own so that it can still clean up when the command is killed.
Several workers can be alive, but all except the one whose turn it is are stopped: a library's idle
threads would otherwise go on spinning into the next cell's time.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import signal
import sys
import time
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, NoReturn

import psutil

from bench import machine
from bench.environment import THREAD_VARIABLES
from bench.resources import descendants, limited_threads
from bench.running import preload
from bench.running.job import WAITING, Job, Outcome, Stage, perform, receive, send

_POLL_S = 0.1
_OUTPUT_BYTES = 2**16
_DEFAULT_SHARE_OF_FREE_MEMORY = 0.9
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@dataclass
class _Worker:
    pid: int
    connection: Connection
    output: int
    cap: float
    system_kills: int
    # Only its own turns count against its time limit.
    spent: float = 0.0
    printed: bytes = b""
    # It and its descendants, while they wait for their next turn.
    stopped: set[int] = field(default_factory=set)


def main() -> NoReturn:
    _serve(Connection(int(sys.argv[1])))
    # Nothing is left to save, and unloading these libraries takes a second.
    os._exit(0)


def _serve(command: Connection) -> None:
    preload.common()
    # A process that a cell orphans becomes this one's child, and so stays in the watched tree.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    waiting: dict[int, _Worker] = {}
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                send(command, _turn(receive(command), waiting, command))
    finally:
        _kill_descendants()


def _turn(request: dict[str, Any], waiting: dict[int, _Worker], command: Connection) -> Outcome:
    """Start or continue a worker, and watch it until it waits again or ends."""
    if worker := waiting.pop(request["process"], None):
        _signal(worker.stopped, signal.SIGCONT)
        with contextlib.suppress(ConnectionError):  # It has died, which `_watch` will find.
            send(worker.connection, None)
    else:
        worker = _start(request, command)
    others = {pid for other in waiting.values() for pid in other.stopped}
    started = time.monotonic()
    outcome = _watch(worker, request["seconds"], others, command)
    worker.spent += time.monotonic() - started
    if outcome.status == WAITING:
        worker.stopped = set()
        # Again and again, as a process may fork between the listing and the signal.
        while running := set(descendants(os.getpid(), others)) - worker.stopped:
            _signal(running, signal.SIGSTOP)
            worker.stopped |= running
        waiting[request["process"]] = worker
        return outcome
    _kill_descendants(others)
    worker.connection.close()
    os.close(worker.output)
    return replace(outcome, output=worker.printed.decode(errors="replace"))


def _start(request: dict[str, Any], command: Connection) -> _Worker:
    job, memory_gib = Job.of(request["job"]), request["memory_gib"]
    preload.for_job(job)
    # A collection in the worker would otherwise copy every page that holds an object.
    gc.freeze()
    free = _DEFAULT_SHARE_OF_FREE_MEMORY * machine.free_memory()
    cap = memory_gib * 2**30 if memory_gib else free
    (ours, theirs), (output, printed) = Pipe(), os.pipe()
    system_kills = _system_kills()
    if (pid := os.fork()) == 0:
        command.close()
        _work(job, request["stage"], cap, request["slot"], theirs, printed)
    theirs.close()
    os.close(printed)
    return _Worker(pid, ours, output, cap, system_kills)


def _work(
    job: Job, stage: Stage, cap: float, slot: int, server: Connection, printed: int
) -> NoReturn:
    def wait_for_turn() -> None:
        send(server, Outcome(WAITING))
        receive(server)

    try:
        os.dup2(printed, 1)
        os.dup2(printed, 2)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # If the system runs out of memory, it should take this process and not the command.
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        _use_cores(job.cell.cores, slot)
        with limited_threads(job.cell.cores):
            send(server, perform(job, stage, cap, wait_for_turn))
        # The server ends this process with the rest of its tree, so any exit is a fault.
        while True:
            signal.pause()
    finally:
        os._exit(1)


def _use_cores(count: int, slot: int) -> None:
    """Runners that share a machine pass different slots, and get different cores while any last."""
    allowed = machine.cpus()
    # A container with a quota sees all the host's processors. So do its neighbours, and they would
    # all choose the same ones.
    if hasattr(os, "sched_setaffinity") and machine.cores() >= len(allowed):
        os.sched_setaffinity(0, {allowed[(slot * count + i) % len(allowed)] for i in range(count)})
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(count)))


def _watch(worker: _Worker, seconds: float, others: Container[int], command: Connection) -> Outcome:
    over_cap = Outcome("out_of_memory", f"passed the memory cap of {worker.cap / 2**30:.3g} GiB")
    deadline = time.monotonic() + seconds - worker.spent
    next_poll = time.monotonic() + _POLL_S
    sources: list[Connection | int] = [command, worker.connection, worker.output]
    outcome = None
    while outcome is None:
        ready = wait(sources, max(0.0, min(next_poll, deadline) - time.monotonic()))
        if command in ready:
            raise EOFError("the command has gone")
        if worker.output in ready:
            chunk = os.read(worker.output, _OUTPUT_BYTES)
            worker.printed = (worker.printed + chunk)[-_OUTPUT_BYTES:]
            if not chunk:
                sources.remove(worker.output)
        if worker.connection in ready:
            try:
                outcome = Outcome(**receive(worker.connection))
            except (EOFError, OSError):
                sources.remove(worker.connection)
        elif time.monotonic() >= deadline:
            outcome = Outcome("timeout", f"passed the time limit of {seconds:g} s")
        elif time.monotonic() >= next_poll:
            next_poll = time.monotonic() + _POLL_S
            exceeds = _exceeds(descendants(os.getpid(), others), worker.cap)
            outcome = over_cap if exceeds else _death(worker.pid, worker.system_kills)
    # The cell's own figure includes the kernel's high-water mark, which sees between two polls.
    return over_cap if (outcome.figures.get("peak_memory_bytes") or 0) > worker.cap else outcome


def _death(pid: int, system_kills: int) -> Outcome | None:
    """What became of a worker that ended without answering, or None while it lives."""
    ended, status = os.waitpid(pid, os.WNOHANG)
    code = os.waitstatus_to_exitcode(status)
    if not ended:
        return None
    if code >= 0:
        return Outcome("failed", f"the process exited with code {code} before it finished")
    if -code == signal.SIGKILL and _system_kills() > system_kills:
        return Outcome("out_of_memory", "the system killed the process for lack of memory")
    return Outcome("failed", f"the process died of signal {-code} ({signal.strsignal(-code)})")


def _exceeds(tree: list[int], cap: float) -> bool:
    # Resident sizes are cheap to read and never less than proportional ones, which are not.
    return all(sum(_memory(pid, exact) for pid in tree) > cap for exact in (False, True))


def _memory(pid: int, proportional: bool) -> int:
    try:
        process = psutil.Process(pid)
        if proportional and psutil.LINUX:
            return process.memory_full_info().pss
        return process.memory_info().rss
    except psutil.Error:
        return 0


def _system_kills() -> int:
    """How many processes the kernel has killed for lack of memory, where it tells."""
    counts = Path("/proc/vmstat")
    lines = counts.read_text().splitlines() if counts.exists() else []
    return sum(int(line.split()[1]) for line in lines if line.startswith("oom_kill "))


def _kill_descendants(apart_from: Container[int] = ()) -> None:
    # Again and again, as a process may fork between the listing and the kill.
    while tree := descendants(os.getpid(), apart_from):
        _signal(tree, signal.SIGKILL)
        for pid in tree:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


def _signal(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _prctl(option: int, value: int) -> None:
    if psutil.LINUX:
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)
