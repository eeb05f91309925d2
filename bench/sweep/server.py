"""The fork server: imports everything once, then forks and watches one child for each job.

It runs no solver and starts no thread, so every child begins from the same clean state.
It is a process apart from the sweep so that it can still clean up when the sweep is killed.
"""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import signal
import sys
import time
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import NoReturn

import psutil

from bench.environment import cpus
from bench.measuring.resources import descendants
from bench.sweep import preload
from bench.sweep.job import Job, Outcome, Stage, perform

THREAD_VARIABLES = tuple(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "RAYON"))
_POLL_S = 0.1
_OUTPUT_BYTES = 2**16
_DEFAULT_SHARE_OF_FREE_MEMORY = 0.9
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def main() -> NoReturn:
    _serve(Connection(int(sys.argv[1])))
    # Nothing is left to save, and unloading these libraries takes a second.
    os._exit(0)


def _serve(sweep: Connection) -> None:
    preload.common()
    # A process that a cell orphans becomes this one's child, and so stays in the watched tree.
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job, stage, limits, slot = sweep.recv()
            preload.for_job(job)
            # A collection in the child would otherwise copy every page that holds an object.
            gc.freeze()
            free = _DEFAULT_SHARE_OF_FREE_MEMORY * psutil.virtual_memory().available
            cap = limits.memory_gib * 2**30 if limits.memory_gib else free
            answers, answer = Pipe(duplex=False)
            output, printed = os.pipe()
            if (pid := os.fork()) == 0:
                sweep.close()
                _child(job, stage, cap, slot, answer, printed)
            answer.close()
            os.close(printed)
            try:
                outcome = _watch(pid, limits.seconds, cap, sweep, answers, output)
            finally:
                _kill_descendants()
                answers.close()
                os.close(output)
            sweep.send(outcome)


def _child(
    job: Job,
    stage: Stage,
    cap: float,
    slot: int,
    answer: Connection,
    printed: int,
) -> NoReturn:
    try:
        os.dup2(printed, 1)
        os.dup2(printed, 2)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # If the system runs out of memory, it should take this process and not the sweep.
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")
        _use_cores(job.cell.cores, slot)
        answer.send(perform(job, stage, cap))
        # The server ends this process with the rest of its tree, so any exit is a fault.
        while True:
            signal.pause()
    finally:
        os._exit(1)


def _use_cores(count: int, slot: int) -> None:
    """Sweeps that share a machine pass different slots, and get different cores while any last."""
    import torch

    from diffapqp import threadpools

    if hasattr(os, "sched_setaffinity"):
        allowed = cpus()
        os.sched_setaffinity(0, {allowed[(slot * count + i) % len(allowed)] for i in range(count)})
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(count)))
    threadpools.loaded().limit(limits=count)
    torch.set_num_threads(count)


def _watch(
    pid: int, seconds: float, cap: float, sweep: Connection, answers: Connection, output: int
) -> Outcome:
    over_cap = Outcome("out_of_memory", f"passed the memory cap of {cap / 2**30:.3g} GiB")
    deadline, next_poll = time.monotonic() + seconds, time.monotonic() + _POLL_S
    system_kills, text = _system_kills(), b""
    sources: list[Connection | int] = [sweep, answers, output]
    outcome = None
    while outcome is None:
        ready = wait(sources, max(0.0, min(next_poll, deadline) - time.monotonic()))
        if sweep in ready:
            raise EOFError("the sweep has gone")
        if output in ready:
            chunk = os.read(output, _OUTPUT_BYTES)
            text = (text + chunk)[-_OUTPUT_BYTES:]
            if not chunk:
                sources.remove(output)
        if answers in ready:
            try:
                outcome = answers.recv()
            except (EOFError, OSError):
                sources.remove(answers)
        elif time.monotonic() >= deadline:
            outcome = Outcome("timeout", f"passed the time limit of {seconds:g} s")
        elif time.monotonic() >= next_poll:
            next_poll = time.monotonic() + _POLL_S
            outcome = over_cap if _tree_exceeds(cap) else _death(pid, system_kills)
    # The cell's own figure includes the kernel's high-water mark, which sees between two polls.
    if (outcome.figures.get("peak_memory_bytes") or 0) > cap:
        outcome = over_cap
    return replace(outcome, output=text.decode(errors="replace"))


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


def _tree_exceeds(cap: float) -> bool:
    tree = descendants(os.getpid())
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


def _kill_descendants() -> None:
    # Again and again, as a process may fork between the listing and the kill.
    while tree := descendants(os.getpid()):
        for pid in tree:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            os.wait()


def _prctl(option: int, value: int) -> None:
    if psutil.LINUX:
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)
