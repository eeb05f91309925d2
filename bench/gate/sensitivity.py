"""`python -m bench.gate.sensitivity`: how often rounds see a slow-down, or imagine one."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bench.experiments import USUAL, grid
from bench.gate.command import run_command
from bench.gate.faults import planted, slower
from bench.gate.rig import duel
from bench.sweep.job import Job, Limits
from bench.sweep.runner import Runner

# Each side's forward pass takes this many times as long. The first is the base.
# A factor of 1 is planted too, so that every side pays for the same wrapper.
FACTORS = {"base": 1.0, "unchanged": 1.0, "10% slower": 1.1, "25% slower": 1.25}
MIN_EFFECTS = (0.1, 0.05, 0.0)
SOLVERS = ("auto", "osqp", "scs", "qpalm", "clarabel")


def sensitivity(
    trials: Annotated[int, typer.Option(min=1, help="Comparisons of each kind.")] = 20,
    repeats: Annotated[int, typer.Option(min=2, help="Rounds, of one repeat each.")] = 10,
) -> None:
    """Let copies of the layer take turns on a quick cell, with and without a planted slow-down."""
    profile = USUAL
    cells = grid(profile, problem="qp-sparse-conditioned", solver=SOLVERS, mode="wu")
    alarms = Counter[tuple[str, float]]()
    with ExitStack() as stack:
        home, runners = Path(stack.enter_context(TemporaryDirectory())), []
        for factor in FACTORS.values():
            stack.enter_context(planted(slower(factor)))
            runners.append(stack.enter_context(closing(Runner(Limits(profile.timeout_s)))))
            # The server starts now, and so imports this copy of the layer.
            runners[-1].prepare(Job(cells[0], home, {}))
        for trial in range(trials):
            job = Job(cells[trial % len(cells)], home, {}, repeats=1)
            played = duel([(runner, job) for runner in runners], repeats)
            for seat, name in enumerate(FACTORS):
                low, _ = played.ratio(seat, 0).interval or (0.0, 0.0)
                alarms.update((name, effect) for effect in MIN_EFFECTS if low > 1 + effect)
    print(f"Comparisons of {trials} whose 95% interval lay above each least effect:")
    for name in list(FACTORS)[1:]:
        print(f"{name:<12}", *(f"{effect:g}: {alarms[name, effect]:<4}" for effect in MIN_EFFECTS))


if __name__ == "__main__":
    run_command(sensitivity)
