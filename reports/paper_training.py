"""The paper's Figure 3: each epoch's time by part, and the learning curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reports.cell import OURS, PAPER_BASELINE
from reports.drawing import Figure, Sheet
from reports.looks import box, colour, family, marker, pale, solver_keys
from reports.paper import by_dispatch
from reports.ratios import ends
from reports.records import EPOCH_PARTS, Record, group, select, solver_name
from reports.rows import Epoch
from reports.training import PARTS, UNITS, fill

__all__ = ["figure_3"]

# What the paper draws: the mode of each solver, and the backward pass of each setting.
MODES = {"scs": "ws", "clarabel": "wu"}
PASSES = {"closed-loop": "reduced", "counterfactual": "value"}
LETTERS = {"closed-loop": "(a) Closed-loop", "counterfactual": "(b) Counterfactual"}
CAPTION = (
    "DiffAPQP runs SCS with a warm start (WS), and Clarabel with a warm start and update (WU). "
    "The first epoch only evaluates. The small panels enlarge the network's part, in seconds. "
    "Where the run replayed days of a whole year, the times are its estimates, with 95% intervals "
    "over rounds. The curves always come from real training."
)


def figure_3(records: Sequence[Record]) -> Iterator[Figure]:
    for suffix, own in by_dispatch(records):
        shown = [
            record
            for setting, backward in PASSES.items()
            for solver, mode in MODES.items()
            for cells in (
                {"method": PAPER_BASELINE, "backward": "default"},
                {"method": OURS, "backward": backward, "mode": mode},
            )
            for record in select(own, cells | {"setting": setting, "solver": solver})
            if record.status != "skipped"
        ]
        if shown:
            heading = f"Epoch times and learning curves, on {shown[0].cell.problem}"
            yield Figure(f"paper/figure-3{suffix}", heading, CAPTION, shown, _draw, printed=True)


def _draw(sheet: Sheet) -> None:
    records = sheet.figure.records
    settings = group(records, lambda record: record.task)
    legend: list[Artist] = [box(n, colour(own[0])) for n, own in group(records, family).items()]
    for label, own, is_pale in PARTS.values():
        legend.append(box(label, pale(own or "#555555") if is_pale else own or "#555555"))
    legend += solver_keys(records)
    margins = {"left": 0.62, "gap": 0.62, "above": 0.2, "below": 0.28, "right": 0.05}
    axes = sheet.grid([1.1, 1.1, 0.8, 0.8], len(settings), legend, **margins)
    for column, (setting, cells) in enumerate(settings.items()):
        *bars, train, validation = axes[column :: len(settings)]
        trained = _most_alike([r for r in cells if not r.cell.replay_days])
        replayed = _most_alike([r for r in cells if r.cell.replay_days and r.ok])
        for ax, solver in zip(bars, MODES, strict=True):
            timed = select(replayed, {"solver": solver}) or select(trained, {"solver": solver})
            days = (
                f", {timed[0].cell.days[0]} training days" if timed and timed[0].cell.days else ""
            )
            estimated = " (estimated)" if timed and timed[0].cell.replay_days else ""
            ax.set_title(
                f"{LETTERS[setting]}: {solver_name(solver)}{days}{estimated}", pad=3, loc="left"
            )
            _epochs(ax, timed)
        for ax, loss in ((train, "train"), (validation, "validation")):
            _curves(ax, [record for record in trained if record.ok], loss, setting)


def _most_alike(records: Sequence[Record]) -> list[Record]:
    """Records under other settings must not share a panel."""
    return max(group(records, lambda record: record.settings).values(), key=len, default=[])


def _by_number(record: Record) -> dict[int, list[Epoch]]:
    entries = enumerate(record.row.epochs or (), start=1)
    numbered = group(entries, lambda entry: entry[1].epoch or entry[0])
    return {number: [epoch for _, epoch in own] for number, own in numbered.items()}


def _epochs(ax: Axes, records: Sequence[Record]) -> None:
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y, 0.68 * width, height))
    inset = ax.figure.add_axes((x + 0.78 * width, y + 0.3 * height, 0.22 * width, 0.55 * height))
    inset.set_title("network (s)", size=7, pad=2)
    inset.tick_params(labelsize=7)
    absent = [f"{r.method}: {r.status.replace('_', ' ')}" for r in records if not r.ok]
    ax.text(0.02, 0.98, "\n".join(absent), size=7, va="top", transform=ax.transAxes)
    numbers = set()
    for index, record in enumerate(records):
        for number, epochs in _by_number(record).items() if record.ok else ():
            numbers.add(number)
            step = 0.8 / max(len(records), 2)
            place = number + step * (index - (len(records) - 1) / 2)
            seconds = {part: fmean(getattr(e, part) or 0 for e in epochs) for part in PARTS}
            network = {part: time for part, time in seconds.items() if part.startswith("nn_")}
            for target, parts, unit in ((ax, seconds, 60), (inset, network, 1)):
                sizes = np.array(list(parts.values())) / unit
                fills = [fill(part, record) for part in parts]
                bottoms = np.cumsum(sizes) - sizes
                target.bar(place, sizes, step, bottoms, color=fills, ec="black", lw=0.3)
            totals = {
                number: fmean(sum(getattr(e, part) or 0 for part in EPOCH_PARTS) for e in own) / 60
                for number, own in group(epochs, lambda epoch: epoch.round).items()
            }
            ax.vlines(place, *ends(totals), color="black", lw=0.6)
    for target in (ax, inset):
        target.set_xticks(sorted(numbers))
        target.set_ylim(bottom=0)
        target.locator_params(axis="y", nbins=4 if target is ax else 2)
    ax.set_xlabel("epoch", labelpad=1)
    ax.set_ylabel("time (min)", labelpad=2)
    ax.grid(axis="y", lw=0.5)


def _curves(ax: Axes, records: Sequence[Record], loss: str, setting: str) -> None:
    # Dollars are drawn in thousands, so that the labels fit beside the panel.
    scale, unit = (1e3, "$1,000") if setting == "closed-loop" else (1, UNITS[setting])
    for record in records:
        losses = np.array([getattr(e, f"{loss}_loss") for e in record.row.epochs or ()], float)
        # The curves nearly coincide, so the baseline's is wider and lies underneath.
        style = {"lw": 0.8, "ms": 3} if record.cell.method == OURS else {"lw": 2, "ms": 6}
        line: Any = {"color": colour(record), "marker": marker(record), "mfc": "white", **style}
        ax.plot(range(1, losses.size + 1), losses / scale, zorder=5 - style["lw"], **line)
    ax.set_title(
        f"{'Training' if loss == 'train' else 'Validation'} loss, in {unit}", pad=3, loc="left"
    )
    ax.set_xlabel("epoch", labelpad=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.locator_params(axis="y", nbins=3)
    ax.yaxis.set_major_formatter("{x:.7g}")
    ax.margins(y=0.12)
    ax.grid(lw=0.5)
