"""The fork server: imports everything once, then forks and watches one child for each job.

It runs no solver and starts no thread, so every child begins from the same clean state.
It is a process apart from the sweep so that it can still clean up when the sweep is killed.
Several children can be alive, but all except the one whose turn it is are stopped: a library's idle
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
from bench.resources import descendants, limited_threads
from bench.sweep import preload
from bench.sweep.job import WAITING, Job, Limits, Outcome, Stage, perform, receive, send

THREAD_VARIABLES = tuple(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "RAYON"))
_POLL_S = 0.1
_OUTPUT_BYTES = 2**16
_DEFAULT_SHARE_OF_FREE_MEMORY = 0.9
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


@dataclass
class _Child:
    pid: int
    connection: Connection
    output: int
    seconds: float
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


def _serve(sweep: Connection) -> None:
    preload.common()
    # A process that a cell orphans becomes this one's child, and so stays in the watched tree.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    waiting: dict[int, _Child] = {}
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                send(sweep, _turn(receive(sweep), waiting, sweep))
    finally:
        _kill_descendants()


def _turn(request: dict[str, Any], waiting: dict[int, _Child], sweep: Connection) -> Outcome:
    """Start or continue a child, and watch it until it waits again or ends."""
    if child := waiting.pop(request["process"], None):
        _signal(child.stopped, signal.SIGCONT)
        with contextlib.suppress(ConnectionError):  # It has died, which `_watch` will find.
            send(child.connection, None)
    else:
        child = _start(request, sweep)
    others = {pid for other in waiting.values() for pid in other.stopped}
    started = time.monotonic()
    outcome = _watch(child, others, sweep)
    child.spent += time.monotonic() - started
    if outcome.status == WAITING:
        child.stopped = set()
        # Again and again, as a process may fork between the listing and the signal.
        while running := set(descendants(os.getpid(), others)) - child.stopped:
            _signal(running, signal.SIGSTOP)
            child.stopped |= running
        waiting[request["process"]] = child
        return outcome
    _kill_descendants(others)
    child.connection.close()
    os.close(child.output)
    return replace(outcome, output=child.printed.decode(errors="replace"))


def _start(request: dict[str, Any], sweep: Connection) -> _Child:
    job, limits = Job.of(request["job"]), Limits(**request["limits"])
    preload.for_job(job)
    # A collection in the child would otherwise copy every page that holds an object.
    gc.freeze()
    free = _DEFAULT_SHARE_OF_FREE_MEMORY * machine.free_memory()
    cap = limits.memory_gib * 2**30 if limits.memory_gib else free
    (ours, theirs), (output, printed) = Pipe(), os.pipe()
    system_kills = _system_kills()
    if (pid := os.fork()) == 0:
        sweep.close()
        _child(job, request["stage"], cap, request["slot"], theirs, printed)
    theirs.close()
    os.close(printed)
    return _Child(pid, ours, output, limits.seconds, cap, system_kills)


def _child(
    job: Job, stage: Stage, cap: float, slot: int, server: Connection, printed: int
) -> NoReturn:
    def wait_for_turn() -> None:
        send(server, Outcome(WAITING))
        receive(server)

    try:
        os.dup2(printed, 1)
        os.dup2(printed, 2)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # If the system runs out of memory, it should take this process and not the sweep.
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
    """Sweeps that share a machine pass different slots, and get different cores while any last."""
    allowed = machine.cpus()
    # A container with a quota sees all the host's processors. So do its neighbours, and they would
    # all choose the same ones.
    if hasattr(os, "sched_setaffinity") and machine.cores() >= len(allowed):
        os.sched_setaffinity(0, {allowed[(slot * count + i) % len(allowed)] for i in range(count)})
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(count)))


def _watch(child: _Child, others: Container[int], sweep: Connection) -> Outcome:
    over_cap = Outcome("out_of_memory", f"passed the memory cap of {child.cap / 2**30:.3g} GiB")
    deadline = time.monotonic() + child.seconds - child.spent
    next_poll = time.monotonic() + _POLL_S
    sources: list[Connection | int] = [sweep, child.connection, child.output]
    outcome = None
    while outcome is None:
        ready = wait(sources, max(0.0, min(next_poll, deadline) - time.monotonic()))
        if sweep in ready:
            raise EOFError("the sweep has gone")
        if child.output in ready:
            chunk = os.read(child.output, _OUTPUT_BYTES)
            child.printed = (child.printed + chunk)[-_OUTPUT_BYTES:]
            if not chunk:
                sources.remove(child.output)
        if child.connection in ready:
            try:
                outcome = Outcome(**receive(child.connection))
            except (EOFError, OSError):
                sources.remove(child.connection)
        elif time.monotonic() >= deadline:
            outcome = Outcome("timeout", f"passed the time limit of {child.seconds:g} s")
        elif time.monotonic() >= next_poll:
            next_poll = time.monotonic() + _POLL_S
            exceeds = _exceeds(descendants(os.getpid(), others), child.cap)
            outcome = over_cap if exceeds else _death(child.pid, child.system_kills)
    # The cell's own figure includes the kernel's high-water mark, which sees between two polls.
    return over_cap if (outcome.figures.get("peak_memory_bytes") or 0) > child.cap else outcome


def _death(pid: int, system_kills: int) -> Outcome | None:
    """What became of a child that ended without answering, or None while it lives."""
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
