"""`Task`, the interface through which the pipeline handles any cell, and `Timing`, its first kind.

The planning process uses both, so NumPy, torch and CVXPY are imported only where needed.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any, ClassVar

import generators
from bench import methods
from bench.cells import Figures, Paths, dispatch_files, model_of, reference_key
from generators import InputError, Instance
from reports.cell import Cell, Row
from reports.result import Result

# Above this, the batch's size is reckoned from one sample before the whole of it is built.
LARGE_BATCH = 4096
# About how many arrays of the parameters' and variables' size a cell and its reference hold.
_COPIES = 10


@dataclass(frozen=True)
class RunOptions:
    """What `Task.run` is told of the round that it measures."""

    round: int = 0
    # How many of the cell's repeats it times. All, by default.
    repeats: int | None = None
    # What it may use. By default, all that is free.
    memory_bytes: float | None = None
    # Lets other processes take their turns, and returns at this one's next.
    wait: Callable[[], None] = lambda: None
    # The key of the machine and software. Training resumes only under the one that began it.
    environment: str | None = None
    # Whether training also prices its forecast and the baselines.
    baselines: bool = False


@dataclass(frozen=True)
class Task(ABC):
    """A worker calls `check`, `prepare` and `run`. The rest is for whoever plans and stores."""

    cell: Cell
    # Modules for the fork server to import once.
    preload: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def name(self) -> str:
        """One of "timing", "training" and "replay"."""

    @property
    def has_rounds(self) -> bool:
        """Real training happens once. Everything else is timed in several processes."""
        return self.name != "training"

    @property
    def preparation_key(self) -> Hashable:
        """Equal for the cells for which `prepare` does the same work."""
        return reference_key(self.cell)

    @property
    def comparison_key(self) -> Hashable:
        """Cells that differ in this enter no ratio together, so two machines may measure them."""
        cell = self.cell
        return model_of(cell.problem), cell.setting, cell.loss, cell.batch, cell.cores

    @property
    def gradient_key(self) -> Hashable:
        """Equal for the cells that should find the same gradient."""
        return reference_key(self.cell), self.cell.loss, self.cell.setting

    @property
    @abstractmethod
    def is_baseline(self) -> bool:
        """Whether the cells of equal `gradient_key` report their cosines with this one."""

    @property
    def work(self) -> int:
        """The size of a round beside other cells' rounds, for showing progress."""
        return 1

    @abstractmethod
    def round_seconds(self, like: Result, repeats: int) -> float:
        """An estimate of a round of `repeats`, from the result of a similar cell."""

    @abstractmethod
    def with_baselines(self, result: Result, folder: Path) -> Result:
        """The cell's result, with its cosines against each baseline that `folder` now has."""

    def discard_gradient(self, folder: Path) -> None:  # noqa: B027
        """Stop comparing other cells with this one, because a later round of it failed."""

    @abstractmethod
    def check(self, paths: Paths, memory_bytes: float) -> list[str]:
        """Build the cell's data and return its notes. Raises InputError for a mistake in it."""

    @abstractmethod
    def prepare(self, folder: Path, paths: Paths, built: Callable[[], None] = lambda: None) -> None:
        """Do the work that no method affects, unless `folder` has it.

        `built` is called when the data is built, before the exact solves or the pre-training.
        """

    def run(self, folder: Path, paths: Paths, **options: Any) -> Figures:
        """Measure in this process. The keywords are the fields of `RunOptions`.

        A method's failure is a status among the figures. Bad data raises InputError.
        """
        if reason := self.skip_reason():
            return {"status": "skipped", "reason": reason}
        return self._run(folder, paths, RunOptions(**options))

    def skip_reason(self) -> str | None:
        """Why the cell cannot run, as far as that is known without loading a solver."""
        return methods.skip_reason(self.cell)

    def result(self, status: str, reason: str | None = None, **figures: Any) -> Result:
        """The one place where a cell's outcome, whatever it was, becomes a `Result`."""
        cell = self.cell
        if (model := model_of(cell.problem)) != cell.problem:
            figures["spelling_of"] = model
        return Result.of(cell, status, reason, **methods.find(cell.method).look(cell) | figures)

    @abstractmethod
    def _run(self, folder: Path, paths: Paths, options: RunOptions) -> Figures: ...


