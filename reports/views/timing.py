"""Tables and figures of the experiments that time one batch through a layer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from reports.cell import PAPER_PEERS
from reports.render.figures import (
    ROW,
    Figure,
    Panel,
    Sheet,
    about_error_bars,
    error_bars,
    label_margin,
    label_rows,
    log_axis,
    mark_absent,
    paged,
    tried,
)
from reports.render.styles import colour, legend_mark, marker, method_legend, ordered, solver_legend
from reports.render.tables import MIB, Table, record_table
from reports.result import NOT_CHECKED
from reports.statistics.ratios import usable
from reports.statistics.records import Record, group
from reports.views.ranking import rank_problem_files

ERROR_FLOOR = 1e-16
REFERENCES = {"CvxpyLayers": PAPER_PEERS, "exact": ("exact",)}


def own_problems(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    """What `run` shows."""
    yield from rank_problem_files(name, records)
    yield from time_figures(name, records)
    caption = "Of the whole process tree, above its level before the layer was built. "
    caption += about_error_bars(records)
    draw = partial(_dot_plot, "peak_memory_bytes", "memory (MiB)", MIB)
    yield from paged(Figure(f"{name}-memory", "Peak memory", caption, records, draw))
    yield from accuracy(name, records)


def time_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    heading = "Forward plus backward time for one batch"
    caption = f"The axis is logarithmic. {about_error_bars(records)}"
    draw = partial(_dot_plot, "total", "time (s)", 1)
    return paged(Figure(f"{name}-time", heading, caption, records, draw))


def accuracy(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    for loss, alike in group(
        (r for r in records if r.cell.backward), lambda r: r.cell.loss
    ).items():
        page, heading = (
            f"{name}-error-against-time-{loss}",
            f"Gradient error against time, {loss} loss",
        )
        yield from paged(Figure(page, heading, about_errors(alike), alike, _errors))


def cosines_table(name: str, records: Sequence[Record]) -> list[Table]:
    parameters = dict.fromkeys(parameter for r in records for parameter in r.result.cosine or ())

    def row(record: Record) -> dict[str, Any]:
        checked = record.gradient_error != NOT_CHECKED
        return {"method": record.label, "status": record.status} | {
            f"{parameter}, {heading}": record.cosine(parameter, against) if checked else NOT_CHECKED
            for heading, against in REFERENCES.items()
            for parameter in parameters
        }

    caption = (
        "The batch's mean cosine for each parameter: the lower of those with CvxpyLayers' SCS and "
        "Clarabel gradients, and that with the exact gradient. A blank has no reference, or a "
        "zero one."
    )
    entries = ((record, row(record)) for record in records)
    return record_table(f"{name}-cosines", "The cosines in figures", caption, entries)


def about_errors(records: Sequence[Record]) -> str:
    """What `error_panels` shows of these records and what it cannot, for a caption."""
    absent = group((r for r in tried(records) if _error(r) is None), lambda r: r.status)
    counts = ", ".join(
        f"{len(cells)} {NOT_CHECKED if status == 'ok' else status.replace('_', ' ')}"
        for status, cells in absent.items()
    )
    return (
        "The worst sample's relative error against the exact gradient, drawn no lower than "
        f"{ERROR_FLOOR:g}. Lower left is better. {about_error_bars(records)}"
    ) + (f" Cells without a mark, over all problems: {counts}." if counts else "")


def _error(record: Record) -> float | None:
    error = record.gradient_error
    return max(error, ERROR_FLOOR) if usable(record, "total") and isinstance(error, float) else None


def error_panels(
    sheet: Sheet, panels: Iterable[Panel]
) -> Iterator[tuple[Axes, dict[Record, float]]]:
    """Draw the axes and error bars of gradient error against time.

    Yields each panel with the errors that are left to mark in it.
    """
    errors = {record: error for record in sheet.records if (error := _error(record))}
    for ax, panel, band in panels:
        drawn = {record: errors[record] for record in panel if record in errors}
        log_axis(ax.xaxis, error_bars(ax, list(drawn.values()), list(drawn), "total"))
        log_axis(ax.yaxis, list(errors.values()))
        ax.set_xlabel("forward plus backward (s)")
        ax.set_ylabel("relative gradient error" if panel[0] is band[0] else "")
        ax.grid()
        yield ax, drawn


def _errors(sheet: Sheet) -> None:
    legend = method_legend(sheet.records) + solver_legend(sheet.records)
    for ax, errors in error_panels(sheet, sheet.panels(legend, lambda _: 1.3, gap=0.42)):
        for shape, drawn in group(errors, marker).items():
            x, y = [r.value("total") or 0 for r in drawn], [errors[r] for r in drawn]
            size, colours = 55 if shape == "*" else 18, [colour(record) for record in drawn]
            ax.scatter(x, y, size, colours, marker=shape, lw=0.3, edgecolors="white", zorder=3)


def _dot_plot(metric: str, axis: str, unit: float, sheet: Sheet) -> None:
    """One metric of every cell: a panel for each problem and its settings, a line for each method.

    Dots, unlike bars, need no zero, so they stay truthful on a log axis.
    """
    records, legend = sheet.records, method_legend(sheet.records)
    if split := metric == "total" and any(record.cell.backward for record in records):
        legend.append(legend_mark("hollow: forward pass alone", marker="o", mfc="white"))
    if any(record.below_resolution(metric) for record in records):
        legend.append(legend_mark("hollow: below the resolution", marker="o", mfc="white"))
    left = label_margin(record.label for record in records)
    panels = sheet.panels(legend, lambda band: ROW * (len(ordered(band)) + 1), left=left, gap=0.2)
    axes, reach = [], []
    for ax, panel, band in panels:
        rows = label_rows(ax, [record.label for record in ordered(band)], panel[0] is band[0])
        ax.set_xlabel(axis)
        drawn = mark_absent(ax, panel, rows, metric, "below resolution")
        y, colours = [rows[r.label] for r in drawn], [colour(r) for r in drawn]
        x = [(r.value(metric) or 0) / unit for r in drawn]
        if split:
            forward = [r.value("forward") or np.nan for r in drawn]
            ax.hlines(y, forward, x, colors=colours, lw=2, alpha=0.3)
            ax.scatter(forward, y, s=10, facecolors="white", edgecolors=colours, lw=0.7, zorder=3)
            reach += forward
        reach += error_bars(ax, y, drawn, metric, unit)
        fills = ["white" if r.below_resolution(metric) else colour(r) for r in drawn]
        ax.scatter(x, y, 12, facecolors=fills, edgecolors=colours, lw=0.7, zorder=4)
        axes.append(ax)
    for ax in axes:
        log_axis(ax.xaxis, reach)
