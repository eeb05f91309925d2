"""A replay's estimates beside the real run that they stand for.

diffapqp-bench train --setting counterfactual --replay-days 8 --rounds 3 --check-replay --out DIR
python -m tools.replay_check DIR
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from reports import store
from reports.result import Epoch, Result
from tools.command import run_command

# What is compared, and the figures of an epoch that it sums.
FIGURES = {
    "epoch (s)": (
        *("nn_forward_s", "opt_forward_s", "opt_backward_s", "nn_backward_s", "validation_s"),
    ),
    "forward (s)": ("opt_forward_s",),
    "backward (s)": ("opt_backward_s",),
    "iterations": ("iterations",),
}


def comparison(replay: Result, real: Result) -> list[str]:
    """A line for each figure: the real mean of the epochs that update, and its estimate."""
    if not (replay.ok and real.ok):
        return ["cannot be compared, since the run or its replay did not end ok"]
    updating = [epoch for epoch in (real.epochs or [])[1:] if not epoch.warm_starts_lost]
    return [
        f"{name:<13}{_line(_sums(replay.epochs or [], keys), _sums(updating, keys))}"
        for name, keys in FIGURES.items()
    ]


def _sums(epochs: list[Epoch], keys: tuple[str, ...]) -> list[float]:
    return [sum(getattr(epoch, key) or 0 for key in keys) for epoch in epochs]


def _line(estimates: list[float], real: list[float]) -> str:
    if not any(real):
        return "not recorded"
    truth, estimate = float(np.mean(real)), float(np.mean(estimates))
    line = f"real {truth:.3g}, estimated {estimate:.3g} ({estimate / truth - 1:+.0%})"
    if len(estimates) < 2:
        return line
    half = stats.t.ppf(0.975, len(estimates) - 1) * stats.sem(estimates)
    low, high = max(0, estimate - half), estimate + half
    place = "inside" if abs(estimate - truth) <= half else "OUTSIDE"
    return f"{line}, {place} the 95% interval {low:.3g} to {high:.3g}"


def main(folder: Path) -> None:
    """Compare each replay in a results folder with the real run beside it."""
    results = store.read(folder).by_cell
    for cell, replay in results.items():
        if cell.replay_days and (real := results.get(replace(cell, replay_days=None))):
            print(cell.setting, real.label, real.variant)
            print(*(f"  {line}" for line in comparison(replay, real)), sep="\n")


if __name__ == "__main__":
    run_command(main)