class Timing(Task):
    """Time a method's forward and backward pass on one batch."""

    name = "timing"
    preload = ("bench.measuring.run",)

    @property
    def is_baseline(self) -> bool:
        return methods.find(self.cell.method).is_baseline(self.cell)

    def round_seconds(self, like: Result, repeats: int) -> float:
        cell = self.cell
        forward, backward = (median(each or [0.0]) for each in (like.forward_s, like.backward_s))
        # A cell with a mode solves the base batch first, from cold.
        call = forward * (2 if cell.mode else 1) + backward
        waves = math.ceil(cell.batch / cell.cores) / math.ceil(like.cell.batch / like.cell.cores)
        return (like.setup_s or 0.0) + repeats * call * waves

    def with_baselines(self, result: Result, folder: Path) -> Result:
        from bench.measuring.stored import with_baselines

        if not result.cosine:
            return result
        return result.replace(cosine=with_baselines(result.cosine, folder, self.cell))

    def discard_gradient(self, folder: Path) -> None:
        from bench.measuring.stored import gradient_file

        gradient_file(folder, self.cell).unlink(missing_ok=True)

    def check(self, paths: Paths, memory_bytes: float) -> list[str]:
        cell = self.cell
        if cell.batch > LARGE_BATCH:
            problem = Timing(replace(cell, batch=1)).instance(paths).problem
            entries = sum(leaf.size for leaf in problem.variables() + problem.parameters())
            if (needed := 8 * _COPIES * entries * cell.batch) > memory_bytes:
                raise InputError(
                    f"A batch of {cell.batch:,} for {cell.problem} needs about "
                    f"{needed / 2**30:.3g} GiB for its data alone, and "
                    f"{memory_bytes / 2**30:.3g} GiB may be used."
                )
        return list(self.instance(paths).notes)

    def prepare(self, folder: Path, paths: Paths, built: Callable[[], None] = lambda: None) -> None:
        from bench.measuring.expected import expected_for

        instance = self.instance(paths)
        built()
        expected_for(self.cell, instance, folder)

    def instance(self, paths: Paths) -> Instance:
        """The cell's problem with its two batches."""
        cell, source = self.cell, self.cell.problem
        if "problem" in cell.inputs:
            # The cell holds only the file's name, followed by the function's for a model.
            path = paths[cell.inputs["problem"]]
            source = str(path) + source.removeprefix(path.name)
        files = dispatch_files(cell.inputs, paths)
        return generators.build(
            source, batch=cell.batch, seed=cell.seed, size=cell.size, hours=cell.hours, files=files
        )

    def _run(self, folder: Path, paths: Paths, options: RunOptions) -> Figures:
        from bench.measuring.run import time_and_check

        cell = replace(self.cell, repeats=options.repeats or self.cell.repeats)
        return time_and_check(cell, self.instance(paths), folder, options.wait)


def measure(cell: Cell, folder: Path, paths: Paths | None = None) -> Row:
    """Time and check one round of a cell in this process, exactly as the commands do in theirs.

    Args:
        cell: What to measure. Its `problem` is a built-in name, a file, or "model.py:function".
        folder: Where the exact reference and the gradients are kept between calls.
        paths: The file behind each label in the cell's `inputs`, if it has any.

    Returns:
        The result as a row: a dict with the keys that docs/results.md lists. If the method fails,
        its "status" and "reason" say so.

    Raises:
        InputError: The problem cannot be built, or is not an affine-parametric QP.
    """
    task = Timing(cell)
    return task.result(**task.run(Path(folder), paths or {})).to_row()
