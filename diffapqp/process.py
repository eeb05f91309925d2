"""A Worker in a process of its own.

It is a fresh interpreter, not a `multiprocessing` child: forking is unsafe beside torch's threads,
and spawning would run the user's script again.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from .apqp import APQP
from .auto.reduction import Reduction
from .worker import Worker

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Process:
    def __init__(self) -> None:
        home = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
        path = os.pathsep.join(filter(None, [home, os.environ.get("PYTHONPATH")]))
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
        )
        self._primed = False

    def prime(self, apqp: APQP, reduction: Reduction | None) -> None:
        if not self._primed:
            self.send(apqp, reduction)
            self._primed = True

    def send(self, *message: Any) -> None:
        assert self._child.stdin is not None
        with suppress(BrokenPipeError):  # `receive` reports the death
            pickle.dump(message, self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()

    def receive(self) -> list[Any]:
        assert self._child.stdout is not None
        try:
            reply = pickle.load(self._child.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise RuntimeError(
                f"a worker process ended with code {self._child.wait()}, perhaps out of memory. "
                "The next call starts a new one; max_n_cores=1 uses none."
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def close(self) -> None:
        self._child.kill()
        with suppress(BrokenPipeError), self._child:
            pass


def serve() -> None:
    """Answer the parent until it closes the pipe, as it does by dying."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must stay out of the replies
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        apqp, reduction = pickle.load(requests)
        worker = Worker(apqp)
        worker.reduction = reduction
        while True:
            task, jobs = pickle.load(requests)
            try:
                reply: Any = [getattr(worker, task)(*job) for job in jobs]
            except Exception as error:
                reply = error
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
