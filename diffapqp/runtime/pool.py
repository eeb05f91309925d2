"""A layer's workers: threads for code that releases the GIL, and processes for the rest."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from .process import Process
from .threadpools import one_blas_thread

THREAD_SECONDS = 6e-5  # the estimated work that each thread must be given
CHUNK_SECONDS = 0.05  # between two chances to see Ctrl-C


class Pool:
    """Starts its workers on first use, and again after `close`."""

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self._owner: int | None = None
        self._adopt()

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.cores,)

    def _adopt(self) -> None:
        """After a fork the threads are gone, the processes are the parent's, and the lock may be
        held for good."""
        if self._owner != os.getpid():
            self._owner, self._lock = os.getpid(), threading.RLock()
            self._forget()

    def _forget(self) -> None:
        self.state: dict[Any, Any] = {}  # what solvers keep for as long as the workers last
        self._processes: list[Process] = []
        self._threads: ThreadPoolExecutor | None = None

    @property
    def lock(self) -> threading.RLock:
        """Held during a call. The methods that run work need it held."""
        self._adopt()
        return self._lock

    def close(self) -> None:
        """Waits for a call that another thread has in progress."""
        with self.lock:
            for process in self._processes:
                process.close()
            if self._threads is not None:
                self._threads.shutdown(wait=False, cancel_futures=True)
            self._forget()

    def __del__(self) -> None:
        self.close()

    def in_chunks(self, work: Callable[[int, int], None], count: int, seconds: float) -> None:
        """Call `work(first, last)` on ranges that cover `count` items, of about `seconds` each.

        Threads take the next range when they are free, so the result must not depend on which does.
        """
        threads = min(self.cores, count, int(count * seconds / THREAD_SECONDS))
        if threads < 2 and count * seconds < CHUNK_SECONDS:
            return work(0, count)
        size = -(-count // (2 * max(threads, 1)))
        size = max(min(size, int(CHUNK_SECONDS / seconds)), 1)
        firsts = iter(range(0, count, size))

        def drain() -> None:
            for first in firsts:
                work(first, min(first + size, count))

        helpers = [self._executor().submit(drain) for _ in range(threads - 1)]
        try:
            drain()
        finally:
            deque(firsts, 0)  # after Ctrl-C, leave nothing for the helpers
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def in_turn(self, work: Callable[[int, int], None], count: int, threads: int) -> None:
        """Call `work(k, i)` on thread k = i mod `threads`, for each i below `count`."""
        stop = threading.Event()

        def share(thread: int) -> None:
            for i in range(thread, count, threads):
                if not stop.is_set():
                    work(thread, i)

        with self._closed_on_error():
            try:
                list((self._executor().map if threads > 1 else map)(share, range(threads)))
            finally:
                stop.set()

    def in_processes(
        self, worker: object, task: str, shares: list[tuple], local: bool
    ) -> list[Any]:
        """Call the worker's method `task` on each share. If `local`, the first runs here."""
        remote = shares[local:]
        with self._closed_on_error():
            self._processes += [Process() for _ in range(len(remote) - len(self._processes))]
            for process, share in zip(self._processes, remote, strict=False):
                process.send(worker, task, share)
            done = [getattr(worker, task)(*shares[0])] if local else []
            return done + [process.receive() for process in self._processes[: len(remote)]]

    def _executor(self) -> ThreadPoolExecutor:
        self._threads = self._threads or ThreadPoolExecutor(self.cores, "diffapqp")
        return self._threads

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            with one_blas_thread():
                yield
        except BaseException:
            # Workers may be in the middle of a task whose result nobody will read.
            self.close()
            raise
