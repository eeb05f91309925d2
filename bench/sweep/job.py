"""One piece of work for a clean process, and what comes back from it."""

from __future__ import annotations

import errno
import functools
import os
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bench import environment, measuring, methods
from bench.profile_options import dispatch_files
from generators import DispatchFiles, InputError, build
from reports.cell import Cell, Row

Stage = Literal["check", "prepare", "measure"]

# Two outcomes that are no fault of the cell. They stop the sweep and leave no row.
BAD_INPUT, NO_SPACE = "bad_input", "no_space"
_NO_SPACE_TEXTS = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


@dataclass(frozen=True)
class Limits:
    """For one cell's whole process tree. With no memory cap, most of what is free is allowed."""

    seconds: float
    memory_gib: float | None = None


@dataclass(frozen=True)
class Job:
    """`paths` leads from each label in the cell's `inputs` to the file on this machine."""

    cell: Cell
    folder: Path
    paths: Mapping[str, Path]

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


def perform(job: Job, stage: Stage, memory_bytes: float) -> Outcome:
    """Do the work in this process."""
    try:
        if path := job.paths.get(job.cell.inputs.get("method", "")):
            methods.load(f"{path}:{job.cell.method.rpartition(':')[2]}")
        figures = _check(job) if stage == "check" else _measure(job, stage, memory_bytes)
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


def _check(job: Job) -> Row:
    cell = job.cell
    if cell.setting and cell.hours:
        from bench.training.data import split_days
        from generators.power import load_system

        split_days(load_system(job.files, cell.seed).n_days, cell.hours, cell.seed, cell.days)
    instance = build(
        job.source or cell.problem,
        batch=cell.batch,
        seed=cell.seed,
        size=cell.size,
        hours=cell.hours,
        files=job.files,
    )
    return {"notes": list(instance.notes)}


def _measure(job: Job, stage: Stage, memory_bytes: float) -> Row:
    cell, folder, files = job.cell, job.folder, job.files
    if cell.setting:
        from bench import training

        if stage == "measure":
            drop_foreign_epochs(job, environment_key())
            return training.train(cell, folder, files, memory_bytes)
        training.prepare(cell, folder, files)
    elif stage == "measure":
        return measuring.measure(cell, folder, files, job.source)
    else:
        measuring.prepare(cell, folder, files, job.source)
    return {}
