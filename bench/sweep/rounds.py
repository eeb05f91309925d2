"""A round: one fresh process for each cell that will be compared, taking turns call by call.

A machine's speed drifts, and the same work differs from one process to the next. Taking turns
cancels the first, and several rounds measure the second.

A process is stopped until its turn, so that its idle threads disturb no other. At most 48 wait at
once, and no more join once they hold 30% of the free memory; the rest follow in the same round. A
cell that runs out of memory in company is tried again alone.
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bench.machine import free_memory
from bench.sweep.job import LOST, Job, Outcome
from bench.sweep.runner import Runner

__all__ = ["Seat", "order", "play", "share"]

# A job with the runner that is to measure it. Two runners can have different code or Pythons.
Seat = tuple[Runner, Job]

# No further process joins those that are waiting for their turn once they have left less than
# this share of the memory that was free.
_LEAST_FREE = 0.7
_MOST_WAITING = 48


def share(repeats: int, rounds: int, number: int) -> int:
    """How many of a cell's repeats fall to one of its rounds."""
    return max(1, repeats // rounds + (number < repeats % rounds))


def order(count: int, number: int, seed: int) -> list[int]:
    """A shuffle, which the next round reverses: going first is worth a few percent."""
    places = list(range(count))
    random.Random(f"{seed} {number // 2}").shuffle(places)
    return places[::-1] if number % 2 else places


def play(seats: Sequence[Seat]) -> Iterator[tuple[int, Outcome]]:
    """Measure one round, whose number the jobs carry. Yields each seat's index and outcome."""
    ready = set()
    for index, (runner, job) in enumerate(seats):
        if obstacle := runner.obstacle(job):
            yield index, obstacle
        else:
            ready.add(index)
    first = seats[0][1]
    queue = [index for index in order(len(seats), first.round, first.cell.seed) if index in ready]
    again = []
    while queue:
        for index, outcome, had_company in _heat(seats, queue):
            starved = outcome.status == "out_of_memory" and not seats[index][0].limits.memory_gib
            # The others may be the cause, so the cell gets a second chance on its own.
            if had_company and (starved or outcome.status == LOST):
                again.append(index)
            elif outcome.status == LOST:
                yield index, replace(outcome, status="failed")
            else:
                yield index, outcome
    for index in again:
        runner, job = seats[index]
        yield index, runner.measure(job)


def _heat(seats: Sequence[Seat], queue: list[int]) -> Iterator[tuple[int, Outcome, bool]]:
    """Start as many of the queue as memory holds, and let them take turns until all have ended."""
    least_free = _LEAST_FREE * free_memory()
    waiting: dict[int, Iterator[Outcome | None]] = {}
    while queue and (not waiting or (len(waiting) < _MOST_WAITING and free_memory() > least_free)):
        index = queue.pop(0)
        turns = seats[index][0].turns(seats[index][1])
        if outcome := next(turns):
            yield index, outcome, bool(waiting)
        else:
            waiting[index] = turns
    while waiting:
        for index, turns in list(waiting.items()):
            if outcome := next(turns):
                del waiting[index]
                yield index, outcome, len(seats) > 1
