"""Runs the processes of one round, which take turns call by call.

A process is stopped until its turn, so that its idle threads disturb no other. At most 48 wait at
once, and no more join once they hold 30% of the free memory; the rest follow as further waves. A
cell that runs out of memory beside others is tried again alone.
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence

from bench.machine import free_memory
from bench.running.job import SERVER_DIED, Job, Outcome
from bench.running.runner import Runner

_LEAST_FREE = 0.7
_MOST_WAITING = 48


def order(count: int, number: int, seed: int) -> list[int]:
    """A shuffle, which the next round reverses: going first is worth a few percent."""
    places = list(range(count))
    random.Random(f"{seed} {number // 2}").shuffle(places)
    return places[::-1] if number % 2 else places


def run_interleaved(
    runners: Sequence[Runner], jobs: Sequence[Job]
) -> Iterator[tuple[int, Outcome]]:
    """Measure each job on its runner. Yields each one's index and outcome as its process ends."""
    queue, again = order(len(jobs), jobs[0].round, jobs[0].cell.seed), []
    for index, (runner, job) in enumerate(zip(runners, jobs, strict=True)):
        if (prepared := runner.prepare(job)).status != "ok":
            queue.remove(index)
            yield index, prepared
    while queue:
        for index, outcome, had_company in _wave(runners, jobs, queue):
            starved = outcome.status == "out_of_memory" and not runners[index].limits.memory_gib
            if had_company and (starved or outcome == SERVER_DIED):
                again.append(index)
            else:
                yield index, outcome
    for index in again:
        yield index, runners[index].run(jobs[index])


def _wave(
    runners: Sequence[Runner], jobs: Sequence[Job], queue: list[int]
) -> Iterator[tuple[int, Outcome, bool]]:
    """Start as many of the queue as memory holds, and let them take turns until all have ended."""
    least_free = _LEAST_FREE * free_memory()
    waiting: dict[int, Iterator[Outcome | None]] = {}
    while queue and (not waiting or (len(waiting) < _MOST_WAITING and free_memory() > least_free)):
        index = queue.pop(0)
        turns = runners[index].turns(jobs[index])
        if outcome := next(turns):
            yield index, outcome, bool(waiting)
        else:
            waiting[index] = turns
    while waiting:
        for index, turns in list(waiting.items()):
            if outcome := next(turns):
                del waiting[index]
                yield index, outcome, len(jobs) > 1
