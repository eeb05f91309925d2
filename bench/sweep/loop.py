"""A sweep from start to finish."""

from __future__ import annotations

import contextlib
import math
from collections import Counter

from bench import environment as environments
from bench.cells import problem_inputs
from bench.methods import skip_reason
from bench.sweep import display
from bench.sweep.estimate import estimate
from bench.sweep.job import BAD_INPUT, LARGE_BATCH, Limits
from bench.sweep.ledger import Ledger, locked
from bench.sweep.plan import Request
from bench.sweep.rounds import play
from bench.sweep.runner import Runner
from generators import InputError


def sweep(request: Request, limits: Limits, scheduler: str | None = None) -> Counter[str | None]:
    """Run the cells that the folder still lacks. Returns the count of each status."""
    with locked(request.folder), contextlib.closing(Runner(limits)) as runner:
        ledger = Ledger(request, limits)
        bar = display.Bar(ledger)
        with bar.progress:
            if scheduler is None:
                _run_here(ledger, runner, bar)
            else:
                from bench.sweep.cluster import connect, run_on_cluster

                with connect(scheduler) as client:
                    _check_inputs(ledger, runner, bar, here=False)
                    runner.close()
                    run_on_cluster(client, ledger, limits, bar)
    return Counter(map(ledger.status, ledger.cells))


def dry_run(request: Request, limits: Limits | None = None) -> None:
    """List the cells and what has become of each. Nothing is run or written."""
    ledger = Ledger(request)
    states = {cell: ledger.status(cell) for cell in ledger.cells if cell not in ledger.pending}
    states |= {cell: "to skip" if skip_reason(cell) else "to run" for cell in ledger.pending}
    for name, cells in request.experiments.items():
        print(f"{name}: {len(cells)} cells")
        for cell in cells:
            sizes = {"size": cell.size, "hours": cell.hours, "days": cell.days, **cell.inputs}
            shown = " ".join(f"{k}={v}" for k, v in (sizes | {"batch": cell.batch}).items() if v)
            print(f"  {states[cell]:<13} {display.label(cell)}  {display.plain(shown)}")
    if due := [cell for cell, state in states.items() if state == "to run"]:
        print(estimate(ledger, due, limits.seconds if limits else math.inf))
    counts = Counter(states.values())
    run, skip = counts["to run"], counts["to skip"]
    print(
        f"{len(states)} distinct cells: {len(states) - run - skip} done, {run} to run, "
        f"{skip} to skip."
    )


def _run_here(ledger: Ledger, runner: Runner, bar: display.Bar) -> None:
    environment = environments.describe()
    ledger.admit(environment)
    key = environments.key(environment)
    groups = ledger.groups()
    for group in groups:
        ledger.claim(group, key)
    _check_inputs(ledger, runner, bar, here=True)
    ledger.begin(bar.say)
    for group in groups:
        while jobs := ledger.next_round(group):
            bar.started(*jobs)
            for index, outcome in play([(runner, job) for job in jobs]):
                ledger.record(jobs[index].cell, outcome, environment)
                bar.advance()


def _check_inputs(ledger: Ledger, runner: Runner, bar: display.Bar, *, here: bool) -> None:
    """Build each kind of problem once, so that a mistake is found now and not hours later."""
    kinds = {
        (c.size or c.problem, c.hours, c.days, c.batch, *problem_inputs(c).values()): c
        for c in reversed(ledger.cells)
        if c in ledger.pending and c.problem not in ledger.request.test_set and not skip_reason(c)
    }
    notes: dict[str, None] = {}
    for cell in reversed(kinds.values()):
        bar.started(ledger.job(cell))
        # Only its reference shows that a user's model is an APQP, and that is needed anyway.
        is_model = ".py:" in cell.problem and not cell.setting
        # A large batch must first be shown to fit.
        check = runner.prepare if here and is_model and cell.batch <= LARGE_BATCH else runner.check
        outcome = check(ledger.job(cell))
        if outcome.status == BAD_INPUT:
            raise InputError(outcome.reason)
        # Any other failure will happen again in the cell, and become its row.
        if ledger.request.paths:
            notes |= dict.fromkeys(outcome.figures.get("notes", ()))
    for note in notes:
        bar.say(f"Note: {note}")
