"""From a training cell to its row."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from bench import methods
from bench.measuring.run import BUILT_IN, failure, noted_warnings
from bench.resources import limited_threads
from bench.training.audit import NotFiniteError
from bench.training.replay import Replay, recorded_forecasts
from bench.training.task import Task
from bench.training.tuning import Tuning
from generators import DispatchFiles
from reports.cell import Cell, Row

__all__ = ["check", "prepare", "train"]

# From a label in a cell's `inputs` to the file that defines its forecaster or its dispatch.
Paths = Mapping[str, Path] | None


def check(cell: Cell, files: DispatchFiles = BUILT_IN, paths: Paths = None) -> list[str]:
    """Refuse data, a network or a dispatch that cannot be trained. Returns the data's notes."""
    task = Task.of(cell, Path(), files, paths or {})
    task.make_forecaster(task.data)
    for name, stage in task.oracle.dispatch.items():
        _ = task.oracle.reference(name) if "dispatch" in cell.inputs else stage.problem
    return list(task.data.system.notes)


def prepare(cell: Cell, folder: Path, files: DispatchFiles = BUILT_IN, paths: Paths = None) -> None:
    """Pre-train the forecaster and find the days' true costs, unless `folder` has them."""
    with limited_threads(cell.cores):
        _prepared(cell, folder, files, paths)


def train(
    cell: Cell,
    folder: Path,
    files: DispatchFiles = BUILT_IN,
    memory_bytes: float | None = None,
    paths: Paths = None,
    round: int = 0,
) -> Row:
    """Fine-tune in this process, from the last finished epoch. A method's failure is a row.

    `memory_bytes` is what the run may use. By default that is all that is free. A cell with
    `replay_days` is replayed instead, on the days that `round` draws.
    """
    method = methods.find(cell.method)
    row: Row = {**asdict(cell), **method.look(cell), "epochs": [], "test_loss": None, "notes": []}
    if reason := method.skip_reason(cell) or _cannot_train(cell):
        return row | {"status": "skipped", "reason": reason}
    with limited_threads(cell.cores):
        task = _prepared(cell, folder, files, paths)
        work = Replay(task, round) if cell.replay_days else Tuning(task)
        try:
            with noted_warnings(work.notes):
                row |= work.run(task.part_size(memory_bytes))
        except (KeyboardInterrupt, SystemExit, MemoryError, OSError):
            raise  # The checkpoint stays, for the next attempt.
        except NotFiniteError as error:
            row |= {"status": "wrong", "reason": str(error)}
        except BaseException as error:  # a panic in a Rust solver is not an Exception
            row |= failure(error)
        row |= work.finish()
    system = task.data.system
    notes = list(dict.fromkeys([*system.notes, *work.notes]))
    return row | {"notes": notes, "synthetic": system.synthetic}


def _prepared(cell: Cell, folder: Path, files: DispatchFiles, paths: Paths) -> Task:
    task = Task.of(cell, folder, files, paths or {})
    task.prepare()
    if cell.replay_days:
        recorded_forecasts(task)
    return task


def _cannot_train(cell: Cell) -> str | None:
    if cell.backward is None:
        return "training needs a backward pass"
    if cell.setting == "closed-loop" and cell.backward == "value":
        return "the closed loop needs the gradient of ED's plan, which the value layer lacks"
    return None
