"""A worker object in a process of its own.

It is a fresh interpreter, not a `multiprocessing` child: forking is unsafe beside torch's threads,
and spawning would run the user's script again.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Process:
    def __init__(self) -> None:
        home = str(Path(__file__).absolute().parents[2])
        path = os.pathsep.join(filter(None, [home, os.environ.get("PYTHONPATH")]))
        self._pipe, theirs = Pipe()
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=theirs.fileno(),
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": path},
            )
        self._worker: object = None

    def send(self, worker: object, task: str, share: tuple) -> None:
        """Have a copy of `worker` run its method `task`. It lasts until the worker changes."""
        new, self._worker = None if worker is self._worker else worker, worker
        with suppress(ConnectionError):  # `receive` reports the death
            self._pipe.send((new, task, share))

    def receive(self) -> Any:
        try:
            reply = self._pipe.recv()
        except (EOFError, OSError):
            raise RuntimeError(
                f"a worker process ended with code {self._child.wait()}, perhaps out of memory. "
                "The next call starts a new one; a lower max_n_cores needs less."
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def close(self) -> None:
        self._child.kill()
        self._child.wait()
        self._pipe.close()


def serve() -> None:
    """Answer the parent until it closes the pipe, as it does by dying."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    worker = None
    with Connection(0) as pipe, suppress(EOFError, OSError):
        while True:
            new, task, share = pipe.recv()
            worker = new or worker
            try:
                reply = getattr(worker, task)(*share)
            except Exception as error:
                reply = error
            pipe.send(reply)
