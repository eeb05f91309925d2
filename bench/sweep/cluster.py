"""Spreads a sweep over a Dask cluster: a problem's cells go to one worker, a round at a time.

The run waits while there is no worker, and takes on workers as they join. Workers on one host get
different cores while there are enough, but still share its memory and caches. One with too few
cores, or with other software than the rest, is refused.

When a worker dies, its problem goes to one on the same host, or else to one with an identical
environment. If there is neither, it is measured again in full. A round that has outlived three
workers gives failed rows.
"""

from __future__ import annotations

import contextlib
import logging
import time
import uuid
import warnings
from collections import Counter
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path

from bench import environment as environments
from bench.cells import reference_key
from bench.environment import Environment
from bench.sources import neighbours
from bench.sweep.display import Bar
from bench.sweep.job import Job, Limits, Outcome
from bench.sweep.ledger import Ledger
from generators import InputError
from generators.user_imports import project_folders
from reports.cell import Cell

try:
    from distributed import Client, Future, wait

    from bench.sweep import remote
except ImportError as error:
    raise InputError(
        "--scheduler needs Dask. Install this project with its 'dask' extra."
    ) from error

_CONNECT_S = 10
_FETCH_S = 120
_POLL_S = 0.5
# After this many, the round is taken to be the cause, and spares the other workers.
_MAX_LOSSES = 3


@dataclass
class _Worker:
    address: str
    host: str
    slot: int
    environment: Environment
    group: list[Cell] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    running: Future | None = None
    has_inputs: set[str] = field(default_factory=set)
    has_files: remote.Stamps = field(default_factory=dict)


def connect(address: str) -> Client:
    # Dask logs a traceback for each broken connection. The sweep says what matters in a line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


def run_on_cluster(client: Client, ledger: Ledger, limits: Limits, bar: Bar) -> None:
    spread = _Spread(client, ledger, limits, bar)
    try:
        spread.run()
    finally:
        spread.stop()


