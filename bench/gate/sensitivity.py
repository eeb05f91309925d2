"""`python -m bench.gate.sensitivity`: how often `compare` sees a slow-down, or imagines one."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from bench import environment
from bench.experiments import PROFILES, grid
from bench.gate.command import run_command
from bench.gate.faults import planted, slower
from bench.sweep.job import Job, Limits
from bench.sweep.ledger import Ledger
from bench.sweep.plan import Request
from bench.sweep.runner import Runner
from reports import compare
from reports.cell import Cell

# Each run's forward pass takes this many times as long. The first is the base.
# A factor of 1 is planted too, so that every run pays for the same wrapper.
FACTORS = {"base": 1.0, "unchanged": 1.0, "10% slower": 1.1, "25% slower": 1.25}
MIN_EFFECTS = (0.1, 0.05, 0.0)
SOLVERS = ("auto", "osqp", "scs", "qpalm", "clarabel")


def _run(runner: Runner, cells: list[Cell], references: Path, folder: Path) -> None:
    folder.mkdir()
    ledger, machine = Ledger(Request({"run": cells}, folder, "")), environment.describe()
    ledger.begin(print)
    for cell in cells:
        ledger.record(cell, runner.measure(Job(cell, references, {})), machine)


def sensitivity(
    trials: Annotated[int, typer.Option(min=1, help="Comparisons of each kind.")] = 20,
    repeats: Annotated[int, typer.Option(min=2, help="Timed repeats of each cell.")] = 10,
) -> None:
    """Compare real runs of five quick cells, with and without a planted slow-down."""
    profile = replace(PROFILES["quick"], repeats=repeats)
    cells = grid(profile, problem="qp-sparse-conditioned", solver=SOLVERS, mode="wu")
    alarms = Counter[tuple[str, float]]()
    with ExitStack() as stack:
        home, runners = Path(stack.enter_context(TemporaryDirectory())), {}
        for name, factor in FACTORS.items():
            stack.enter_context(planted(slower(factor)))
            runners[name] = stack.enter_context(closing(Runner(Limits(profile.timeout_s))))
            # The server starts now, and so imports this copy of the layer.
            runners[name].prepare(Job(cells[0], home, {}))
        for trial in range(trials):
            base, *others = folders = [home / f"{trial} {name}" for name in FACTORS]
            for runner, folder in zip(runners.values(), folders, strict=True):
                _run(runner, cells, home, folder)
            for name, folder in zip(list(FACTORS)[1:], others, strict=True):
                for effect in MIN_EFFECTS:
                    result = compare(base, folder, min_effect=effect)
                    if result.obstacles:
                        raise RuntimeError(result.text())
                    alarms[name, effect] += result.exit_code
    print(f"Comparisons of {trials} that found a regression, by --min-effect:")
    for name in list(FACTORS)[1:]:
        print(f"{name:<12}", *(f"{effect:g}: {alarms[name, effect]:<4}" for effect in MIN_EFFECTS))


if __name__ == "__main__":
    run_command(sensitivity)
