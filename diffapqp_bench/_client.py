"""Asks `bench.api_server`, in a process of its own, to measure one cell."""

from __future__ import annotations

import atexit
import functools
import json
import os
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Pipe
from pathlib import Path
from typing import Any

from diffapqp_bench import _launch

# A method's name, or the options that choose it and its variant.
Choice = str | Mapping[str, Any]


class MeasurementError(RuntimeError):
    """A cell gave no figures that can be trusted. `status` is its row's."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Measurement:
    """A cell whose answers were right. Higher is worse in every figure, as asv assumes.

    Each sequence has one figure for each round, which is a fresh process: its calls' median.
    """

    # The cell's result as a results folder would store it.
    row: dict[str, Any]
    total_s: Sequence[float]
    forward_s: Sequence[float]
    backward_s: Sequence[float]
    cpu_s: Sequence[float]
    # `total_s` over the baseline's. Empty without a baseline.
    baseline_ratio: Sequence[float]
    iterations: float | None
    # Both against the exact gradient, and None where it was not checked.
    gradient_error: float | None
    cosine_distance: float | None
    memory_bytes: float


def measure(
    problem: str, *, baseline: Choice | None = None, root: Path | str = ".", **options: Any
) -> Measurement:
    """Measure one cell in fresh processes, and check its answers.

    Args:
        problem: A built-in name, a problem file, or "model.py:function".
        baseline: A method that takes turns with the cell: its name, or a dict of its options.
        root: The folder from which files are found.
        **options: Those of `diffapqp-bench run`, such as `method="mine.py:Mine"` or `batch=8`, but
            each of the `rounds` (5 by default) times `repeats` calls.

    Returns:
        The cell's figures.

    Raises:
        ValueError: The options or the files have a mistake, or describe more than one cell.
        MeasurementError: The cell or its baseline was wrong, failed, or had to be skipped.
    """
    folder = Path(root).resolve()
    return accepted(client(folder, folder, folder).ask({"problem": problem} | options, baseline))


def accepted(reply: Mapping[str, Any]) -> Measurement:
    """A cell that is not ok must raise, or a suite could pass while it measures nothing."""
    row = reply["row"]
    if row["status"] != "ok":
        text = f"{row['problem']} with {row['method']}: {row['status']}: {row['reason']}"
        raise MeasurementError(text, row["status"])
    return Measurement(**reply)


def named(choice: Choice, option: str) -> dict[str, Any]:
    return {option: choice} if isinstance(choice, str) else dict(choice)


class Client:
    """Measures the copy `tree` of the project `top`, with paths that start from `cwd` in `top`.

    A process that is forked from this one can ask too, as asv's benchmarks do.
    """

    def __init__(self, top: Path, tree: Path, cwd: Path) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            arguments = ["bench.api_server", theirs.fileno(), top, tree]
            self._process = subprocess.Popen(
                [sys.executable, "-P", _launch.__file__, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                cwd=cwd,
                # It cleans up and ends when its connection closes, however this process ends.
                start_new_session=True,
            )
        atexit.register(self._close)

    def ask(self, options: Mapping[str, Any], baseline: Choice | None) -> dict[str, Any]:
        request = {
            "id": uuid.uuid4().hex,
            "options": options,
            "baseline": baseline and named(baseline, "method"),
        }
        try:
            self._connection.send_bytes(json.dumps(request, default=os.fspath).encode())
            reply = json.loads(self._connection.recv_bytes())
            # An earlier asker may have been stopped before it read its answer.
            while reply.pop("id") != request["id"]:
                reply = json.loads(self._connection.recv_bytes())
        except (EOFError, ConnectionError) as error:
            raise MeasurementError("The measuring process ended: see its traceback.") from error
        if "mistake" in reply:
            raise ValueError(reply["mistake"])
        return reply

    def _close(self) -> None:
        self._connection.close()
        self._process.wait()


# Each takes seconds to start, so one serves all the cells of a project.
client = functools.cache(Client)
