"""The dot plot: one metric of every cell, by problem and method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from reports.drawing import Figure, Sheet, log_axis, mark_status, pages
from reports.looks import colour, key, method_keys
from reports.ratios import ends
from reports.records import Record

__all__ = ["dot_figures"]


def dot_figures(
    name: str,
    heading: str,
    caption: str,
    records: Sequence[Record],
    metric: str,
    axis: str,
    *,
    unit: float = 1.0,
) -> Iterator[Figure]:
    """One metric of every cell: a panel for each problem and its settings, a line for each method.

    Dots, unlike bars, need no zero, so they stay truthful on a log axis.
    """
    split = metric == "total" and any(r.cell.backward for r in records)

    def draw(sheet: Sheet) -> None:
        shown = sheet.figure.records
        legend = method_keys(shown)
        legend += [key("forward pass alone", marker="o", mfc="white")] * split
        if any(record.blurred(metric) for record in shown):
            legend.append(key("below the resolution", marker="o", mfc="white"))
        metrics = ("total", "forward") if split else (metric,)
        figures = [v / unit for r in shown if r.ok for m in metrics for v in r.samples(m)]
        for ax, panel, rows in sheet.lined_panels(legend):
            ax.set_xlabel(axis)
            log_axis(ax.xaxis, figures)
            _dots(ax, panel, rows, metric, unit, split)

    for page, shown in pages(name, [r for r in records if r.status != "skipped"]):
        yield Figure(page, heading, caption, shown, draw)


def _dots(
    ax: Axes, panel: Sequence[Record], rows: dict[str, int], metric: str, unit: float, split: bool
) -> None:
    drawn = [record for record in panel if record.ok and (record.value(metric) or 0) > 0]
    for record in panel:
        if record not in drawn:
            mark_status(ax, record, rows[record.label], "below resolution")
    y, colours = [rows[r.label] for r in drawn], [colour(r) for r in drawn]
    x = [(r.value(metric) or 0) / unit for r in drawn]
    low, high = np.reshape([ends(r.rounds(metric)) for r in drawn], (-1, 2)).T / unit
    if split:
        forward = [r.value("forward") or np.nan for r in drawn]
        ax.hlines(y, forward, x, colors=colours, linewidth=0.6, linestyle=":")
        ax.scatter(forward, y, s=13, facecolors="white", edgecolors=colours, lw=0.8, zorder=3)
    ax.hlines(y, low, high, colors=colours, linewidth=1.6)
    fills = ["white" if r.blurred(metric) else colour(r) for r in drawn]
    ax.scatter(x, y, 15, facecolors=fills, edgecolors=colours, lw=0.8, zorder=4, clip_on=False)
