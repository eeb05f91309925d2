"""What runs on a Dask worker. It shares no file with the sweep: everything travels as bytes."""

from __future__ import annotations

import shutil
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from distributed import get_worker

from bench.running import Job, Limits, Outcome, Runner
from bench.running.interleaving import run_interleaved
from reports.store import write_atomically

# The parts of a results folder that one cell leaves for another.
_SHARED = ("references", "training")
# A sweep that was killed cannot call `finish`, so its fork server ends after this long unused.
_IDLE_S = 30.0

Stamps = dict[str, tuple[int, int]]
# From a path within the folder to its new content, or to None if the file has gone.
Changes = dict[str, bytes | None]


@dataclass(frozen=True)
class RoundTask:
    """One round for a worker, with the files that the worker does not have yet."""

    sweep: str
    jobs: list[Job]
    limits: Limits
    slot: int
    # Each input's label, with its file and the neighbours that it imports.
    inputs: Mapping[str, dict[str, bytes]]
    files: Changes


@dataclass
class _Session:
    home: Path
    runner: Runner
    paths: dict[str, Path] = field(default_factory=dict)
    idle: threading.Timer | None = None


_one_at_a_time = threading.Lock()
_sessions: dict[str, _Session] = {}


def _stamps(folder: Path) -> Stamps:
    files = (path for part in _SHARED for path in (folder / part).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): (path.stat().st_mtime_ns, path.stat().st_size)
        for path in files
        if ".tmp" not in path.name
    }


def changes_since(folder: Path, before: Stamps, beginning: tuple[str, ...] = ("",)) -> Changes:
    now = _stamps(folder)
    changed = [n for n in now if now[n] != before.get(n) and n.startswith(beginning)]
    gone = before.keys() - now.keys()
    return dict.fromkeys(gone) | {name: (folder / name).read_bytes() for name in changed}


def apply(folder: Path, changes: Changes) -> None:
    for name, content in changes.items():
        path = folder / name
        if content is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content)


def run(task: RoundTask) -> tuple[list[tuple[int, Outcome]], Changes]:
    """A Dask task. It waits its turn however many threads the worker has."""
    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    with _one_at_a_time:
        if task.sweep not in _sessions:
            home = Path(worker.local_directory).absolute() / task.sweep
            _sessions[task.sweep] = _Session(home, Runner(task.limits, task.slot))
        session = _sessions[task.sweep]
        if session.idle:
            session.idle.cancel()
        # Dask cannot interrupt a running task, but marks it once nobody wants its result.
        session.runner.cancelled = lambda: state.state == "cancelled"
        try:
            return _measure(session, task)
        finally:
            session.idle = threading.Timer(_IDLE_S, _stop_server, [session])
            session.idle.daemon = True
            session.idle.start()


def finish(sweep: str) -> None:
    """Remove the sweep's processes and files. This must not block the worker's event loop."""

    def clear() -> None:
        with _one_at_a_time:
            if session := _sessions.pop(sweep, None):
                session.runner.close()
                shutil.rmtree(session.home, ignore_errors=True)

    threading.Thread(target=clear, daemon=True).start()


def _measure(session: _Session, task: RoundTask) -> tuple[list[tuple[int, Outcome]], Changes]:
    for label, files in task.inputs.items():
        place = session.home / "inputs" / label
        apply(place, {**files})
        session.paths[label] = place / next(iter(files))
    folder = session.home / "results"
    folder.mkdir(parents=True, exist_ok=True)
    apply(folder, task.files)
    before = _stamps(folder)
    jobs = [replace(job, folder=folder, paths=session.paths) for job in task.jobs]
    outcomes = list(run_interleaved([session.runner] * len(jobs), jobs))
    return outcomes, changes_since(folder, before)


def _stop_server(session: _Session) -> None:
    with _one_at_a_time:
        session.runner.close()
