"""From the figures of a cell's rounds to its one row."""

from __future__ import annotations

from collections.abc import Iterable
from statistics import fmean, median

from reports.cell import Row

__all__ = ["joined", "rounds_in"]

_BY_REPEAT = ("forward_s", "backward_s", "cpu_s", "round", "epochs")
_BY_ROUND = ("turns", "round_setup_s", "round_peak_memory_bytes")
_BY_SAMPLE = ("violation", "objective_gap", "solution_error", "gradient_error")


def rounds_in(row: Row | None) -> int:
    return len(row.get("turns") or [None]) if row else 0


def joined(before: Row | None, row: Row, turn: str) -> Row:
    """The row so far with one more round, in which the cell took turns on the occasion `turn`.

    Times are listed, set-up and memory are medians, and every error is the worst of any round.
    """
    number = rounds_in(before)
    row = row | {"turns": [turn]}
    if row.get("forward_s"):
        row["round"] = [number] * len(row["forward_s"])
    if row.get("epochs"):
        row["epochs"] = [epoch | {"round": number} for epoch in row["epochs"]]
    once = [key for key in ("setup_s", "peak_memory_bytes") if row.get(key) is not None]
    row |= {f"round_{key}": [row[key]] for key in once}
    if before is None:
        return row

    # The status and its reason, the objective and the cosines come from the worse of the two.
    merged = dict(max(row, before, key=_badness))
    for key in _BY_REPEAT + _BY_ROUND:
        if before.get(key) and row.get(key):
            merged[key] = before[key] + row[key]
    for key in _BY_SAMPLE:
        if before.get(key) and row.get(key):
            merged[key] = list(map(_worst, zip(before[key], row[key], strict=True)))
    merged |= {key: median(merged[f"round_{key}"]) for key in once}
    if before.get("iterations") is not None and row.get("iterations") is not None:
        merged["iterations"] = fmean([before["iterations"], row["iterations"]], [number, 1])
    merged["memory_below_resolution"] = any(r.get("memory_below_resolution") for r in (before, row))
    merged["notes"] = list(dict.fromkeys([*before.get("notes", ()), *row.get("notes", ())]))
    return merged


def _worst(errors: Iterable[float | None]) -> float | None:
    """An error that is unknown in one round is unknown for the cell."""
    errors = list(errors)
    return None if None in errors else max(error or 0.0 for error in errors)


def _badness(row: Row) -> tuple[bool, float, float]:
    gradient, gap = (
        max((error or 0.0 for error in row.get(key) or ()), default=0.0)
        for key in ("gradient_error", "objective_gap")
    )
    return row["status"] != "ok", gradient, gap
