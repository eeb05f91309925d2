"""CPU time and peak memory of this process and its descendants, and a limit on their threads.

A process that is alone is read from the kernel's high-water mark, which misses no peak. Its
descendants' private memory is sampled every 50 ms, or less often if that would take over 2% of a
core, so a child that lives between two readings is missed. On Linux, pages of library files are
left out, since they depend on what other programs have loaded. Elsewhere resident sizes are summed.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import os
import sys
import threading
import time
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

PROC = Path("/proc")
INTERVAL_S = 0.05
# Allocators take and keep memory in blocks, so smaller figures say little about a method.
RESOLUTION_BYTES = 4 * 2**20
# The largest share of a core that sampling may take. Beyond it, the interval grows.
DUTY = 0.02


def descendants(pid: int, apart_from: Container[int] = ()) -> list[int]:
    """From the kernel's lists of children where it has them: psutil reads every process."""
    if not (PROC / "thread-self/children").exists():
        found = psutil.Process(pid).children(recursive=True)
        return [child.pid for child in found if child.pid not in apart_from]
    children: list[int] = []
    with suppress(OSError):
        for task in os.listdir(f"{PROC}/{pid}/task"):
            with suppress(OSError), open(f"{PROC}/{pid}/task/{task}/children", "rb") as listed:
                children += [c for c in map(int, listed.read().split()) if c not in apart_from]
    return children + [each for child in children for each in descendants(child)]


def descendant_cpu_seconds() -> float:
    """CPU time so far of this process's descendants, running or finished."""
    total = 0.0
    for pid in descendants(os.getpid()):
        with suppress(psutil.Error, OSError):
            user, system, *of_its_children = psutil.Process(pid).cpu_times()[:4]
            # psutil counts in ticks of 10 ms. Linux also has a fine clock for each process.
            own = time.clock_gettime(~pid << 3 | 2) if psutil.LINUX else user + system
            total += own + sum(of_its_children)
    finished = os.times()
    return total + finished.children_user + finished.children_system


def tree_cpu_seconds() -> float:
    return descendant_cpu_seconds() + time.process_time()


def _sizes(pid: int, name: str) -> dict[str, int]:
    """The sizes in one of a process's /proc files, in bytes. Empty if it cannot be read."""
    try:
        lines = (PROC / str(pid) / name).read_bytes().splitlines()
    except OSError:
        return {}
    rows = (line.split() for line in lines if line.endswith(b" kB"))
    return {row[0][:-1].decode(): int(row[1]) * 1024 for row in rows}


def _private(pid: int) -> int:
    """What a descendant adds. Its share of common pages would move with the other cells alive."""
    return _sizes(pid, "smaps_rollup").get("Private_Dirty", 0)


def _resident(pid: int) -> int:
    try:
        return psutil.Process(pid).memory_info().rss
    except psutil.Error:
        return 0


class PeakMemory:
    """The peak memory of the process tree inside a `with` block, above its level on entry.

    `kind` is "pss" where a page that processes share counts once, and "rss" where the platform
    cannot tell. Finding that out walks every page and stalls the process, so it is done for
    descendants only. What this process adds is its own, and the kernel counts that for free.
    """

    def __init__(self) -> None:
        self.peak_bytes = 0
        self._pid = os.getpid()
        self._ticks = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="memory sampler", daemon=True)

    @property
    def below_resolution(self) -> bool:
        """Whether the figure is too small, or the block too short, to be told from nothing."""
        return self.peak_bytes < RESOLUTION_BYTES or not (self._has_mark or self._ticks)

    def figures(self) -> dict[str, Any]:
        """The fields of a result."""
        return {
            "peak_memory_bytes": self.peak_bytes,
            "memory_kind": self.kind,
            "memory_below_resolution": self.below_resolution,
        }

    def __enter__(self) -> PeakMemory:
        # Memory that earlier work freed but kept would otherwise be reused unseen.
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
        can_tell = (PROC / "self/smaps_rollup").exists()
        self.kind, self._size = ("pss", _private) if can_tell else ("rss", _resident)
        self._has_mark = False
        if self.kind == "pss":
            with suppress(OSError):
                (PROC / "self/clear_refs").write_text("5")  # resets the high-water mark
                self._has_mark = True
        self._own_start, self._others_start = self._own("VmRSS"), self._others()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._sample()

    def _own(self, counter: str) -> int:
        if self.kind == "rss":
            return _resident(self._pid)
        # Pages of library files are left out: they come and go with what other programs load.
        status = _sizes(self._pid, "status")
        return status[counter] - status["RssFile"]

    def _others(self) -> int:
        return sum(map(self._size, descendants(self._pid)))

    def _sample(self) -> None:
        now = self._own("VmRSS") + self._others() - self._others_start
        mark = self._own("VmHWM") if self._has_mark else 0
        self.peak_bytes = max(self.peak_bytes, max(now, mark) - self._own_start)

    def _watch(self) -> None:
        pause = INTERVAL_S
        while not self._stop.wait(pause):
            started = time.thread_time()
            self._sample()
            self._ticks += 1
            pause = max(INTERVAL_S, (time.thread_time() - started) / DUTY)


def loaded_threadpools() -> ThreadpoolController:
    """Finding them takes longer than a small solve, so it is done again only after an import."""
    return _threadpools(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _threadpools(_modules: int) -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limited_threads(cores: int) -> Iterator[None]:
    """Give torch, and the BLAS and OpenMP libraries loaded so far, `cores` threads."""
    import torch

    before = torch.get_num_threads()
    with loaded_threadpools().limit(limits=cores), ExitStack() as stack:
        # Torch follows OpenMP where it uses that. Its own setter is a last resort, because after
        # it a batched LU of over 150 rows hangs or is wrong (pytorch/pytorch#142815).
        if torch.get_num_threads() != cores:
            torch.set_num_threads(cores)
            stack.callback(torch.set_num_threads, before)
        yield
