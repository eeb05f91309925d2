"""`python -m tools.prove`: show that the budgets pass the sound layer and catch each fault."""

from __future__ import annotations

from typing import Annotated

import typer

from generators import InputError
from tools.budgets import BUDGETS, checker, read_budgets
from tools.command import busy_core, run_command
from tools.layers import FAULTS, Layer

_FAULTS = {each.__name__: each for each in FAULTS}


def prove(
    idle: Annotated[int, typer.Option(min=0, help="Runs of the sound layer.")] = 3,
    busy: Annotated[int, typer.Option(min=0, help="Further such runs beside a busy core.")] = 2,
    planted: Annotated[int, typer.Option(min=0, help="Runs with each fault.")] = 1,
    fault: Annotated[list[str] | None, typer.Option(help=f"Of: {', '.join(_FAULTS)}.")] = None,
    only: Annotated[list[str] | None, typer.Option(help="Only these benchmarks.")] = None,
) -> None:
    """Check the budgets again and again. Exit 1 on a false alarm or a fault that is missed."""
    if unknown := set(fault or ()) - _FAULTS.keys():
        raise InputError(f"there is no fault {min(unknown)}; there are: {', '.join(_FAULTS)}")
    runs: list[tuple[type[Layer], bool]] = [(_FAULTS[name], False) for name in fault or _FAULTS]
    runs = runs * planted + [(Layer, False)] * idle + [(Layer, True)] * busy
    benchmarks, mistakes = read_budgets(BUDGETS, only or ()), 0
    with checker() as check:
        for layer, is_busy in runs:
            chosen = [each for each in benchmarks if layer.shows_in in ("", *each.limits)]
            with busy_core(is_busy):
                comparison = check(chosen, layer.__name__)
            found = [(name, r) for name, verdict in comparison.verdicts for r in verdict.refused]
            # A fault that merely breaks a benchmark proves nothing about the budgets.
            is_caught = any(each.figure == layer.shows_in for _, each in found)
            is_right = is_caught if layer.shows_in else comparison.exit_code == 0
            mistakes += not is_right
            print(
                f"{layer.__name__}{', beside a busy core' * is_busy}: exit {comparison.exit_code}, "
                + ("as it should" if is_right else "WRONG"),
                *(f"    {name}: {each.text}" for name, each in found),
                sep="\n",
                flush=True,
            )
    print(f"{len(runs) - mistakes} of {len(runs)} runs ended as they should.")
    raise typer.Exit(1 if mistakes else 0)


if __name__ == "__main__":
    run_command(prove)
