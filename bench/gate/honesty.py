"""`python -m bench.gate.honesty`: how often a cell, compared with itself, is found to differ."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bench.experiments import USUAL, grid
from bench.gate.command import run_command
from bench.gate.rig import duel
from bench.sweep.job import Job, Limits
from bench.sweep.runner import Runner

# A 95% interval that is honest holds 1 in fewer than this share of 100 comparisons once in 100.
LEAST_SHARE = 0.9


def honesty(
    comparisons: Annotated[int, typer.Option(min=1, help="How many in all.")] = 100,
    rounds: Annotated[int, typer.Option(min=2, help="Processes for each side of one.")] = 3,
    repeats: Annotated[int, typer.Option(min=1, help="Timed repeats in each process.")] = 1,
) -> None:
    """Exit 1 if fewer than nine in ten of the 95% intervals hold 1."""
    profile, shared = USUAL, {"problem": "qp-sparse-conditioned", "loss": "linear"}
    cells = [
        *grid(profile, **shared, solver=("auto", "osqp"), mode="wu", backward="direct"),
        *grid(profile, **shared, solver="clarabel", mode="cs", backward="reduced"),
    ]
    intervals = []
    with TemporaryDirectory() as folder, closing(Runner(Limits(profile.timeout_s))) as runner:
        for number in range(comparisons):
            job = Job(cells[number % len(cells)], Path(folder), {}, repeats=repeats)
            estimate = duel([(runner, job), (runner, job)], rounds).ratio()
            assert estimate.interval
            intervals.append(estimate.interval)
            typer.echo(f"{number + 1}: {job.cell.solver} {estimate.text('×')}", err=True)
    held = sum(low <= 1 <= high for low, high in intervals)
    reach = median((high / low) ** 0.5 - 1 for low, high in intervals)
    print(f"{held} of {comparisons} intervals over {rounds} rounds hold 1.")
    print(f"The median interval reaches {reach:.0%} to either side of its ratio.")
    raise typer.Exit(0 if held >= LEAST_SHARE * comparisons else 1)


if __name__ == "__main__":
    run_command(honesty)
