"""Tables and figures of the experiments that train a forecaster through the dispatch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reports.cell import OURS
from reports.render.figures import (
    ROW,
    Figure,
    Sheet,
    about_error_bars,
    beside,
    error_bars,
    headings,
    label_margin,
    label_rows,
    letter,
    mark_absent,
    paged,
    title,
)
from reports.render.styles import colour, legend_box, marker, method_legend, ordered, solver_legend
from reports.render.tables import Table, precise, record_table
from reports.result import NOT_CHECKED
from reports.statistics.ratios import Estimate, mean
from reports.statistics.records import EPOCH_PARTS, Record, comparable
from reports.views.cells import mebibytes

UNITS = {"closed-loop": "$", "counterfactual": "($/1e6)²"}
# Each part of an epoch's bar: the times that it sums, and its shade.
PARTS = {
    "optimisation, forward": (("opt_forward_s",), "#4D4D4D"),
    "optimisation, backward": (("opt_backward_s",), "#B8B8B8"),
    "network": (("nn_forward_s", "nn_backward_s"), "#F0E442"),
    "validation": (("validation_s",), "#FFFFFF"),
}
# The inches that `epoch_bars` needs on its right, for its two columns of numbers.
NUMBERS = 0.85
EPOCHS = "Times are means over the epochs after the first, which only evaluates."
REPLAYED = "An estimate scales a replayed sample of days up to all the training days."
OFF_SCALE = "An error bar that reaches the edge goes on beyond it, and the tables give its end."
REFERENCES = {"cvxpylayers": "CvxpyLayers Clarabel", "exact": "exact gradient"}
# Each column of cosines, with its forecast and its statistic.
COSINES = {
    f"{series} {heading}": (series, heading.lower())
    for series in ("load", "solar", "wind")
    for heading in ("mean", "P05")
}


def training(name: str, records: Sequence[Record]) -> Iterator[Table]:
    """The tables of an experiment that trains."""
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


def own_training(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    """What `train` shows."""
    text = (
        "Each panel has an epoch's time by part and, unless it is a replay, the losses by epoch. "
        f"k$ is a thousand dollars. {EPOCHS} {about_error_bars(records)} {OFF_SCALE}"
    )
    figure = Figure(f"{name}-epochs", "Epoch time and losses", text, records, _epochs)
    yield from paged(figure, most=5)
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


def timed_and_trained(records: Sequence[Record]) -> tuple[list[Record], list[Record]]:
    """The records whose times are shown, and those of real training: one set of settings each.

    Times come from the replays if any was accepted. An estimate for a year never stands beside a
    few days' real time, nor one machine's beside another's.
    """

    def largest(own: Iterable[Record]) -> list[Record]:
        return max(comparable(own), key=lambda g: (sum(r.ok for r in g), len(g)), default=[])

    replayed = largest(record for record in records if record.cell.replay_days)
    trained = largest(record for record in records if not record.cell.replay_days)
    return replayed if any(record.ok for record in replayed) else trained or replayed, trained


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
    records, heading = sheet.records, headings(sheet.records)
    bands = [ordered(panel) for panel in sheet.figure.panels]
    heights = [max(1.0, 1.3 * ROW * len(band)) for band in bands]
    left = label_margin(record.label for record in records)
    axes = sheet.grid(heights, 4, training_legend(records), left=left, gap=0, above=0.32)
    for index, band in enumerate(bands):
        # The bars take the first two places, less the room for their numbers.
        bars, spare, *losses = axes[4 * index : 4 * index + 4]
        (x, y, width, height), inch = bars.get_position().bounds, 1 / sheet.canvas.get_figwidth()
        spare.remove()
        bars.set_position((x, y, 2 * width - NUMBERS * inch, height))
        title(bars, f"{letter(index)} {heading(band[0])}")
        epoch_bars(bars, band)
        for ax, loss in zip(losses, ("train", "validation"), strict=True):
            if band[0].cell.replay_days:
                ax.remove()
                continue
            ax.set_position((ax.get_position().x0 + 0.55 * inch, y, width - 0.55 * inch, height))
            loss_curves(ax, band, loss)


def training_legend(records: Sequence[Record]) -> list[Artist]:
    """For `epoch_bars`, and for `loss_curves` if any record has losses."""
    trained = [record for record in records if record.ok and not record.cell.replay_days]
    parts = [legend_box(label, shade) for label, (_, shade) in PARTS.items()]
    return [*parts, *method_legend(trained), *solver_legend(trained)]


def epoch_bars(ax: Axes, records: Sequence[Record]) -> None:
    """A bar of each record's mean epoch, with its total and the network's part in numbers."""
    rows = label_rows(ax, [record.label for record in records])
    drawn = mark_absent(ax, records, rows, "total", "no training epoch")
    longest = max((record.value("total") or 0 for record in drawn), default=0)
    unit, symbol = (60, "min") if longest > 300 else (1, "s")
    y, left = [rows[record.label] for record in drawn], np.zeros(len(drawn))
    seconds = [_part_seconds(record) for record in drawn]
    for part, (_, shade) in PARTS.items():
        widths = np.array([own[part] for own in seconds]) / unit
        ax.barh(y, widths, min(0.7, 0.2 * len(rows)), left, color=shade, ec="black", lw=0.3)
        left = left + widths
    reach = error_bars(ax, y, drawn, "total", unit)
    axis = f"{'estimated ' * bool(records[0].cell.replay_days)}time per epoch ({symbol})"
    # One wide interval must not flatten every bar.
    end = min(max(reach, default=0), 2 * longest / unit) or 1
    ax.set(xlim=(0, 1.03 * end), xlabel=axis)
    ax.locator_params(axis="x", nbins=4)
    totals = [mean(record, "total", unit) for record in drawn]
    columns = {
        f"total\n({symbol})": [total.rounded() if total else "" for total in totals],
        "network\n(s)": [Estimate(own["network"]).rounded() for own in seconds],
    }
    for inches, (heading, texts) in zip((0.32, 0.75), columns.items(), strict=True):
        beside(ax, inches, -0.5, heading, ha="right", va="bottom", linespacing=1)
        for row, text in zip(y, texts, strict=True):
            beside(ax, inches, row, text, ha="right")


def _part_seconds(record: Record) -> dict[str, float]:
    """The seconds of each part of an epoch. They share out the total that the tables give."""
    sums = {key: float(record.samples(key).sum()) for key in EPOCH_PARTS}
    scale = (record.value("total") or 0) / (sum(sums.values()) or 1)
    return {part: scale * sum(sums[key] for key in keys) for part, (keys, _) in PARTS.items()}


def loss_curves(ax: Axes, records: Sequence[Record], loss: str) -> None:
    """The accepted records' loss by epoch, on the "train" or the "validation" days."""
    # Units in which the labels are short: thousands of dollars, and their square.
    scales = {"closed-loop": (1e3, " (k$)"), "counterfactual": (1e-6, " (k$)²")}
    scale, unit = scales.get(records[0].workload, (1, ""))
    for record in (record for record in records if record.ok):
        losses = record.losses(loss) / scale
        # The curves nearly coincide, so a peer's is wider and lies underneath.
        style = {"lw": 0.8, "ms": 3} if record.cell.method == OURS else {"lw": 2, "ms": 6}
        line: Any = {"color": colour(record), "marker": marker(record), "mfc": "white", **style}
        ax.plot(range(1, losses.size + 1), losses, zorder=5 - style["lw"], **line)
    ax.set(xlabel="epoch", ylabel=f"{'training' if loss == 'train' else loss} loss{unit}")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.locator_params(axis="y", nbins=4)
    ax.ticklabel_format(axis="y", style="plain")
    ax.margins(0.06, 0.12)
    ax.grid()


def _unit(record: Record) -> str:
    return UNITS.get(record.workload, "unit unknown")
