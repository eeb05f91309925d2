"""Tables and figures of the experiments that time one batch through a layer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from reports.cell import PAPER_PEERS
from reports.render.figures import (
    INTERVALS,
    LABELS,
    ROW,
    Figure,
    Panel,
    Sheet,
    label_rows,
    log_axis,
    mark_absent,
    paged,
)
from reports.render.styles import colour, legend_mark, marker, method_legend, ordered, solver_legend
from reports.render.tables import MIB, Table, record_table
from reports.result import NOT_CHECKED
from reports.statistics.ratios import intervals, mean, usable
from reports.statistics.records import Record, group, solver_name
from reports.views.ranking import rank_problem_files

ERROR_FLOOR = 1e-16
REFERENCES = {"CvxpyLayers": PAPER_PEERS, "exact": ("exact",)}


def own_problems(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    """What `run` shows."""
    yield from rank_problem_files(name, records)
    yield from time_figures(name, records)
    caption = f"The whole process tree, above its level before the layer was built. {INTERVALS}"
    draw = partial(_dot_plot, "peak_memory_bytes", "memory (MiB)", MIB)
    yield from paged(Figure(f"{name}-memory", "Peak memory", caption, records, draw))
    yield from accuracy(name, records)


def time_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    heading = "Forward plus backward time for one batch"
    draw = partial(_dot_plot, "total", "time (s)", 1)
    return paged(Figure(f"{name}-time", heading, INTERVALS, records, draw))


def accuracy(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "The worst sample's relative error against the exact gradient. Errors stop at "
        f"{ERROR_FLOOR:g}. Lower left is better. {INTERVALS}"
    )
    for loss, alike in group(
        (r for r in records if r.cell.backward), lambda r: r.cell.loss
    ).items():
        page, heading = (
            f"{name}-error-against-time-{loss}",
            f"Gradient error against time, {loss} loss",
        )
        yield from paged(Figure(page, heading, caption, alike, _errors))


def interfaces(name: str, records: Sequence[Record]) -> list[Table]:
    groups = group(records, lambda r: (r.conditions, r.cell.solver)).values()
    entries = ((record, _time_per_sample(record)) for alike in groups for record in ordered(alike))
    caption = "With the range of the repeats, and the mean iterations a sample."
    return record_table(f"{name}-time", "Stock CVXPY against DiffAPQP's modes", caption, entries)


def _time_per_sample(record: Record) -> dict[str, Any]:
    cell, times = record.cell, record.samples("forward") / record.cell.batch
    mode = (
        f"warm_start={cell.mode == 'wu'}" if cell.method == "cvxpy" else (cell.mode or "").upper()
    )
    row = {
        "solver": solver_name(cell.solver),
        "interface": record.method,
        "mode": f"{mode} {record.suffix}".strip(),
        "status": record.status,
    }
    if not record.ok or not times.size:
        return row
    return row | {
        "time per sample (s)": mean(record, "forward", cell.batch),
        "fastest (s)": float(times.min()),
        "slowest (s)": float(times.max()),
        "iterations": record.value("iterations"),
    }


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


def error_panels(
    sheet: Sheet, panels: Iterable[Panel]
) -> Iterator[tuple[Axes, dict[Record, float]]]:
    """Draw the axes, intervals and absent cells of gradient error against time.

    Yields each panel with the errors that are left to mark in it.
    """
    errors = {
        record: max(error, ERROR_FLOOR)
        for record in sheet.records
        if usable(record, "total") and isinstance(error := record.gradient_error, float)
    }
    for ax, panel, band in panels:
        drawn = {record: errors[record] for record in panel if record in errors}
        log_axis(ax.xaxis, [time for record in drawn for time in record.rounds("total").values()])
        log_axis(ax.yaxis, list(errors.values()))
        ax.set_xlabel("forward plus backward (s)")
        ax.set_ylabel("relative error" if panel[0] is band[0] else "")
        ax.grid()
        low, high = intervals(list(drawn), "total")
        ax.hlines(list(drawn.values()), low, high, [colour(r) for r in drawn], lw=0.8)
        absent = group((r for r in panel if r not in errors), lambda r: r.status)
        text = ", ".join(
            f"{len(cells)} {NOT_CHECKED if status == 'ok' else status.replace('_', ' ')}"
            for status, cells in absent.items()
        )
        ax.text(0.98, 0.02, text, size=8, ha="right", color="#555555", transform=ax.transAxes)
        yield ax, drawn


def _errors(sheet: Sheet) -> None:
    legend = method_legend(sheet.records) + solver_legend(sheet.records)
    for ax, errors in error_panels(sheet, sheet.panels(legend, lambda _: 2.1, gap=0.5)):
        for shape, drawn in group(errors, marker).items():
            x, y = [r.value("total") or 0 for r in drawn], [errors[r] for r in drawn]
            size, colours = 80 if shape == "*" else 24, [colour(record) for record in drawn]
            ax.scatter(x, y, size, colours, marker=shape, lw=0.3, edgecolors="white", zorder=3)


def _dot_plot(metric: str, axis: str, unit: float, sheet: Sheet) -> None:
    """One metric of every cell: a panel for each problem and its settings, a line for each method.

    Dots, unlike bars, need no zero, so they stay truthful on a log axis.
    """
    records, legend = sheet.records, method_legend(sheet.records)
    if split := metric == "total" and any(record.cell.backward for record in records):
        legend.append(legend_mark("forward pass alone", marker="o", mfc="white"))
    if any(record.below_resolution(metric) for record in records):
        legend.append(legend_mark("below the resolution", marker="o", mfc="white"))
    metrics = ("total", "forward") if split else (metric,)
    values = [v / unit for r in records if r.ok for m in metrics for v in r.samples(m)]
    panels = sheet.panels(
        legend, lambda band: ROW * (len(ordered(band)) + 1), left=LABELS, gap=0.25
    )
    for ax, panel, band in panels:
        rows = label_rows(ax, ordered(band), visible=panel[0] is band[0])
        ax.set_xlabel(axis)
        log_axis(ax.xaxis, values)
        drawn = mark_absent(ax, panel, rows, metric, "below resolution")
        y, colours = [rows[r.label] for r in drawn], [colour(r) for r in drawn]
        x = [(r.value(metric) or 0) / unit for r in drawn]
        if split:
            forward = [r.value("forward") or np.nan for r in drawn]
            ax.hlines(y, forward, x, colors=colours, linewidth=0.6, linestyle=":")
            ax.scatter(forward, y, s=13, facecolors="white", edgecolors=colours, lw=0.8, zorder=3)
        low, high = intervals(drawn, metric, unit)
        ax.hlines(y, low, high, colors=colours, linewidth=1.6)
        fills = ["white" if r.below_resolution(metric) else colour(r) for r in drawn]
        ax.scatter(x, y, 15, facecolors=fills, edgecolors=colours, lw=0.8, zorder=4, clip_on=False)
