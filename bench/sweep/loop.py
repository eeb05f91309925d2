"""A sweep from start to finish."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

from bench import environment as environments
from bench.cells import problem_inputs
from bench.environment import Environment
from bench.running import Round
from bench.running.job import BAD_INPUT
from bench.sweep.progress import Progress
from bench.sweep.schedule import Schedule
from bench.tasks import LARGE_BATCH, task_of
from generators import InputError, fetch
from reports.cell import Cell


def sweep(schedule: Schedule, scheduler: str | None = None) -> None:
    """Measure the pending cells, here or on the Dask cluster at `scheduler`, and store them."""
    # Here, because a worker's progress bar would not be seen.
    for name in {cell.inputs["data"] for cell in schedule.pending if "data" in cell.inputs}:
        fetch(name)
    progress = Progress(schedule)

    def finish(cells: Iterable[Cell]) -> None:
        for result in schedule.pop_finished(cells):
            schedule.writer.finish(result)
            progress.finished(result)

    if scheduler is None:
        source = _rounds_here(schedule, progress)
    else:
        from bench.sweep.cluster import rounds_on_cluster

        source = rounds_on_cluster(scheduler, schedule, progress)
    with progress.bar, contextlib.closing(schedule.runner), source as rounds:
        _check_inputs(schedule, progress, here=scheduler is None)
        if done := len(schedule.plan.cells) - len(schedule.pending):
            progress.say(f"Resuming: {done} of {len(schedule.plan.cells)} cells are already done.")
        schedule.writer.begin()
        finish(schedule.pending)
        for round, environment in rounds:
            for series in round.measure():
                result = schedule.record(series, environment)
                # The others' rows wait for the end of the round, to have their baselines' cosines.
                if not result.measured:
                    finish([result.cell])
                progress.advance()
            finish(job.cell for job in round.jobs)


@contextlib.contextmanager
def _rounds_here(
    schedule: Schedule, progress: Progress
) -> Iterator[Iterator[tuple[Round, Environment]]]:
    environment = environments.describe()
    schedule.admit(environment)
    for group in (groups := schedule.groups()):
        schedule.assign(group, environments.key(environment))
    yield ((progress.starting(r), environment) for group in groups for r in schedule.rounds(group))


def _check_inputs(schedule: Schedule, progress: Progress, *, here: bool) -> None:
    """Build each kind of problem once, so that a mistake is found now and not hours later."""
    runner, kinds, notes = schedule.runner, set(), dict[str, None]()
    for cell, series in schedule.pending.items():
        inputs = problem_inputs(cell).values()
        kind = cell.size or cell.problem, cell.hours, cell.days, cell.batch, *inputs
        if kind in kinds or cell.problem in schedule.plan.test_set or task_of(cell).skip_reason():
            continue
        kinds.add(kind)
        progress.describe(f"checking {cell.problem}")
        # Only its reference shows that a user's model is an APQP, and that is needed anyway.
        # A large batch must first be shown to fit.
        is_model = "problem" in cell.inputs and ".py:" in cell.problem
        check = runner.prepare if here and is_model and cell.batch <= LARGE_BATCH else runner.check
        outcome = check(series.job)
        # Any other failure will happen again in the cell, and become its row.
        if outcome.status == BAD_INPUT:
            raise InputError(outcome.reason)
        if any(label in schedule.plan.paths for label in inputs):
            notes |= dict.fromkeys(outcome.figures.get("notes", ()))
    for note in notes:
        progress.say(f"Note: {note}")
    if not here:
        runner.close()
