"""A replay's estimates beside the real run that they stand for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from bench.sweep import display
from reports.cell import Cell, Row
from reports.store import Results

__all__ = ["comparison"]

# What is compared, and the figures of an epoch that it sums.
FIGURES = {
    "epoch (s)": (
        *("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s", "validation_s"),
    ),
    "forward (s)": ("opt_forward_s",),
    "backward (s)": ("opt_backward_s",),
    "iterations": ("iterations",),
}


def comparison(results: Results, cells: Iterable[Cell]) -> str:
    """For each replay among `cells`: the real mean of the epochs that update, and its estimate."""
    lines = []
    for cell in (each for each in cells if each.replay_days):
        real_cell = replace(cell, replay_days=None)
        replay, real = (results.rows.get(each, {}) for each in (cell, real_cell))
        lines.append(display.label(real_cell))
        if {replay.get("status"), real.get("status")} != {"ok"}:
            lines.append("  cannot be compared, since the run or its replay did not end ok")
            continue
        lines += [f"  {name:<13}{_line(replay, real, keys)}" for name, keys in FIGURES.items()]
    return "\n".join(lines)


def _line(replay: Row, real: Row, keys: tuple[str, ...]) -> str:
    def mean(epochs: list[dict[str, Any]]) -> float:
        return float(np.mean([sum(epoch[key] or 0 for key in keys) for epoch in epochs] or [0]))

    truth = mean([epoch for epoch in real["epochs"][1:] if not epoch["warm_starts_lost"]])
    if not truth:
        return "not recorded"
    means = [mean([one_round]) for one_round in replay["epochs"]]
    estimate = float(np.mean(means))
    line = f"real {truth:.3g}, estimated {estimate:.3g} ({estimate / truth - 1:+.0%})"
    if len(means) < 2:
        return line
    half = stats.t.ppf(0.975, len(means) - 1) * stats.sem(means)
    low, high = max(0, estimate - half), estimate + half
    place = "inside" if abs(estimate - truth) <= half else "OUTSIDE"
    return f"{line}, {place} the 95% interval {low:.3g} to {high:.3g}"
