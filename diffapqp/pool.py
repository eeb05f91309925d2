"""Spreads a batch over the cores. Sample i always goes to worker i mod k, so runs repeat.

The named solvers release the GIL and run in threads. The automatic path is many short steps, and
PIQP holds the GIL, so it takes processes once a batch is large enough to pay for them.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from . import threadpools
from .apqp import APQP
from .auto.reduction import Reduction, reduce
from .process import Process
from .worker import Worker

PROCESS_WORK = 20_000  # samples × (rows + non-zeros) that each process must be given
# LSQR and MINRES release the GIL only to multiply. With fewer non-zeros than this, threads spend
# longer passing it back and forth than they save.
ITERATIVE_THREAD_WORK = 30_000


class Pool:
    """Starts its workers on first use, and again after `close`."""

    def __init__(self, apqp: APQP, cores: int) -> None:
        self.apqp, self.cores = apqp, cores
        self._reduction: Reduction | None = None
        self._blas: ThreadpoolController | None = None
        self._lock = threading.Lock()
        self._forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.apqp, self.cores)

    def _forget(self) -> None:
        self._owner = os.getpid()
        self._workers: list[Worker] = []
        self._processes: list[Process] = []
        self._threads: ThreadPoolExecutor | None = None

    def close(self) -> None:
        # After a fork, the threads are gone and the processes are the parent's.
        if self._owner == os.getpid():
            for process in self._processes:
                process.close()
            if self._threads is not None:
                self._threads.shutdown(wait=False, cancel_futures=True)
        self._forget()

    def __del__(self) -> None:
        self.close()

    def reset(self) -> None:
        """Drop the solver workspaces, and keep the workers."""
        with self._guarded():
            for worker in self._workers:
                worker.reset()
            for process in self._processes:
                process.send("reset", [()])
                process.receive()

    def map(
        self,
        task: str,
        jobs: list[tuple],
        *,
        reduced: bool,
        processes: bool,
        iterative: bool = False,
    ) -> list[Any]:
        """Call the Worker method `task` on each job. `reduced` tasks need the Reduction."""
        count, matrices = min(self.cores, len(jobs)), (self.apqp.P, self.apqp.A, self.apqp.G)
        if processes:
            size = sum(M.nnz + M.shape[0] for M in matrices)
            count = min(count, len(jobs) * size // PROCESS_WORK)
        elif iterative and sum(M.nnz for M in matrices) < ITERATIVE_THREAD_WORK:
            count = 1
        count = max(count, 1)
        shares = [jobs[k::count] for k in range(count)]
        with self._guarded():
            if processes:
                self._processes += [Process() for _ in range(count - 1 - len(self._processes))]
            if reduced and self._reduction is None:
                self._reduction = reduce(self.apqp)
            local = 1 if processes else count
            self._workers += [Worker(self.apqp) for _ in range(local - len(self._workers))]
            for worker in self._workers:
                worker.reduction = self._reduction
            done = (self._in_processes if processes else self._in_threads)(task, shares)
        return [done[i % count][i // count] for i in range(len(jobs))]

    def _in_processes(self, task: str, shares: list[list[tuple]]) -> list[list[Any]]:
        helpers = self._processes[: len(shares) - 1]
        for process, share in zip(helpers, shares[1:], strict=True):
            process.prime(self.apqp, self._reduction)
            process.send(task, share)
        own = [getattr(self._workers[0], task)(*job) for job in shares[0]]
        return [own, *(process.receive() for process in helpers)]

    def _in_threads(self, task: str, shares: list[list[tuple]]) -> list[list[Any]]:
        stop = threading.Event()

        def run(worker: Worker, share: list[tuple]) -> list[Any]:
            try:
                return [getattr(worker, task)(*job) for job in share if not stop.is_set()]
            except BaseException:
                stop.set()
                raise

        if len(shares) == 1:
            return [run(self._workers[0], shares[0])]
        self._threads = self._threads or ThreadPoolExecutor(self.cores, "diffapqp")
        try:
            return list(self._threads.map(run, self._workers, shares))
        finally:
            stop.set()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            if self._owner != os.getpid():
                self._forget()
            self._blas = self._blas or threadpools.loaded().select(user_api="blas")
            try:
                with self._blas.limit(limits=1):
                    yield
            except BaseException:
                # Workers may be in the middle of a job whose answer nobody will read.
                self.close()
                raise
