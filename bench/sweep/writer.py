"""Stores a sweep's results so that a crash loses nothing that was measured.

A cell's rounds wait in DIR/rounds/ until the last, so that results.jsonl has finished cells only.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from bench import environment as environments
from bench.environment import Environment
from bench.plan import Plan
from bench.sweep.joining import join_plan
from bench.tasks import task_of
from generators import InputError
from reports import store
from reports.cell import Cell
from reports.privacy import cut_at_path
from reports.result import Result

_LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases this lock however its holder dies, so none is ever stale."""
    _refuse_others_files(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is already writing to {folder}. Wait for it, or choose another --out."
        ) from None
    with held:
        yield


def _refuse_others_files(folder: Path) -> None:
    """A sweep writes its plan first. Without one or a row of ours, no file here is ours."""
    stored = store.read(folder) if store.exists(folder) else store.Results()
    if any(stored.experiments.values()):
        return
    for path in (folder / name for name in (store.PLAN, store.ROWS, store.ENVIRONMENTS, _LOCK)):
        if path.exists() and path.stat().st_size:
            raise InputError(f"diffapqp-bench did not write {path}. Choose another --out.")


class ResultsWriter:
    """Writes nothing until `begin`, so that a refusal leaves the folder as it was.

    Raises InputError if the plan clashes with what the folder has measured.
    """

    def __init__(self, folder: Path, plan: Plan, command: str) -> None:
        self.folder, self._user_commit = folder, environments.user_commit()
        old = store.read(folder) if store.exists(folder) else store.Results()
        self._stored = join_plan(old, plan, command, folder)
        self.results, self.environments = self._stored.by_cell, self._stored.environments

    def begin(self) -> None:
        store.write_plan(self.folder, self._stored)

    def rounds_so_far(self, cell: Cell) -> Result | None:
        """Those of an unfinished cell, or else those of its row."""
        # Rounds whose file is damaged are measured again.
        with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
            result = Result.from_row(json.loads(self._rounds_file(cell).read_bytes()))
            return result if result.cell == cell else None
        finished = self.results.get(cell)
        return finished if finished and finished.turns else None

    def save_round(self, result: Result, output: str, environment: Environment) -> None:
        if (key := environments.key(environment)) not in self.environments:
            self.environments[key] = environment
            store.write_environments(self.folder, self.environments)
        if result.status not in ("ok", "skipped"):
            reason = result.reason or ""
            # The row keeps a reason only as far as its first path.
            if text := output + (reason if cut_at_path(reason) != reason else ""):
                _write(self.folder / "logs" / f"{result.cell.key}.log", text.encode())
        if result.measured:
            _write(self._rounds_file(result.cell), store.encode(result))

    def finish(self, result: Result) -> None:
        """Write a cell's row. If it is a baseline, earlier rows gain their cosines with it."""
        task = task_of(result.cell)
        if task.is_baseline and not result.ok:
            task.discard_gradient(self.folder)
        elif task.is_baseline:
            for cell, old in list(self.results.items()):
                is_like = cell != result.cell and task_of(cell).gradient_key == task.gradient_key
                if is_like and (new := task_of(cell).with_baselines(old, self.folder)) != old:
                    self._append(new)
        # A folder's environment is stored once, and the user may have committed since.
        result = result.replace(user_commit=self._user_commit)
        self._append(task.with_baselines(result, self.folder))
        self._rounds_file(result.cell).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._rounds_file(result.cell).parent.rmdir()

    def _append(self, result: Result) -> None:
        store.append(self.folder, result)
        self.results[result.cell] = result

    def _rounds_file(self, cell: Cell) -> Path:
        return self.folder / "rounds" / f"{cell.key}.json"


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    store.write_atomically(path, content)
