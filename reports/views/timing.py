"""Tables and figures of the experiments that time one batch through a layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from reports.cell import PAPER_PEERS
from reports.render.figures import Figure, Sheet, log_axis, mark_status, pages
from reports.render.styles import colour, key, marker, method_keys, ordered, solver_keys
from reports.render.tables import MIB, Table, table
from reports.result import NOT_CHECKED
from reports.statistics.ratios import ends, level, usable
from reports.statistics.records import Record, group, solver_name
from reports.views.ranking import rank_problem_files

INTERVALS = "Solid lines are 95% intervals over rounds. A cell from one process has none."
ERROR_FLOOR = 1e-16
REFERENCES = {"CvxpyLayers": PAPER_PEERS, "exact": ("exact",)}


def interfaces(name: str, records: Sequence[Record]) -> Iterator[Table]:
    entries = []
    for alike in group(records, lambda r: (r.conditions, r.cell.solver)).values():
        for record in ordered(alike):
            cell, times = record.cell, record.samples("forward") / record.cell.batch
            mode = (cell.mode or "").upper()
            if cell.method == "cvxpy":
                mode = f"warm_start={cell.mode == 'wu'}"
            row = {
                "solver": solver_name(cell.solver),
                "interface": record.method,
                "mode": f"{mode} {record.suffix}".strip(),
                "status": record.status,
            }
            figures = {}
            if record.ok and times.size:
                figures = {
                    "time per sample (s)": level(
                        {k: t / cell.batch for k, t in record.rounds("forward").items()}
                    ),
                    "fastest (s)": float(times.min()),
                    "slowest (s)": float(times.max()),
                    "iterations": record.value("iterations"),
                }
            entries.append((record, row | figures))
    caption = "With the range of the repeats, and the mean iterations a sample."
    yield from table(f"{name}-time", "Stock CVXPY against DiffAPQP's modes", caption, entries)


def time_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    heading = "Forward plus backward time for one batch"
    yield from dot_figures(f"{name}-time", heading, INTERVALS, records, "total", "time (s)")


def memory_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = f"The whole process tree, above its level before the layer was built. {INTERVALS}"
    metric, axis = "peak_memory_bytes", "memory (MiB)"
    yield from dot_figures(
        f"{name}-memory", "Peak memory", caption, records, metric, axis, unit=MIB
    )


def own_problems(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    yield from rank_problem_files(name, records)
    yield from time_figures(name, records)
    yield from memory_figures(name, records)
    yield from accuracy(name, records)


def cosines_table(name: str, records: Sequence[Record]) -> Iterator[Table]:
    parameters = dict.fromkeys(parameter for r in records for parameter in r.result.cosine or ())
    yield from table(
        f"{name}-cosines",
        "The cosines in figures",
        "The batch's mean cosine for each parameter: the lower of those with CvxpyLayers' SCS and "
        "Clarabel gradients, and that with the exact gradient. A blank has no reference, or a "
        "zero one.",
        (
            (
                record,
                {"method": record.label, "status": record.status}
                | {
                    f"{parameter}, {heading}": NOT_CHECKED
                    if record.gradient_error == NOT_CHECKED
                    else record.cosine(parameter, against)
                    for heading, against in REFERENCES.items()
                    for parameter in parameters
                },
            )
            for record in records
        ),
    )


def accuracy(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "The worst sample's relative error against the exact gradient. Errors stop at "
        f"{ERROR_FLOOR:g}. Lower left is better. {INTERVALS}"
    )
    differentiated = (r for r in records if r.cell.backward and r.status != "skipped")
    for loss, alike in group(differentiated, lambda r: r.cell.loss).items():
        heading = f"Gradient error against time, {loss} loss"
        for page, shown in pages(f"{name}-error-against-time-{loss}", alike):
            yield Figure(page, heading, caption, shown, _errors)


def plotted_errors(records: Sequence[Record]) -> dict[Record, float]:
    """The gradient errors that a log axis can show."""
    return {
        record: max(error, ERROR_FLOOR)
        for record in records
        if usable(record, "total") and isinstance(error := record.gradient_error, float)
    }


def error_panel(ax: Axes, panel: Sequence[Record], errors: dict[Record, float]) -> list[Record]:
    """Draw a panel's axes, intervals and count of absent cells. Return the records to mark."""
    drawn = [record for record in panel if record in errors]
    log_axis(ax.xaxis, [time for record in drawn for time in record.rounds("total").values()])
    log_axis(ax.yaxis, list(errors.values()))
    ax.set_xlabel("forward plus backward (s)")
    ax.grid()
    low, high = np.reshape([ends(r.rounds("total")) for r in drawn], (-1, 2)).T
    ax.hlines([errors[r] for r in drawn], low, high, [colour(r) for r in drawn], lw=0.8)
    absent = group((r for r in panel if r not in errors), lambda r: r.status)
    text = ", ".join(
        f"{len(cells)} {NOT_CHECKED if status == 'ok' else status.replace('_', ' ')}"
        for status, cells in absent.items()
    )
    ax.text(0.98, 0.02, text, size=8, ha="right", color="#555555", transform=ax.transAxes)
    return drawn


def _errors(sheet: Sheet) -> None:
    records = sheet.figure.records
    errors = plotted_errors(records)
    legend = method_keys(records) + solver_keys(records)
    for ax, panel, band in sheet.panels(legend, lambda _: 2.1, gap=0.5):
        ax.set_ylabel("relative error" if panel[0] is band[0] else "")
        for shape, drawn in group(error_panel(ax, panel, errors), marker).items():
            x, y = [r.value("total") or 0 for r in drawn], [errors[r] for r in drawn]
            size, colours = 80 if shape == "*" else 24, [colour(record) for record in drawn]
            ax.scatter(x, y, size, colours, marker=shape, lw=0.3, edgecolors="white", zorder=3)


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
        if any(record.below_resolution(metric) for record in shown):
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
    fills = ["white" if r.below_resolution(metric) else colour(r) for r in drawn]
    ax.scatter(x, y, 15, facecolors=fills, edgecolors=colours, lw=0.8, zorder=4, clip_on=False)
