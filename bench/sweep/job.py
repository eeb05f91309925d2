"""One piece of work for a clean process, and what comes back from it."""

from __future__ import annotations

import errno
import functools
import json
import os
import traceback
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from bench import environment, measuring, methods
from bench.cells import reference_key
from bench.profile_options import dispatch_files
from generators import DispatchFiles, InputError
from reports.cell import Cell, Row

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Stage = Literal["describe", "check", "prepare", "measure"]

# Two outcomes that are no fault of the cell. They stop the sweep and leave no row.
BAD_INPUT, NO_SPACE = "bad_input", "no_space"
# The process is alive and waits for its next turn; its fork server has died.
WAITING, LOST = "waiting", "lost"
# Above this, the batch's size is reckoned from one sample before the whole of it is built.
LARGE_BATCH = 4096
# About how many arrays of the parameters' and variables' size a cell and its reference hold.
_COPIES = 10
_NO_SPACE_TEXTS = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


@dataclass(frozen=True)
class Limits:
    """For a process with its descendants. With no memory cap, most of what is free is allowed."""

    seconds: float
    memory_gib: float | None = None


@dataclass(frozen=True)
class Job:
    """One round of a cell. `paths` leads from the labels in its `inputs` to the files here."""

    cell: Cell
    folder: Path
    paths: Mapping[str, Path]
    round: int = 0
    # How many of the cell's repeats this round times. All, by default.
    repeats: int | None = None

    @classmethod
    def of(cls, values: dict[str, Any]) -> Job:
        """After a trip through `send`."""
        paths = {label: Path(path) for label, path in values["paths"].items()}
        folder, cell = Path(values["folder"]), Cell.of(values["cell"])
        return cls(cell, folder, paths, values["round"], values["repeats"])

    @property
    def files(self) -> DispatchFiles:
        return dispatch_files(self.cell.inputs, self.paths)

    @property
    def source(self) -> str | None:
        """The problem's path, with the function's name for a model."""
        if "problem" not in self.cell.inputs:
            return None
        path = self.paths[self.cell.inputs["problem"]]
        return str(path) + self.cell.problem.removeprefix(path.name)


@dataclass(frozen=True)
class Outcome:
    status: str
    reason: str | None = None
    figures: Row = field(default_factory=dict)
    output: str = ""


def send(connection: Connection, message: Any) -> None:
    """As JSON and not as a pickle, because the other end may be another version of Python."""
    connection.send_bytes(json.dumps(message, default=_plain).encode())


def receive(connection: Connection) -> Any:
    return json.loads(connection.recv_bytes())


def _plain(value: Any) -> Any:
    if isinstance(value, Job | Limits | Outcome):
        return asdict(value)
    return str(value) if isinstance(value, os.PathLike) else value.tolist()


def has_rounds(cell: Cell) -> bool:
    """Real training happens once. Everything else is timed in several processes."""
    return cell.setting is None or cell.replay_days is not None


def shared_work(cell: Cell) -> Hashable:
    """Equal for the cells whose stage "prepare" does the same."""
    training = cell.setting, cell.days, cell.pretrain_steps, cell.learning_rate
    return reference_key(cell), training, cell.replay_days and cell.n_epochs


def perform(
    job: Job, stage: Stage, memory_bytes: float, wait: Callable[[], None] = lambda: None
) -> Outcome:
    """Do the work in this process. `wait` gives the others their turns."""
    try:
        if path := job.paths.get(job.cell.inputs.get("method", "")):
            methods.load(f"{path}:{job.cell.method.rpartition(':')[2]}")
        if stage == "describe":
            figures = environment.describe()
        elif job.cell.setting:
            figures = _train(job, stage, memory_bytes)
        else:
            figures = _measure(job, stage, memory_bytes, wait)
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


@functools.cache
def environment_key() -> str:
    """The fork server asks first, and its children inherit the answer."""
    return environment.key(environment.describe())


def drop_foreign_epochs(job: Job, key: str) -> None:
    """Training resumes only in the environment that began it, as its epochs share one row."""
    mark = job.folder / "training" / f"{job.cell.key}-environment.txt"
    if not (mark.exists() and mark.read_text() == key):
        mark.with_name(f"{job.cell.key}-checkpoint.pt").unlink(missing_ok=True)
        mark.write_text(key)


def _check(job: Job, memory_bytes: float) -> Row:
    from bench.measuring.run import build_instance

    cell = job.cell
    if cell.batch > LARGE_BATCH:
        problem = build_instance(replace(cell, batch=1), job.files, job.source).problem
        entries = sum(leaf.size for leaf in problem.variables() + problem.parameters())
        if (needed := 8 * _COPIES * entries * cell.batch) > memory_bytes:
            raise InputError(
                f"A batch of {cell.batch:,} for {cell.problem} needs about {needed / 2**30:.3g} "
                f"GiB for its data alone, and {memory_bytes / 2**30:.3g} GiB may be used."
            )
    return {
        "notes": list(build_instance(cell, job.files, job.source).notes),
        "solver_args": methods.find(cell.method).completed(cell).solver_args,
    }


def _measure(job: Job, stage: Stage, memory_bytes: float, wait: Callable[[], None]) -> Row:
    from bench.measuring.trial import taking_turns

    if stage == "check":
        return _check(job, memory_bytes)
    if stage == "prepare":
        measuring.prepare(job.cell, job.folder, job.files, job.source)
        return {}
    cell = replace(job.cell, repeats=job.repeats or job.cell.repeats)
    return measuring.measure(cell, job.folder, job.files, job.source, rounds=taking_turns(wait))


def _train(job: Job, stage: Stage, memory_bytes: float) -> Row:
    from bench import training

    cell, folder, files = job.cell, job.folder, job.files
    if stage == "check":
        return {"notes": training.check(cell, files, job.paths)}
    if stage == "prepare":
        training.prepare(cell, folder, files, job.paths)
        return {}
    drop_foreign_epochs(job, environment_key())
    return training.train(cell, folder, files, memory_bytes, job.paths, job.round)
