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
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from bench import environment as environments
from bench.cells import reference_key
from bench.environment import Environment
from bench.running import Outcome, Round
from bench.sources import bundle
from bench.sweep.progress import Progress
from bench.sweep.schedule import Schedule
from bench.tasks import task_of
from generators import InputError
from reports.cell import Cell

try:
    from distributed import Client, Future, wait

    from bench.sweep import dask_worker
except ImportError as error:
    raise InputError(
        "--scheduler needs Dask. Install this project with its 'dask' extra."
    ) from error

_CONNECT_S = 10
_FETCH_S = 120
_POLL_S = 0.5
# After this many, the round is taken to be the cause, and spares the other workers.
_MAX_LOSSES = 3

Rounds = Iterator[tuple[Round, Environment]]


@dataclass
class _Worker:
    address: str
    host: str
    slot: int
    environment: Environment
    group: list[Cell] = field(default_factory=list)
    running: tuple[Round, Future] | None = None


@contextlib.contextmanager
def rounds_on_cluster(address: str, schedule: Schedule, progress: Progress) -> Iterator[Rounds]:
    """Connect, and give the schedule's rounds as the workers finish them."""
    # Dask logs a traceback for each broken connection. The sweep says what matters in a line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client, contextlib.closing(_Cluster(client, schedule, progress)) as cluster:
        yield cluster.rounds()


class _Cluster:
    def __init__(self, client: Client, schedule: Schedule, progress: Progress) -> None:
        self.client, self.schedule, self.progress = client, schedule, progress
        self.name, self.folder = f"diffapqp-{uuid.uuid4().hex}", schedule.writer.folder
        self.here, self.waiting = environments.describe(), schedule.groups()
        # By Dask's id, because a restarted worker may come back at the same address.
        self.workers: dict[str, _Worker] = {}
        self.refused: set[str] = set()
        self.losses: Counter[Cell] = Counter()
        self.hosts: dict[Cell, str] = {}
        self.software: Environment | None = None
        if self.waiting:
            self._admit_new(self._listed_workers())

    def rounds(self) -> Rounds:
        alone = False
        while self.schedule.pending:
            if not self.workers and not alone:
                self.progress.say("The cluster has no worker. Waiting for one; Ctrl-C stops.")
            alone = not self.workers
            for worker in self.workers.values():
                worker.running = worker.running or self._start_next(worker)
            if running := [w.running[1] for w in self.workers.values() if w.running]:
                with contextlib.suppress(TimeoutError, CancelledError):
                    wait(running, timeout=_POLL_S, return_when="FIRST_COMPLETED")
            else:
                time.sleep(_POLL_S)
            for identity in list(self.workers):
                yield from self._collect(identity)
            listed = self._listed_workers()
            for identity in self.workers.keys() - listed.keys():
                yield from self._lose(identity, "has gone")
            self._admit_new(listed)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self.client.cancel([w.running[1] for w in self.workers.values() if w.running])
            if addresses := [worker.address for worker in self.workers.values()]:
                self.client.run(dask_worker.finish, self.name, workers=addresses, on_error="ignore")

    def _listed_workers(self) -> dict[str, tuple[str, str]]:
        """The address and host of each worker that the scheduler has now."""
        if self.client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")
        listed = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        return {f"{at} {info['id']}": (at, info["host"]) for at, info in listed.items()}

    def _admit_new(self, listed: dict[str, tuple[str, str]]) -> None:
        refusals = []
        for identity in sorted(listed.keys() - self.workers.keys() - self.refused):
            try:
                self._admit(identity, *listed[identity])
            except InputError as error:
                self.refused.add(identity)
                refusals.append(f"Cannot use the worker at {listed[identity][0]}: {error}")
        if refusals and self.software is None:
            raise InputError(refusals[0])
        for refusal in refusals:
            self.progress.say(refusal)

    def _admit(self, identity: str, address: str, host: str) -> None:
        try:
            environment = self.client.run(environments.describe, workers=[address])[address]
        except OSError:
            return  # It is dying, and will not be listed again.
        except Exception as error:
            raise InputError(f"it cannot load diffapqp-bench ({error}).") from error
        changes = environments.differences(self.here, environment, ["code"])
        if self.software and not changes:
            changes = environments.differences(self.software, environment, environments.SOFTWARE)
        if changes:
            raise InputError(f"its software is unlike this sweep's: {'; '.join(changes)}.")
        self.schedule.admit(environment, environments.SOFTWARE)
        if environment["cores"] < max(cell.cores for cell in self.schedule.plan.cells):
            raise InputError(f"it has only {environment['cores']} cores. Lower --cores.")
        self.software = environment
        taken = {worker.slot for worker in self.workers.values() if worker.host == host}
        slot = min(set(range(len(taken) + 1)) - taken)
        self.workers[identity] = _Worker(address, host, slot, environment)

    def _start_next(self, worker: _Worker) -> tuple[Round, Future] | None:
        is_new_group = False
        while not (round := next(self.schedule.rounds(worker.group), None)):
            worker.group = next((g for g in self.waiting if self._may_take(worker, g)), [])
            if not worker.group:
                return None
            self.waiting.remove(worker.group)
            self.schedule.assign(worker.group, environments.key(worker.environment))
            self.hosts[worker.group[0]], is_new_group = worker.host, True
        # The worker keeps a group's files, so they go with its first round only.
        plan, cells = self.schedule.plan, worker.group if is_new_group else []
        used = plan.paths.keys() & {label for cell in cells for label in cell.inputs.values()}
        inputs = {label: bundle(plan.paths[label]) for label in used}
        needed = [f"references/{reference_key(cell)}." for cell in cells]
        needed += ["training/" for cell in cells if task_of(cell).name != "timing"]
        files = dask_worker.changes_since(self.folder, {}, tuple(needed))
        task = dask_worker.RoundTask(self.name, round.jobs, plan.limits, worker.slot, inputs, files)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self.client.submit(dask_worker.run, task, workers=[worker.address], pure=False)
        return self.progress.starting(round), future

    def _may_take(self, worker: _Worker, group: list[Cell]) -> bool:
        """A begun group waits for its own host, or else a like one, while the cluster has any."""
        keys = self.schedule.measured_in(group)
        like = [w for w in self.workers.values() if environments.key(w.environment) in keys]
        same_host = [w for w in like if w.host == self.hosts.get(group[0])]
        return worker in (same_host or like or [worker])

    def _collect(self, identity: str) -> Rounds:
        worker = self.workers[identity]
        if not (worker.running and worker.running[1].done()):
            return
        round, future = worker.running
        try:
            round.outcomes, changes = future.result(timeout=_FETCH_S)
        except Exception as error:
            # A cell's own failure is an outcome, so this one is the worker's: a full disk, say.
            self.refused.add(identity)
            yield from self._lose(identity, f"failed ({type(error).__name__}: {error})")
            return
        dask_worker.apply(self.folder, changes)
        worker.running = None
        yield round, worker.environment

    def _lose(self, identity: str, fate: str) -> Rounds:
        worker = self.workers.pop(identity)
        self.progress.say(f"The worker at {worker.address} {fate}. Its cells will run elsewhere.")
        if worker.running:
            round, future = worker.running
            future.cancel()
            self.losses[round.jobs[0].cell] += 1
            if self.losses[round.jobs[0].cell] >= _MAX_LOSSES:
                lost = Outcome("failed", f"{_MAX_LOSSES} workers died running its round")
                round.outcomes = [(index, lost) for index in range(len(round.jobs))]
                yield round, worker.environment
        if self.schedule.pending.keys() & worker.group:
            self.waiting.insert(0, worker.group)
