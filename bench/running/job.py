"""One piece of work for a worker process, and what comes back from it."""

from __future__ import annotations

import errno
import json
import os
import traceback
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Literal

from bench import environment, methods
from bench.tasks import task_of
from generators import InputError
from reports.cell import Cell

Stage = Literal["describe", "check", "prepare", "measure"]

# Statuses that no result has: a user's mistake, a full disk, and a worker between its turns.
BAD_INPUT, NO_SPACE, WAITING = "bad_input", "no_space", "waiting"
_NO_SPACE_TEXTS = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


@dataclass(frozen=True)
class Job:
    """One round of a cell. `paths` leads from the labels in its `inputs` to the files here."""

    cell: Cell
    folder: Path
    paths: Mapping[str, Path]
    # How many calls it times. By default, the cell's repeats.
    repeats: int | None = None
    round: int = 0
    # The key of the environment that measures it, where results are stored.
    environment: str | None = None
    baselines: bool = False

    @classmethod
    def of(cls, values: dict[str, Any]) -> Job:
        """After a trip through `send`."""
        paths = {label: Path(path) for label, path in values["paths"].items()}
        cell, folder = Cell.of(values["cell"]), Path(values["folder"])
        return replace(cls(**values), cell=cell, folder=folder, paths=paths)


@dataclass(frozen=True)
class Outcome:
    """How a process ended, with what it measured and what it printed."""

    status: str
    reason: str | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    output: str = ""


SERVER_DIED = Outcome("failed", "the process that watched the cell died")


def send(connection: Connection, message: Any) -> None:
    """As JSON and not as a pickle, because the other end may be another version of Python."""

    def plain(value: Any) -> Any:
        if isinstance(value, Job | Outcome):
            return asdict(value)
        return str(value) if isinstance(value, os.PathLike) else value.tolist()

    connection.send_bytes(json.dumps(message, default=plain).encode())


def receive(connection: Connection) -> Any:
    return json.loads(connection.recv_bytes())


def perform(
    job: Job, stage: Stage, memory_bytes: float, wait: Callable[[], None] = lambda: None
) -> Outcome:
    """Do the work in this process. `wait` gives the others their turns."""
    try:
        figures = _figures(job, stage, memory_bytes, wait)
        outcome = Outcome(figures.pop("status", "ok"), figures.pop("reason", None), figures)
    except BaseException as error:
        traceback.print_exc()
        if isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError):
            return Outcome("out_of_memory", f"an allocation failed: {error}")
        if isinstance(error, InputError):
            return Outcome(BAD_INPUT, str(error))
        outcome = Outcome("failed", f"{type(error).__name__}: {error}")
    # By its text, because libraries wrap a failed write in errors of their own.
    for text in _NO_SPACE_TEXTS:
        if text in (outcome.reason or ""):
            return Outcome(NO_SPACE, text)
    return outcome


def _figures(job: Job, stage: Stage, memory: float, wait: Callable[[], None]) -> dict[str, Any]:
    if stage == "describe":
        return environment.describe()
    cell, task = job.cell, task_of(job.cell)
    if path := job.paths.get(cell.inputs.get("method", "")):
        methods.load(f"{path}:{cell.method.rpartition(':')[2]}")
    if stage == "check":
        # The gate needs the defaults of the method's version in this process.
        defaults = methods.find(cell.method).completed(cell).solver_args
        return {"notes": task.check(job.paths, memory), "solver_args": defaults}
    if stage == "prepare":
        task.prepare(job.folder, job.paths, built=wait)
        return {}
    options = {"round": job.round, "repeats": job.repeats, "environment": job.environment}
    options["baselines"] = job.baselines
    return task.run(job.folder, job.paths, memory_bytes=memory, wait=wait, **options)
