"""`python -m bench.gate.prove`: show that the gate passes sound code and fails on each fault."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Annotated

import typer

from bench.gate.budgets import Check
from bench.gate.command import chosen, run_command
from bench.gate.faults import FAULTS, Fault, planted

__all__ = ["run_gate"]

# Ends by itself if this script is killed, since the process then gets another parent.
_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**5))"


def run_gate(fault: Fault | None, arguments: list[str]) -> tuple[int, list[Check]]:
    """The gate's exit code and checks, on a copy of the layer with `fault` planted in it."""
    with planted(fault) as folder:
        record = folder / "checks.json"
        done = subprocess.run(
            [sys.executable, "-P", "-m", "bench.gate", "--record", record, *arguments],
            capture_output=True,
            text=True,
        )
        if not record.exists():
            raise RuntimeError(f"the gate ended without a verdict:\n{done.stderr}")
        return done.returncode, [Check(**check) for check in json.loads(record.read_text())]


@contextmanager
def _busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", _SPIN]) as process:
        try:
            yield
        finally:
            process.kill()


def _as_it_should(label: str, fault: Fault | None, arguments: list[str]) -> bool:
    started = time.perf_counter()
    code, checks = run_gate(fault, arguments)
    failed = [check for check in checks if check.verdict == "fail"]
    # A fault that merely breaks a benchmark proves nothing about the budgets.
    right = code == 1 and any(c.figure == fault.shows_in for c in failed) if fault else code == 0
    not_made = sum(check.verdict == "not made" for check in checks)
    print(
        f"{label}: exit {code}, {'as it should' if right else 'WRONG'}; "
        f"{not_made} checks not made; {time.perf_counter() - started:.0f} s"
    )
    for check in failed:
        detail = check.why or f"{check.measured:.3g} against {check.budget}"
        print(f"    {check.benchmark} {check.figure}: {detail}")
    sys.stdout.flush()
    return right


def prove(
    idle: Annotated[int, typer.Option(min=0, help="Runs of the unchanged code.")] = 15,
    busy: Annotated[int, typer.Option(min=0, help="Further such runs beside a busy core.")] = 5,
    runs: Annotated[int, typer.Option("--planted", min=0, help="Runs with each fault.")] = 1,
    fault: Annotated[list[str] | None, typer.Option(help=f"Of: {', '.join(FAULTS)}.")] = None,
    only: Annotated[list[str] | None, typer.Option(help="Only these benchmarks.")] = None,
) -> None:
    """Run the gate again and again. Exit 1 on a false alarm or a fault that is missed."""
    series = [(name, each, runs, False) for name, each in chosen(fault, FAULTS).items()]
    results = {}
    for name, planting, count, loaded in [
        *series,
        ("unchanged", None, idle, False),
        ("unchanged, one core busy", None, busy, True),
    ]:
        with _busy_core() if loaded and count else nullcontext():
            results[name] = [
                _as_it_should(f"{name}, run {run + 1}", planting, only or [])
                for run in range(count)
            ]
    for name, right in results.items():
        if right:
            print(
                f"{name}: {'caught' if name in FAULTS else 'passed'} {sum(right)} of {len(right)}"
            )
    raise typer.Exit(0 if all(map(all, results.values())) else 1)


if __name__ == "__main__":
    run_command(prove)
