"""Spreads a sweep over a Dask cluster: a problem's cells go to one worker, one at a time."""

from __future__ import annotations

import contextlib
import logging
import time
import uuid
import warnings
from collections import Counter
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from bench import environment as environments
from bench.environment import Environment
from bench.sweep.display import Bar
from bench.sweep.job import Limits, Outcome
from bench.sweep.ledger import Ledger
from generators import InputError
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
# After this many, the cell is taken to be the cause, and spares the other workers.
_MAX_LOSSES = 3


@dataclass
class _Worker:
    address: str
    host: str
    slot: int
    environment: Environment
    group: list[Cell] = field(default_factory=list)
    queue: list[Cell] = field(default_factory=list)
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
        if not worker.queue:
            group = next((group for group in self.waiting if self._may_take(worker, group)), None)
            if group is None:
                return
            self.waiting.remove(group)
            worker.group, worker.queue = group, self.ledger.claim(group, key)
            self.hosts[group[0]] = worker.host
        cell, request = worker.queue[0], self.ledger.request
        labels = (request.paths.keys() & cell.inputs.values()) - worker.has_inputs
        inputs = {k: (request.paths[k].name, request.paths[k].read_bytes()) for k in labels}
        changes = remote.changes_since(request.folder, worker.has_files)
        worker.has_inputs |= labels
        worker.has_files = remote.stamps(request.folder)
        parcel = remote.Parcel(self.name, cell, self.limits, worker.slot, inputs, changes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            worker.running = self.client.submit(
                remote.measure, parcel, workers=[worker.address], pure=False
            )
        self.bar.started(cell)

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
            outcome, changes = worker.running.result(timeout=_FETCH_S)
        except Exception as error:
            # A cell's own failure is an outcome, so this one is the worker's: a full disk, say.
            self.refused.add(identity)
            self._lose(identity, f"failed ({type(error).__name__}: {error})")
            return
        folder = self.ledger.request.folder
        remote.apply(folder, changes)
        now = remote.stamps(folder)
        worker.has_files |= {name: now[name] for name in changes if name in now}
        worker.running = None
        self._record(worker, outcome)

    def _lose(self, identity: str, fate: str = "has gone") -> None:
        worker = self.workers.pop(identity)
        self.bar.say(f"The worker at {worker.address} {fate}. Its cells will run elsewhere.")
        if worker.running is not None:
            worker.running.cancel()
            self.losses[worker.queue[0]] += 1
            if self.losses[worker.queue[0]] >= _MAX_LOSSES:
                self._record(worker, Outcome("failed", f"{_MAX_LOSSES} workers died running it"))
        if worker.queue:
            self.waiting.insert(0, worker.group)

    def _record(self, worker: _Worker, outcome: Outcome) -> None:
        cell = worker.queue.pop(0)
        self.bar.finished(cell, self.ledger.record(cell, outcome, worker.environment))
