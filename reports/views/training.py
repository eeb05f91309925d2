"""Tables and figures of the experiments that train a forecaster through the dispatch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from reports.render.figures import (
    LABELS,
    ROW,
    WHISKERS,
    Figure,
    Sheet,
    label_rows,
    mark_absent,
    numbered,
    paged,
    title,
    whiskers,
)
from reports.render.styles import (
    colour,
    legend_box,
    legend_mark,
    marker,
    method_legend,
    ordered,
    pale,
    solver_legend,
)
from reports.render.tables import Table, about, plain, precise, record_table
from reports.result import NOT_CHECKED
from reports.statistics.ratios import intervals, mean
from reports.statistics.records import Record, comparable, varying
from reports.views.cells import mebibytes

UNITS = {"closed-loop": "$", "counterfactual": "($/1e6)²"}
# Each part of an epoch: its name, its colour (None for the method's own), and whether it is pale.
PARTS = {
    "opt_forward_s": ("optimisation, forward (dark)", None, False),
    "opt_backward_s": ("optimisation, backward (pale)", None, True),
    "nn_forward_s": ("network, forward", "#F0E442", False),
    "nn_backward_s": ("network, backward", "#8A7B00", False),
    "validation_s": ("validation", "#FFFFFF", False),
}
EPOCHS = "Times are means over the epochs after the first, which only evaluates."
REFERENCES = {"cvxpylayers": "CvxpyLayers Clarabel", "exact": "exact gradient"}
# Each column of cosines, with its forecast and its statistic.
COSINES = {
    f"{series} {heading}": (series, heading.lower())
    for series in ("load", "solar", "wind")
    for heading in ("mean", "P05")
}


def training(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    caption = f"{EPOCHS} {WHISKERS}"
    yield from paged(Figure(f"{name}-epochs", "Epoch time and losses", caption, records, _epochs))
    groups = [ordered(alike) for alike in comparable(records)]
    entries = [(record, _resources(record)) for alike in groups for record in alike]
    caption = f"{EPOCHS} An epoch includes validation."
    yield from record_table(f"{name}-resources", "Resources and test loss", caption, entries)
    accepted = ([r for r in alike if r.ok and not r.cell.replay_days] for alike in groups)
    chosen = [alike[0] for alike in accepted if alike]
    entries = [(record, row) for record in chosen for row in _outcome(record)]
    caption = (
        "Forecast errors are mean squares on the test days. Persistence repeats the day before."
    )
    yield from record_table(f"{name}-outcome", "What fine-tuning achieved", caption, entries)
    days = [
        record for record in chosen if record.result.dispatch_day and not record.cell.training_seed
    ]
    for number, record in enumerate(days, start=1):
        page = numbered(f"{name}-dispatch-day", number)
        caption = f"The first test day, {record.workload} training with {record.label}."
        yield Figure(page, "Dispatch before and after fine-tuning", caption, [record], _day)


def own_training(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    yield from training(name, records)
    if any(record.result.gradient_similarity for record in records):
        yield from gradient_tables(name, records)


def gradient_tables(name: str, records: Sequence[Record]) -> Iterator[Table]:
    trained = [record for record in records if not record.cell.replay_days]
    for scope in ("first_batch", "all_samples"):
        yield from record_table(
            f"{name}-{scope.replace('_', '-')}",
            f"Similarity of the forecast gradients, {scope.replace('_', ' ')}",
            "The mean and the 5th percentile of each sample's cosine, and the mean relative error.",
            ((record, row) for record in trained for row in _similarity(record, scope)),
        )


def _similarity(record: Record, scope: str) -> Iterator[dict[str, Any]]:
    lead = {"method": record.label, "status": record.status}
    references = record.result.similarity(scope) if record.ok else {}
    if not references:
        yield lead
    for name, found in references.items():
        shown = {heading: found.cosine(*which) for heading, which in COSINES.items()}
        shown["relative error"] = found.error
        against = {"against": REFERENCES.get(name, name), "samples": found.samples}
        yield lead | against | (shown if found.checked else dict.fromkeys(shown, NOT_CHECKED))


def _resources(record: Record) -> dict[str, Any]:
    values = {
        "mean cores": record.value("mean_cores"),
        "peak memory (MiB)": mebibytes(record),
        "opt. forward (s)": mean(record, "forward"),
        "opt. backward (s)": mean(record, "backward"),
        "epoch (s)": mean(record, "total"),
        f"test loss, {_unit(record)}": precise(record.value("test_loss")),
    }
    return {"method": record.label, "status": record.status} | (values if record.ok else {})


def _outcome(record: Record) -> Iterator[dict[str, Any]]:
    result, unit = record.result, _unit(record)
    errors = result.forecast_mse or {}
    values = {
        "forecast error, pre-trained": errors.get("pretrained"),
        "forecast error, persistence": errors.get("persistence"),
        f"test loss before fine-tuning, {unit}": result.initial_test_loss,
        f"test loss after fine-tuning, {unit}": result.test_loss,
        f"test loss with a perfect forecast, {unit}": result.perfect_test_loss,
        "days with a congested line": result.days_congested,
        "days with load shed": result.days_shed,
        "days counted": result.days_counted,
    }
    for quantity, value in values.items():
        yield {"method": record.label, "quantity": quantity, "value": precise(value)}


def _epochs(sheet: Sheet) -> None:
    records = sheet.records
    bands = [ordered(alike) for alike in comparable(records)]
    legend: list[Artist] = [*method_legend(records), *solver_legend(records)]
    legend += [legend_box(PARTS[part][0], part_colour(part, bands[0][0])) for part in PARTS]
    heights = [max(1.6, 1.25 * ROW * (len(band) + 1)) for band in bands]
    axes = sheet.grid(heights, 3, legend, left=LABELS - 0.4, gap=0.85)
    names = varying(records)
    for index, band in enumerate(bands):
        bars, *curves = axes[3 * index : 3 * index + 3]
        bars.set_title(plain(about(band[0], names)), loc="left", pad=14)
        _epoch_bars(bars, band)
        if band[0].cell.replay_days:
            # A replay has no losses, so its bars take the whole result.
            bars.set_position(Bbox.union([ax.get_position() for ax in (bars, *curves)]))
            for ax in curves:
                ax.remove()
            continue
        for ax, loss in zip(curves, ("train", "validation"), strict=True):
            ax.set(xlabel="epoch", ylabel=f"{loss} loss, {_unit(band[0])}")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            ax.ticklabel_format(axis="y", scilimits=(-3, 8))
            ax.grid()
            for record in (record for record in reversed(band) if record.ok):
                losses = record.losses(loss)
                style: Any = {"color": colour(record), "marker": marker(record), "mfc": "none"}
                ax.plot(range(1, losses.size + 1), losses, lw=0.9, **style)


def _epoch_bars(ax: Axes, band: Sequence[Record]) -> None:
    """Stacked bars add up only on a linear axis, so each total is also written out."""
    rows = label_rows(ax, band)
    drawn = mark_absent(ax, band, rows, "total", "no training epoch")
    y, left = [rows[record.label] for record in drawn], np.zeros(len(drawn))
    seconds = [part_seconds(record) for record in drawn]
    for part in PARTS:
        widths = np.array([own[part] for own in seconds])
        ax.barh(
            y, widths, 0.7, left, color=[part_colour(part, r) for r in drawn], ec="black", lw=0.3
        )
        left = left + widths
    reach = whiskers(ax, y, left, intervals(drawn, "total"), upright=False)
    for line, record, end in zip(y, drawn, reach, strict=True):
        total = mean(record, "total")
        ax.text(end, line, f" {total.rounded() if total else ''}", size=8, va="center")
    ax.set(xlim=(0, 1.22 * max(reach, default=1)), xlabel="time per epoch (s)")


def part_seconds(record: Record) -> dict[str, float]:
    """The seconds of each part of an epoch. They share out the total that the tables give."""
    parts = {part: float(record.samples(part).sum()) for part in PARTS}
    scale = (record.value("total") or 0) / (sum(parts.values()) or 1)
    return {part: seconds * scale for part, seconds in parts.items()}


def part_colour(part: str, record: Record) -> str:
    _, own, is_pale = PARTS[part]
    shade = own or colour(record)
    return pale(shade) if is_pale else shade


def _day(sheet: Sheet) -> None:
    (record,) = sheet.records
    day = record.result.model_dump()["dispatch_day"]
    styles: dict[str, Any] = {
        "before": {"color": "black", "linestyle": "--", "marker": "x"},
        "after": {"color": colour(record), "linestyle": "-", "marker": "o"},
    }
    legend = [legend_mark(f"{when} fine-tuning", **style) for when, style in styles.items()]
    names = ["realised load", *day["before"]]
    axes = sheet.grid([1.4] * -(-len(names) // 3), 3, legend, len(names))
    axes[0].plot(day["hours"], day["load"], color="#666666", marker=".")
    for ax, name in zip(axes[1:], names[1:], strict=False):
        for when, style in styles.items():
            # Without rounding, a series that is zero would fill its panel with the solver's noise.
            ax.plot(day["hours"], np.round(day[when][name], 2), ms=3, **style)
    for ax, name in zip(axes, names, strict=False):
        title(ax, name.replace("_", " "), 3)
        low, high = ax.get_ylim()
        ax.set(xlabel="hour", ylabel="MW", ylim=(low, max(high, low + 1)))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        ax.grid()


def _unit(record: Record) -> str:
    return UNITS.get(record.workload, "unit unknown")
