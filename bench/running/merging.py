"""From the results of a cell's rounds to one result."""

from __future__ import annotations

from statistics import fmean, median
from typing import Any

from reports.result import Result

_BY_REPEAT = ("forward_s", "backward_s", "cpu_s", "round", "epochs")
_BY_ROUND = ("turns", "round_setup_s", "round_peak_memory_bytes")
_BY_SAMPLE = ("violation", "objective_gap", "solution_error", "gradient_error")


def rounds_in(result: Result | None) -> int:
    """A row of format 1 names no round, and counts as one."""
    return len(result.turns or [None]) if result else 0


def merge_round(before: Result | None, result: Result, turn: str) -> Result:
    """The rounds so far with one more, which is named `turn`.

    Times are listed, set-up and memory are medians, and every error is the worst of any round.
    """
    number = rounds_in(before)
    changes: dict[str, Any] = {"turns": [turn]}
    if result.forward_s:
        changes["round"] = [number] * len(result.forward_s)
    if result.epochs:
        changes["epochs"] = [epoch.model_copy(update={"round": number}) for epoch in result.epochs]
    once = [name for name in ("setup_s", "peak_memory_bytes") if getattr(result, name) is not None]
    changes |= {f"round_{name}": [getattr(result, name)] for name in once}
    if before is None:
        return result.replace(**changes)

    for name in _BY_REPEAT + _BY_ROUND + _BY_SAMPLE:
        old, new = getattr(before, name), changes.get(name, getattr(result, name))
        if old and new:
            changes[name] = list(map(_worst, old, new)) if name in _BY_SAMPLE else old + new
    changes |= {name: median(changes[f"round_{name}"]) for name in once}
    if before.iterations is not None and result.iterations is not None:
        changes["iterations"] = fmean([before.iterations, result.iterations], [number, 1])
    changes["memory_below_resolution"] = any(r.memory_below_resolution for r in (before, result))
    changes["notes"] = list(dict.fromkeys([*(before.notes or ()), *(result.notes or ())]))
    # The status and its reason, the objective and the cosines come from the worse of the two.
    return max(result, before, key=_badness).replace(**changes)


def _worst(first: float | None, second: float | None) -> float | None:
    """An error that is unknown in one round is unknown for the cell."""
    return None if first is None or second is None else max(first, second)


def _badness(result: Result) -> tuple[bool, float, float]:
    gradient, gap = (
        max((error or 0.0 for error in errors or ()), default=0.0)
        for errors in (result.gradient_error, result.objective_gap)
    )
    return not result.ok, gradient, gap
