"""The ways in which the gate and the targets measure a cell. All of them call `measure`."""

from __future__ import annotations

import hashlib
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from bench.gate.bare import Bare
from bench.gate.budgets import Figures, NotMade
from bench.measuring import measure
from bench.measuring.run import build_instance
from bench.resources import descendant_cpu_seconds
from bench.solvers import solver_args
from bench.sweep.duel import Duel
from bench.sweep.job import Job, Limits
from bench.sweep.rounds import Seat
from bench.sweep.runner import Runner
from reports.cell import Cell, Row

__all__ = ["Rig", "UnmeasuredError", "duel", "make_cell", "run_benchmarks"]

# Two cores count as idle while two threads that only compute keep at least this many busy.
IDLE_CORES = 1.85
_BLOCK = bytes(2**20)


class UnmeasuredError(RuntimeError):
    """A cell was skipped, failed or gave a wrong answer, so its figures mean nothing."""


def make_cell(problem: str, solver: str, mode: str | None, **fields: Any) -> Cell:
    return Cell(
        problem, solver=solver, solver_args=solver_args(solver, problem), mode=mode, **fields
    )


def duel(seats: Sequence[Seat], rounds: int) -> Duel:
    """Seats that have taken turns, each with an accepted answer."""
    played = Duel(seats).play(rounds)
    for row in played.rows:
        _accepted(row)
    return played


@dataclass(frozen=True)
class Rig:
    folder: Path
    runner: Runner

    def row(self, cell: Cell) -> Row:
        """Measure in a clean process, as a sweep does."""
        return duel([(self.runner, Job(cell, self.folder, {}))], 1).rows[0]

    def ratio(self, top: Cell, bottom: Cell, metric: str = "total") -> float:
        """Over as many rounds as the first cell has repeats."""
        seats = [(self.runner, Job(cell, self.folder, {}, repeats=1)) for cell in (top, bottom)]
        estimate = duel(seats, top.repeats).ratio(metric=metric)
        print(f"  {estimate.text('×')}", file=sys.stderr)
        return estimate.value

    def beside_bare(
        self, cell: Cell, source: str | None = None, *, bare_may_fail: bool = False
    ) -> tuple[Row, list[float]]:
        """The cell's row, and the bare solver's time on the same batch after each repeat."""
        bare, seconds = Bare(cell, build_instance(cell, source=source)), []

        def rounds(prime: Callable[[], None], timed: Callable[[], None], count: int) -> None:
            for _ in range(count):
                prime()
                timed()
                bare.prime()
                started = time.perf_counter()
                if not bare.solve() and not bare_may_fail:
                    raise UnmeasuredError("the bare solver did not solve the batch")
                seconds.append(time.perf_counter() - started)

        return _accepted(measure(cell, self.folder, source=source, rounds=rounds)), seconds

    def spread(self, cell: Cell) -> Figures:
        """How the cell's work is shared out, and whether the shares run at the same time."""
        idle, work = [], defaultdict[int, float](float)

        def rounds(prime: Callable[[], None], timed: Callable[[], None], count: int) -> None:
            for _ in range(count):
                prime()
                was_idle, before = _two_cores_are_idle(), _cpu_by_worker()
                timed()
                for worker, seconds in _cpu_by_worker().items():
                    work[worker] += seconds - before.get(worker, 0.0)
                idle.append(was_idle and _two_cores_are_idle())

        row = _accepted(measure(cell, self.folder, rounds=rounds))
        repeats = zip(row["cpu_s"], row["forward_s"], row["backward_s"], idle, strict=True)
        busy = [cpu / (forward + backward) for cpu, forward, backward, free in repeats if free]
        too_few = NotMade(f"two cores were idle in only {len(busy)} of {cell.repeats} rounds")
        return {
            "busiest_share": max(work.values()) / sum(work.values()),
            "cores_busy": max(busy) if len(busy) >= cell.repeats / 2 else too_few,
        }


def run_benchmarks(
    benchmarks: Mapping[str, Callable[[Rig], Figures]], timeout_s: float
) -> dict[str, Figures | str]:
    """Each benchmark's figures, or why it has none. `timeout_s` is for each clean process."""
    measured: dict[str, Figures | str] = {}
    with TemporaryDirectory() as folder, closing(Runner(Limits(timeout_s))) as runner:
        for name, benchmark in benchmarks.items():
            started = time.perf_counter()
            try:
                measured[name] = benchmark(Rig(Path(folder), runner))
            except UnmeasuredError as error:
                measured[name] = str(error)
            print(f"{name}: {time.perf_counter() - started:.1f} s", file=sys.stderr)
    return measured


def _accepted(row: Row) -> Row:
    if row["status"] != "ok":
        raise UnmeasuredError(f"{row['status']}: {row['reason']}")
    return row


def _cpu_by_worker() -> dict[int, float]:
    """CPU time so far of each of this process's threads, and under 0 that of its descendants."""
    threads = {each.id: each.user_time + each.system_time for each in psutil.Process().threads()}
    return threads | {0: descendant_cpu_seconds()}


def _two_cores_are_idle(seconds: float = 0.05) -> bool:
    def compute() -> None:
        while time.perf_counter() < started + seconds:
            hashlib.sha256(_BLOCK)  # releases the GIL

    cpu, started = time.process_time(), time.perf_counter()
    other = threading.Thread(target=compute)
    other.start()
    compute()
    other.join()
    return (time.process_time() - cpu) / (time.perf_counter() - started) >= IDLE_CORES
