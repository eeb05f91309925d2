"""Tables and figures of the experiments that time one batch through a layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.collections import PolyCollection

from reports.cell import PAPER_PEERS
from reports.dots import dot_figures
from reports.drawing import (
    Figure,
    Sheet,
    colour,
    key,
    log_axis,
    mark_status,
    marker,
    method_keys,
    ordered,
    pages,
    solver_keys,
)
from reports.listing import MIB
from reports.ratios import usable
from reports.records import Record, group, solver_name
from reports.tables import Table, table

__all__ = [
    "accuracy",
    "end_to_end",
    "forward_modes",
    "interfaces",
    "memory_figures",
    "own_problems",
    "time_figures",
]

SPREAD = "Dots are medians, and solid lines span the repeats."
ERROR_FLOOR = 1e-16
REFERENCES = {"CvxpyLayers": PAPER_PEERS, "exact": ("exact",)}
# The least cosine of each shade. Shades of one hue stay apart in grey and in any colour vision.
SHADES = {0.9999: "#DEDCEE", 0.999: "#BCB8DC", 0.99: "#9A93C6", 0.9: "#6A51A3", -np.inf: "#2B0A57"}
BOX = np.array([(-0.47, -0.44), (0.47, -0.44), (0.47, 0.44), (-0.47, 0.44)])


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
                    "time per sample (s)": float(np.median(times)),
                    "fastest (s)": float(times.min()),
                    "slowest (s)": float(times.max()),
                    "iterations": record.value("iterations"),
                }
            entries.append((record, row | figures))
    caption = "The median over the repeats, with its range, and the mean iterations a sample."
    yield from table(f"{name}-time", "Stock CVXPY against DiffAPQP's modes", caption, entries)


def forward_modes(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "CS: cold start; WS: warm start; UP: workspace update; WU: both. The perturbed batch is "
        f"timed after the base batch. An LP keeps its active set, which flatters WS. {SPREAD}"
    )
    heading = "Forward time by solver and mode"
    yield from dot_figures(f"{name}-time", heading, caption, records, "forward", "time (s)")


def time_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    heading = "Forward plus backward time for one batch"
    yield from dot_figures(f"{name}-time", heading, SPREAD, records, "total", "time (s)")


def memory_figures(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "The whole process tree, above its level before the layer was built; one figure a cell."
    )
    metric, axis = "peak_memory_bytes", "memory (MiB)"
    yield from dot_figures(
        f"{name}-memory", "Peak memory", caption, records, metric, axis, unit=MIB
    )


def own_problems(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    yield from time_figures(name, records)
    yield from memory_figures(name, records)
    yield from accuracy(name, records)


def end_to_end(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    yield from time_figures(name, records)
    caption = (
        "The batch's mean cosine for each parameter. Left: the paper's measure, the lower of those "
        "with CvxpyLayers' SCS and Clarabel gradients. Right: with the exact gradient. A blank has "
        "no reference, or a zero one."
    )
    for page, shown in pages(f"{name}-cosine-similarity", records):
        yield Figure(page, "Cosine similarity of the gradients", caption, shown, _cosines)
    parameters = _parameters(records)
    yield from table(
        f"{name}-cosines",
        "The cosines in figures",
        caption,
        (
            (
                record,
                {"method": record.label, "status": record.status}
                | {
                    f"{parameter}, {heading}": record.cosine(parameter, against)
                    for heading, against in REFERENCES.items()
                    for parameter in parameters
                },
            )
            for record in records
        ),
    )
    caption = f"CPU time of the process tree over wall time, forward plus backward. {SPREAD}"
    yield from dot_figures(
        f"{name}-cpu", "Cores in use", caption, records, "mean_cores", "mean cores", log=False
    )
    caption = f"CPU time of the process tree, forward plus backward. {SPREAD}"
    yield from dot_figures(
        f"{name}-cpu-work", "CPU work", caption, records, "cpu_s", "core-seconds"
    )
    yield from memory_figures(name, records)


def _cosines(sheet: Sheet) -> None:
    parameters = _parameters(sheet.figure.records)
    columns = [(name, against) for against in REFERENCES.values() for name in parameters]
    legend = [
        key(f"≥ {least}" if least > -1 else "lower", marker="s", ms=9, mew=0.3, mfc=shade)
        for least, shade in SHADES.items()
    ]
    for ax, panel, rows in sheet.lined_panels(legend):
        ax.grid(False)
        ax.set_xlim(-0.5, max(len(columns), 1) - 0.5)
        ax.set_xticks(range(len(columns)), [name for name, _ in columns])
        ax.set_xlabel("CvxpyLayers    |          exact        ")
        ax.axvline(len(parameters) - 0.5, color="black", lw=0.6)
        boxes, shades = [], []
        for record in panel:
            y = rows[record.label]
            cosines = ((x, record.cosine(*column)) for x, column in enumerate(columns))
            found = {x: cosine for x, cosine in cosines if record.ok and cosine is not None}
            if not found:
                mark_status(ax, record, y)
            for x, cosine in found.items():
                boxes.append(np.array([x, y]) + BOX)
                shades.append(next(s for least, s in SHADES.items() if cosine >= least))
                if cosine < 0.99:
                    # Rounded down, so that the number agrees with its shade.
                    text = f"{np.floor(100 * cosine) / 100:.2f}"
                    ax.text(x, y, text, size=7.5, ha="center", va="center", color="white")
        ax.add_collection(PolyCollection(boxes, facecolors=shades, lw=0), autolim=False)


def _parameters(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(name for r in records for name in r.row.cosine or ()))


def accuracy(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "The worst sample's relative error against the exact gradient, and the median time, with "
        f"a line over the repeats. Errors stop at {ERROR_FLOOR:g}. Lower left is better."
    )
    for loss, alike in group(
        (r for r in records if r.cell.backward), lambda r: r.cell.loss
    ).items():
        heading = f"Gradient error against time, {loss} loss"
        for page, shown in pages(f"{name}-error-against-time-{loss}", alike):
            yield Figure(page, heading, caption, shown, _errors)


def _errors(sheet: Sheet) -> None:
    records = sheet.figure.records
    errors = {
        record: max(error, ERROR_FLOOR)
        for record in records
        if usable(record, "total") and (error := record.worst("gradient_error")) is not None
    }
    legend = method_keys(records) + solver_keys(records)
    for ax, panel, band in sheet.panels(legend, lambda _: 2.1, gap=0.5):
        log_axis(ax.xaxis, [time for record in errors for time in record.samples("total")])
        log_axis(ax.yaxis, list(errors.values()))
        ax.set_xlabel("forward plus backward (s)")
        ax.set_ylabel("relative error" if panel[0] is band[0] else "")
        ax.grid()
        for shape, drawn in group((r for r in panel if r in errors), marker).items():
            times, y = [r.samples("total") for r in drawn], [errors[r] for r in drawn]
            colours = [colour(record) for record in drawn]
            ax.hlines(y, [t.min() for t in times], [t.max() for t in times], colours, lw=0.8)
            x, size = [np.median(t) for t in times], 80 if shape == "*" else 24
            ax.scatter(x, y, size, colours, marker=shape, lw=0.3, edgecolors="white", zorder=3)
        absent = group((r for r in panel if r not in errors), lambda r: r.status)
        text = "\n".join(
            f"{len(cells)} {'without an exact gradient' if status == 'ok' else status}"
            for status, cells in absent.items()
        )
        ax.text(0.98, 0.02, text, size=8, ha="right", color="#555555", transform=ax.transAxes)
