"""`python -m bench.gate`: measure, and compare with the budgets."""

from __future__ import annotations

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from bench.gate.benchmarks import BENCHMARKS
from bench.gate.budgets import judge, propose, read_budgets, show
from bench.gate.command import chosen, run_command
from bench.gate.rig import run_benchmarks

BUDGETS = Path(__file__).with_name("budgets.toml")
TIMEOUT_S = 120


def gate(
    names: Annotated[
        list[str] | None, typer.Argument(help="Only the benchmarks whose names begin so.")
    ] = None,
    budgets: Annotated[Path, typer.Option(help="The budgets file.", show_default=False)] = BUDGETS,
    proposing: Annotated[
        bool, typer.Option("--propose", help="Print a new budgets file for review.")
    ] = False,
    record: Annotated[Path | None, typer.Option(help="Also write the checks as JSON.")] = None,
) -> None:
    """Check the layer against its performance budgets. Exit 1 if a check fails."""
    limits, benchmarks = read_budgets(budgets), chosen(names, BENCHMARKS)
    measured = run_benchmarks(benchmarks, TIMEOUT_S)
    if proposing:
        figures = {name: found for name, found in measured.items() if not isinstance(found, str)}
        for name in measured.keys() - figures.keys():
            print(f"no budgets can be proposed, as {name} is {measured[name]}", file=sys.stderr)
            raise typer.Exit(1)
        print(propose(figures, limits), end="")
        return
    if names:
        limits = {name: table for name, table in limits.items() if name.startswith(tuple(names))}
    checks = judge(limits, measured)
    code = show(checks)
    if record:
        record.write_text(json.dumps([asdict(check) for check in checks], indent=1))
    raise typer.Exit(code)


if __name__ == "__main__":
    run_command(gate)
