"""The paper's Figure 3: each epoch's time by part, and the learning curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reports.cell import OURS, PAPER_BASELINE
from reports.paper.evidence import by_dispatch
from reports.render.figures import WHISKERS, Figure, Sheet, whiskers
from reports.render.styles import colour, family, legend_box, marker, pale, solver_legend
from reports.statistics.ratios import intervals
from reports.statistics.records import Record, group, select, solver_name
from reports.views.training import PARTS, UNITS, part_colour, part_seconds

# What the paper draws: the mode of each solver, and the backward pass of each setting.
MODES = {"scs": "ws", "clarabel": "wu"}
PASSES = {"closed-loop": "reduced", "counterfactual": "value"}
LETTERS = {"closed-loop": "(a) Closed-loop", "counterfactual": "(b) Counterfactual"}
# The height of each row of panels, in inches.
ROWS = dict.fromkeys([*MODES, "estimates"], 0.9) | {"train": 0.7, "validation": 0.7}
CAPTION = (
    "DiffAPQP runs SCS with a warm start (WS), and Clarabel with a warm start and update (WU). "
    "The first epoch only evaluates. The small panels enlarge the network's part, in seconds. "
    "If the run replayed a sample of days, a further panel estimates the mean of the later epochs "
    "over all days."
)


def figure_3(name: str, records: Sequence[Record]) -> Iterator[Figure]:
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
            page = f"paper/{name}{suffix}"
            yield Figure(page, heading, CAPTION, shown, _draw, printed=True, footnote=WHISKERS)


def _draw(sheet: Sheet) -> None:
    records = sheet.records
    settings = group(records, lambda record: record.workload)
    legend: list[Artist] = [
        legend_box(n, colour(own[0])) for n, own in group(records, family).items()
    ]
    for label, own, is_pale in PARTS.values():
        legend.append(legend_box(label, pale(own or "#555555") if is_pale else own or "#555555"))
    columns = [_panels(setting, cells) for setting, cells in settings.items()]
    rows = {row: height for row, height in ROWS.items() if any(row in own for own in columns)}
    legend += solver_legend(records) if "train" in rows else []
    margins: Any = {"left": 0.62, "gap": 0.62, "above": 0.2, "below": 0.28, "right": 0.05}
    axes = sheet.grid(list(rows.values()), len(columns), legend, **margins)
    for ax, (row, panels) in zip(axes, product(rows, columns), strict=True):
        panels.get(row, Axes.remove)(ax)


def _panels(setting: str, records: Sequence[Record]) -> dict[str, Callable[[Axes], None]]:
    """What draws each row of one setting's column. A row with nothing planned has no panel."""
    panels: dict[str, Callable[[Axes], None]] = {}
    trained = _most_alike([r for r in records if not r.cell.replay_days])
    for solver, own in group(trained, lambda record: record.cell.solver).items():
        heading = f"{LETTERS[setting]}: {solver_name(solver)}, {_days(own[0])}"
        panels[solver] = partial(_epochs, heading=heading, records=own)
    replayed = [record for record in records if record.cell.replay_days]
    if replayed := _most_alike([record for record in replayed if record.ok] or replayed):
        heading = f"{LETTERS[setting]}: estimated, {_days(replayed[0])}"
        panels["estimates"] = partial(_estimates, heading=heading, records=replayed)
    if accepted := [record for record in trained if record.ok]:
        for loss in ("train", "validation"):
            panels[loss] = partial(_curves, records=accepted, loss=loss, setting=setting)
    return panels


def _most_alike(records: Sequence[Record]) -> list[Record]:
    """Records under other settings must not share a panel."""
    return max(group(records, lambda record: record.settings).values(), key=len, default=[])


def _days(record: Record) -> str:
    return f"{record.cell.days[0]} training days" if record.cell.days else "whole year"


def _epochs(ax: Axes, heading: str, records: Sequence[Record]) -> None:
    absent = [f"{r.method}: {r.status.replace('_', ' ')}" for r in records if not r.ok]
    ax.text(0.02, 0.98, "\n".join(absent), size=7, va="top", transform=ax.transAxes)
    bars = [
        (str(number), record, {part: getattr(epoch, part) or 0 for part in PARTS})
        for record in records
        for number, epoch in enumerate((record.ok and record.result.epochs) or (), start=1)
    ]
    _stack(ax, heading, bars)
    ax.set_xlabel("epoch", labelpad=1)


def _estimates(ax: Axes, heading: str, records: Sequence[Record]) -> None:
    _stack(ax, heading, [(solver_name(r.cell.solver), r, part_seconds(r)) for r in records if r.ok])


def _stack(ax: Axes, heading: str, bars: Sequence[tuple[str, Record, dict[str, float]]]) -> None:
    """Each bar has its group's name, its record, and the seconds of each part of an epoch."""
    ax.set_title(heading, pad=3, loc="left")
    if not bars:
        ax.set_axis_off()
        ax.text(0.02, 0.5, "no accepted result", color="#555555", transform=ax.transAxes)
        return
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y, 0.68 * width, height))
    inset = ax.figure.add_axes((x + 0.78 * width, y + 0.25 * height, 0.22 * width, 0.55 * height))
    inset.set_title("network (s)", size=7, pad=2)
    inset.tick_params(labelsize=7)
    groups = group(bars, lambda bar: bar[0])
    places, tops, drawn = [], [], []
    for number, alike in enumerate(groups.values()):
        step = 0.8 / max(len(alike), 2)
        for index, (_, record, seconds) in enumerate(alike):
            place = number + step * (index - (len(alike) - 1) / 2)
            network = {part: time for part, time in seconds.items() if part.startswith("nn_")}
            for target, parts, unit in ((ax, seconds, 60), (inset, network, 1)):
                sizes = np.array(list(parts.values())) / unit
                fills = [part_colour(part, record) for part in parts]
                bottoms = np.cumsum(sizes) - sizes
                target.bar(place, sizes, step, bottoms, color=fills, ec="black", lw=0.3)
            places.append(place)
            tops.append(sum(seconds.values()) / 60)
            drawn.append(record)
    ax.set_ylim(0, 1.06 * (whiskers(ax, places, tops, intervals(drawn, "total", 60)).max() or 1))
    ax.set_xticks(range(len(groups)), list(groups))
    inset.set_xticks(range(len(groups)), list(groups))
    ax.locator_params(axis="y", nbins=4)
    inset.locator_params(axis="y", nbins=2)
    ax.set_ylabel("time (min)", labelpad=2)
    ax.grid(axis="y", lw=0.5)


def _curves(ax: Axes, records: Sequence[Record], loss: str, setting: str) -> None:
    # Dollars are drawn in thousands, so that the labels fit beside the panel.
    scale, unit = (1e3, "$1,000") if setting == "closed-loop" else (1, UNITS[setting])
    for record in records:
        losses = record.losses(loss)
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