class _Spread:
    def __init__(self, client: Client, ledger: Ledger, limits: Limits, bar: Bar) -> None:
        self.client, self.ledger, self.limits, self.bar = client, ledger, limits, bar
        self.name = f"diffapqp-{uuid.uuid4().hex}"
        self.here = environments.describe()
        self.waiting = ledger.groups()
        # By Dask's id, because a restarted worker may come back at the same address.
        self.workers: dict[str, _Worker] = {}
        self.refused: set[str] = set()
        self.losses: Counter[Cell] = Counter()
        self.hosts: dict[Cell, str] = {}
        self.software: Environment | None = None

    def run(self) -> None:
        if self.waiting:
            self._take_roll()
        self.ledger.begin(self.bar.say)
        alone = False
        while self.ledger.pending:
            if not self.workers and not alone:
                self.bar.say("The cluster has no worker. Waiting for one; Ctrl-C stops.")
            alone = not self.workers
            for worker in self.workers.values():
                self._start_next(worker)
            if running := [w.running for w in self.workers.values() if w.running is not None]:
                with contextlib.suppress(TimeoutError, CancelledError):
                    wait(running, timeout=_POLL_S, return_when="FIRST_COMPLETED")
            else:
                time.sleep(_POLL_S)
            for identity in list(self.workers):
                self._collect(identity)
            self._take_roll()

    def stop(self) -> None:
        with contextlib.suppress(Exception):
            self.client.cancel([w.running for w in self.workers.values() if w.running is not None])
            addresses = [worker.address for worker in self.workers.values()]
            if addresses:
                self.client.run(remote.finish, self.name, workers=addresses, on_error="ignore")

    def _take_roll(self) -> None:
        if self.client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")
        listed = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        present = {f"{address} {info['id']}": address for address, info in listed.items()}
        for identity in self.workers.keys() - present.keys():
            self._lose(identity)
        refusals = []
        for identity in sorted(present.keys() - self.workers.keys() - self.refused):
            try:
                self._enrol(identity, present[identity], listed[present[identity]]["host"])
            except InputError as error:
                self.refused.add(identity)
                refusals.append(f"Cannot use the worker at {present[identity]}: {error}")
        if refusals and self.software is None:
            raise InputError(refusals[0])
        for refusal in refusals:
            self.bar.say(refusal)

    def _enrol(self, identity: str, address: str, host: str) -> None:
        try:
            environment = self.client.run(environments.describe, workers=[address])[address]
        except OSError:
            return  # It is dying, and the next roll will not list it.
        except Exception as error:
            raise InputError(f"it cannot load diffapqp-bench ({error}).") from error
        changes = environments.differences(self.here, environment, ["code"])
        if self.software and not changes:
            changes = environments.differences(self.software, environment, environments.SOFTWARE)
        if changes:
            raise InputError(f"its software is unlike this sweep's: {'; '.join(changes)}.")
        self.ledger.admit(environment, software_only=True)
        if environment["cores"] < max(cell.cores for cell in self.ledger.cells):
            raise InputError(f"it has only {environment['cores']} cores. Lower --cores.")
        self.software = environment
        taken = {worker.slot for worker in self.workers.values() if worker.host == host}
        slot = min(set(range(len(taken) + 1)) - taken)
        self.workers[identity] = _Worker(address, host, slot, environment)

    def _start_next(self, worker: _Worker) -> None:
        if worker.running is not None:
            return
        key = environments.key(worker.environment)
        while not (jobs := self.ledger.next_round(worker.group)):
            worker.group = next((g for g in self.waiting if self._may_take(worker, g)), [])
            if not worker.group:
                return
            self.waiting.remove(worker.group)
            self.ledger.claim(worker.group, key)
            self.hosts[worker.group[0]] = worker.host
        worker.jobs, folder = jobs, self.ledger.request.folder
        used = {
            k: job.paths[k] for job in jobs for k in job.paths.keys() & job.cell.inputs.values()
        }
        inputs = {label: _packed(used[label]) for label in used.keys() - worker.has_inputs}
        needed = ("training/", *(f"references/{reference_key(job.cell)}." for job in jobs))
        changes = remote.changes_since(folder, worker.has_files, needed)
        worker.has_inputs |= inputs.keys()
        self._note_files(worker, changes)
        sent = [(job.cell, job.round, job.repeats) for job in jobs]
        parcel = remote.Parcel(self.name, sent, self.limits, worker.slot, inputs, changes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            worker.running = self.client.submit(
                remote.measure, parcel, workers=[worker.address], pure=False
            )
        self.bar.started(*jobs)

    def _may_take(self, worker: _Worker, group: list[Cell]) -> bool:
        """A begun group waits for its own host, or else a like one, while the cluster has any."""
        keys = self.ledger.measured_in(group)
        like = [w for w in self.workers.values() if environments.key(w.environment) in keys]
        same_host = [w for w in like if w.host == self.hosts.get(group[0])]
        return worker in (same_host or like or [worker])

    def _collect(self, identity: str) -> None:
        worker = self.workers[identity]
        if worker.running is None or not worker.running.done():
            return
        try:
            outcomes, changes = worker.running.result(timeout=_FETCH_S)
        except Exception as error:
            # A cell's own failure is an outcome, so this one is the worker's: a full disk, say.
            self.refused.add(identity)
            self._lose(identity, f"failed ({type(error).__name__}: {error})")
            return
        remote.apply(self.ledger.request.folder, changes)
        self._note_files(worker, changes)
        worker.running = None
        self._record(worker, outcomes)

    def _note_files(self, worker: _Worker, changes: remote.Changes) -> None:
        """The worker and this folder now agree on these files."""
        now = remote.stamps(self.ledger.request.folder)
        known = worker.has_files.keys() - changes.keys()
        worker.has_files = {name: worker.has_files[name] for name in known}
        worker.has_files |= {name: now[name] for name in changes if name in now}

    def _lose(self, identity: str, fate: str = "has gone") -> None:
        worker = self.workers.pop(identity)
        self.bar.say(f"The worker at {worker.address} {fate}. Its cells will run elsewhere.")
        if worker.running is not None:
            worker.running.cancel()
            self.losses[worker.jobs[0].cell] += 1
            if self.losses[worker.jobs[0].cell] >= _MAX_LOSSES:
                lost = Outcome("failed", f"{_MAX_LOSSES} workers died running its round")
                self._record(worker, dict.fromkeys(range(len(worker.jobs)), lost))
        if self.ledger.pending.intersection(worker.group):
            self.waiting.insert(0, worker.group)

    def _record(self, worker: _Worker, outcomes: dict[int, Outcome]) -> None:
        for index, outcome in outcomes.items():
            self.ledger.record(worker.jobs[index].cell, outcome, worker.environment)
        self.bar.advance()


def _packed(path: Path) -> dict[str, bytes]:
    """A file and then the neighbours that it imports, by their places within its project."""
    folder, imported = path.resolve().parent, neighbours(path)
    home = min(project_folders(path) if imported else [folder], key=lambda each: len(each.parts))
    files = {str(folder.relative_to(home) / path.name): path.read_bytes()}
    files |= {str(other.relative_to(home)): other.read_bytes() for other in imported}
    # By these marks, the worker finds the same folders to import from.
    places = [each for each in (folder, *folder.parents) if each.is_relative_to(home)]
    marks = [each / "__init__.py" for each in places if (each / "__init__.py").exists()]
    for mark in [*marks, home / "pyproject.toml"] if imported else ():
        files.setdefault(str(mark.relative_to(home)), b"")
    return files
