"""Budgets: reading them, judging figures against them, and proposing new ones.

The figures, with the room that `--propose` leaves:

    iterations       The mean a sample. 15%.
    workspaces, warm_starts, fallbacks
                     The layer's counters over the timed batch. None.
    objective_gap, gradient_error
                     The worst sample's. 30 times, rounded up to a power of ten, from 1e-8 to 5e-3.
    memory_mib       The peak of the process tree. 30%.
    forward_ratio, backward_ratio
                     The layer's fastest round over that of its solver, called directly and in turns
                     with it. For `auto` that is PIQP from cold. 45% and 80%.
    busiest_share    On two cores, the busiest worker's share of the CPU time. Halfway up to 1.
    cores_busy       CPU time over wall time on two cores, in the best round. Halfway down to 1.

A budget with no figure fails, and so does a figure with no budget or a cell that is not ok. Only
`cores_busy` may be "not made", when two cores were not idle in half the rounds.
"""

from __future__ import annotations

import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from generators.instance import InputError

__all__ = ["Budget", "Check", "Figures", "NotMade", "judge", "propose", "read_budgets", "show"]


@dataclass(frozen=True)
class NotMade:
    """Stands for a figure that this machine, in its present state, cannot give."""

    why: str


Figures = dict[str, float | NotMade]


@dataclass(frozen=True)
class Budget:
    min: float = -math.inf
    max: float = math.inf

    def __str__(self) -> str:
        if self.min == self.max:
            return f"= {self.min:g}"
        sides = ((">=", self.min), ("<=", self.max))
        return ", ".join(f"{sign} {limit:g}" for sign, limit in sides if math.isfinite(limit))


Budgets = dict[str, dict[str, Budget]]


@dataclass(frozen=True)
class Check:
    """`verdict` is "pass", "fail" or "not made"."""

    benchmark: str
    figure: str
    budget: str
    measured: float | None
    verdict: str
    why: str = ""


def read_budgets(path: Path) -> Budgets:
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the budgets in {path}: {error}") from error
    budgets: Budgets = {}
    for benchmark, table in tables.items():
        if not isinstance(table, dict) or not table:
            raise InputError(f"{path}: '{benchmark}' must be a table of budgets")
        for figure, limits in table.items():
            if not _are_limits(limits):
                raise InputError(
                    f"{path}: {benchmark}.{figure} must give a finite 'min', 'max' or both, "
                    "as in { max = 1.5 }"
                )
        budgets[benchmark] = {figure: Budget(**limits) for figure, limits in table.items()}
    return budgets


def _are_limits(limits: object) -> bool:
    return (
        isinstance(limits, dict)
        and set() < limits.keys() <= {"min", "max"}
        and all(type(limit) in (int, float) and math.isfinite(limit) for limit in limits.values())
    )


def judge(budgets: Budgets, measured: Mapping[str, Figures | str]) -> list[Check]:
    """A benchmark that could not run has the reason in place of its figures.

    A budget with no figure fails, and so does a figure with no budget.
    """
    checks = []
    for benchmark in {**budgets, **measured}:
        limits = budgets.get(benchmark, {})
        figures = measured.get(benchmark, "no benchmark has this name")
        if isinstance(figures, str):
            checks.append(Check(benchmark, "", "", None, "fail", figures))
            continue
        for figure in {**limits, **figures}:
            budget, value = limits.get(figure), figures.get(figure)
            number = None if value is None or isinstance(value, NotMade) else float(value)
            checks.append(
                Check(benchmark, figure, str(budget or ""), number, *_verdict(budget, value))
            )
    return checks


def _verdict(budget: Budget | None, value: float | NotMade | None) -> tuple[str, str]:
    if budget is None:
        return "fail", "it has no budget"
    if value is None:
        return "fail", "it was not measured"
    if isinstance(value, NotMade):
        return "not made", value.why
    return "pass" if budget.min <= value <= budget.max else "fail", ""


def show(checks: Sequence[Check]) -> int:
    """Print budget against measured, and return the exit code."""
    table = Table("benchmark", "figure", "budget", "measured", "verdict", box=None, pad_edge=False)
    styles = {"pass": "green", "fail": "bold red", "not made": "yellow"}
    for check in checks:
        measured = "" if check.measured is None else f"{check.measured:.3g}"
        verdict = check.verdict.upper() if check.verdict == "fail" else check.verdict
        table.add_row(
            *map(Text, (check.benchmark, check.figure, check.budget, measured)),
            Text(f"{verdict}: {check.why}" if check.why else verdict, styles[check.verdict]),
        )
    passed, failed, not_made = (sum(c.verdict == kind for c in checks) for kind in styles)
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 200  # a log has no edge to wrap at
    console.print(table)
    console.print(f"{passed} passed, {failed} failed, {not_made} could not be made")
    return 1 if failed or not checks else 0


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _error(value: float) -> Budget:
    # Errors differ by orders between processors. None may come near a wrong gradient's, though.
    return Budget(max=min(max(10.0 ** math.ceil(math.log10(30 * value + 1e-300)), 1e-8), 5e-3))


def _count(value: float) -> Budget:
    return Budget(value, value)


def _with_room(factor: float) -> Callable[[float], Budget]:
    return lambda value: Budget(max=_rounded(factor * value))


# Room of 1.45 lies about halfway, as a ratio, between no change and a doubling.
_PROPOSALS: dict[str, Callable[[float], Budget]] = {
    "iterations": _with_room(1.15),
    "workspaces": _count,
    "warm_starts": _count,
    "fallbacks": _count,
    "objective_gap": _error,
    "gradient_error": _error,
    "memory_mib": _with_room(1.3),
    "forward_ratio": _with_room(1.45),
    "backward_ratio": _with_room(1.8),
    # Both lie halfway between what was measured and what one core would give.
    "busiest_share": lambda value: Budget(max=_rounded(min((1 + value) / 2, 0.9))),
    "cores_busy": lambda value: Budget(min=_rounded(max((1 + value) / 2, 1.2))),
}

_HEADER = """\
# The performance gate's budgets: one table a benchmark, one line a figure.
# budgets.py says what each figure is. `python -m bench.gate --propose` drafts this file.
"""


def propose(measured: Mapping[str, Figures], current: Budgets) -> str:
    """A budgets file with room for noise. A figure that could not be made keeps its budget."""
    lines = [_HEADER.rstrip()]
    for benchmark, figures in measured.items():
        lines += ["", f"[{benchmark}]"]
        for figure, value in figures.items():
            if isinstance(value, NotMade):
                kept = current.get(benchmark, {}).get(figure)
                lines.append(f"{_line(figure, kept)}  # not measured: {value.why}".lstrip())
            else:
                lines.append(f"{_line(figure, _PROPOSALS[figure](value))}  # measured {value:.3g}")
    return "\n".join(lines) + "\n"


def _line(figure: str, budget: Budget | None) -> str:
    if budget is None:
        return f"# {figure}"
    limits = (f"{side} = {limit:g}" for side, limit in vars(budget).items() if math.isfinite(limit))
    return f"{figure} = {{ {', '.join(limits)} }}"
