"""Runs the shares of a batch side by side. Share k always goes to worker k, so runs repeat.

The named solvers release the GIL and run in threads. `auto` is many short steps, and PIQP holds the
GIL, so it takes processes.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

from . import threadpools
from .auto.analysis import Analysis
from .process import Process
from .worker import Worker

UNTHREADED = 100  # rows; on matrices this small no BLAS starts threads of its own


class Pool:
    """Starts its workers on first use, and again after `close`."""

    def __init__(self, cores: int) -> None:
        self.cores = cores
        self._blas: ThreadpoolController | None = None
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
        self._workers: list[Worker] = []
        self._processes: list[Process] = []
        self._threads: ThreadPoolExecutor | None = None

    def close(self) -> None:
        """Waits for a call that another thread has in progress."""
        self._adopt()
        with self._lock:
            for process in self._processes:
                process.close()
            for worker in self._workers:
                worker.stopped = True
            if self._threads is not None:
                self._threads.shutdown(wait=False, cancel_futures=True)
            self._forget()

    def __del__(self) -> None:
        self.close()

    def reset(self) -> None:
        """Drop the solver workspaces, and keep the workers."""
        with self._guarded(limit=False):
            for worker in self._workers:
                worker.reset()
            for process in self._processes:
                process.send("reset", ())
                process.receive()

    def run(self, analysis: Analysis, task: str, shares: list[tuple], remote: int) -> list[Any]:
        """Call the Worker method `task` on each share; the last `remote` of them in processes."""
        local = len(shares) - remote
        with self._guarded(limit=len(shares) > 1 or len(analysis.apqp.offset) > UNTHREADED):
            self._workers += [Worker(analysis) for _ in range(local - len(self._workers))]
            self._processes += [Process() for _ in range(remote - len(self._processes))]
            for process, share in zip(self._processes, shares[local:], strict=False):
                process.prime(analysis)
                process.send(task, share)

            def work(worker: Worker, share: tuple) -> Any:
                return getattr(worker, task)(*share)

            if local > 1:
                self._threads = self._threads or ThreadPoolExecutor(self.cores, "diffapqp")
            spread = self._threads.map if self._threads and local > 1 else map
            done = list(spread(work, self._workers, shares[:local]))
            return done + [process.receive() for process in self._processes[:remote]]

    @contextmanager
    def _guarded(self, limit: bool) -> Iterator[None]:
        self._adopt()
        with self._lock:
            if limit and self._blas is None:
                self._blas = threadpools.loaded().select(user_api="blas")
            try:
                with self._blas.limit(limits=1) if limit and self._blas else nullcontext():
                    yield
            except BaseException:
                # Workers may be in the middle of a job whose answer nobody will read.
                self.close()
                raise
