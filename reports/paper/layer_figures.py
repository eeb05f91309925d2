"""The paper's Figures 5 to 10, on the random problems."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from reports.cell import OURS, PAPER_BASELINE, PAPER_PEERS
from reports.render.figures import WHISKERS, Draw, Figure, Sheet, tried, whiskers
from reports.render.styles import (
    MODES,
    PASSES,
    colour,
    family,
    legend_box,
    legend_mark,
    ordered,
    pale,
)
from reports.render.tables import about, plain
from reports.result import NOT_CHECKED
from reports.statistics.ratios import Estimate, intervals
from reports.statistics.records import Record, group, solver_name, varying

# The paper's eight problems, a QP beside the LP with the same kind of data.
PROBLEMS = {
    f"{kind}-{matrices}-{data}": f"{kind.upper()}, {matrices}, {words}"
    for matrices in ("dense", "sparse")
    for data, words in (("conditioned", "well-conditioned"), ("random", "random"))
    for kind in ("qp", "lp")
}
# The least cosine of each shade. Shades of one hue stay apart in grey and in any colour vision.
SHADES = {0.999: "#F4F4F4", 0.99: "#D6D6D6", 0.9: "#A5A5A5", -np.inf: "#3A3A3A"}
HATCH = "//////"
_MARKS = {"x": "no accepted answer", "_": "not run yet", ".": "too small to measure"}


@dataclass(frozen=True)
class BarChart:
    title: str
    caption: str
    metric: str
    axis: str
    unit: float = 1.0

    def series(self, record: Record) -> tuple[str, str]:
        """The legend entry and the colour of a record's bar. Forward times go by mode."""
        if self.metric != "forward":
            return family(record), colour(record)
        own = MODES.get(record.cell.mode or "") if record.cell.method == OURS else None
        return own or (record.method, colour(record))


_MODES = (
    "The perturbed batch is timed after the base batch. Clarabel and Gurobi have one form of "
    "reuse, shown as WU. An LP keeps its active set, which flatters WS."
)
_TIME = "DiffAPQP runs with a warm start and update (WU). The regulariser is added to LPs only."
_CPU = "CPU time of the process tree, forward plus backward"
_MEMORY = "The whole process tree, above its level before the layer was built."
BAR_CHARTS = {
    "figure-5": BarChart("Forward time by solver and mode", _MODES, "forward", "forward time (s)"),
    "figure-6": BarChart("End-to-end time for one batch", _TIME, "total", "time (s)"),
    "figure-8": BarChart("Cores in use", f"{_CPU}, over wall time.", "mean_cores", "mean cores"),
    "figure-9": BarChart("CPU work", f"{_CPU}.", "cpu_s", "core-seconds"),
    "figure-10": BarChart("Peak memory", _MEMORY, "peak_memory_bytes", "memory (GB)", 1e9),
}


def bar_figure(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    chart = BAR_CHARTS[name]
    return _figure(name, chart.title, chart.caption, records, partial(_bars, chart), WHISKERS)


def cosine_figure(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    caption = (
        "For the gradients of q, h and b: the batch's mean cosine with CvxpyLayers' gradient, on "
        "SCS or on Clarabel, whichever is lower. Figures are rounded down."
    )
    compared = [record for record in records if record.cell.method != PAPER_BASELINE] or records
    return _figure(name, "Cosine similarity of the gradients", caption, compared, _cosines, "")


def _figure(
    name: str, title: str, caption: str, records: Sequence[Record], draw: Draw, footnote: str
) -> Iterator[Figure]:
    shown = tried(records)
    if skipped := len(records) - len(shown):
        caption += f" {skipped} skipped cells, which do not exist or need a licence, are left out."
    if shown:
        yield Figure(f"paper/{name}", title, caption, shown, draw, printed=True, footnote=footnote)


def _panels(records: Sequence[Record]) -> list[list[Record]]:
    """The problems in the paper's order. A problem's further panels, if any, follow them all."""
    order = list(PROBLEMS)
    ranked = sorted(
        records, key=lambda r: order.index(r.workload) if r.workload in order else len(order)
    )
    by_problem = [
        sorted(group(own, lambda r: r.settings).values(), key=_regularised)
        for own in group(ranked, lambda r: r.workload).values()
    ]
    return [panel for layer in zip_longest(*by_problem) for panel in layer if panel]


def _regularised(records: Sequence[Record]) -> bool:
    return all(record.cell.regularization_eps for record in records)


def _heading(records: Sequence[Record], names: Sequence[str]) -> str:
    task = records[0].workload
    problem = PROBLEMS.get(task, task) + ", regularised" * _regularised(records)
    return plain(about(records[0], names).replace(task, problem, 1))


def _bars(chart: BarChart, sheet: Sheet) -> None:
    records = sheet.records
    series = dict(map(chart.series, ordered(records)))
    legend: list[Artist] = [legend_box(label, shade) for label, shade in series.items()]
    if chart.metric == "total":
        legend += [
            legend_box("dark: forward", "#555555"),
            legend_box("pale: backward", pale("#555555")),
        ]
    for eps in sorted({record.cell.regularization_eps for record in records} - {0}):
        legend.append(legend_box(f"regularised, ε = {eps:g}", "white", hatch=HATCH))
    marks = {_mark(record, chart.metric) for record in records}
    legend += [
        legend_mark(words, marker=shape) for shape, words in _MARKS.items() if shape in marks
    ]
    panels, names = _panels(records), varying(records)
    rows = -(-len(panels) // 2)
    margins = {"left": 0.45, "gap": 0.4, "above": 0.2, "below": 0.2, "right": 0.05}
    # Lower panels keep six rows on one printed page.
    axes = sheet.grid([1.05 if rows <= 4 else 0.8] * rows, 2, legend, len(panels), **margins)
    for index, (ax, panel) in enumerate(zip(axes, panels, strict=False)):
        ax.set_title(_heading(panel, names), pad=3, loc="left")
        ax.set_ylabel(chart.axis if index % 2 == 0 else "", labelpad=2)
        _groups(ax, chart, panel)


def _mark(record: Record, metric: str) -> str | None:
    """What stands in the place of a bar."""
    if not record.ok:
        return "_" if record.status == "missing" else "x"
    return "." if record.below_resolution(metric) or (record.value(metric) or 0) <= 0 else None


def _groups(ax: Axes, chart: BarChart, panel: Sequence[Record]) -> None:
    """A group of bars for each of DiffAPQP's solvers, then a shaded one for each other method."""
    groups = list(group(ordered(panel), lambda r: (r.method, r.cell.solver)).values())
    width = 0.84 / max(3, *map(len, groups))
    places = {
        record: number + width * (index - (len(alike) - 1) / 2)
        for number, alike in enumerate(groups)
        for index, record in enumerate(alike)
    }
    drawn = [record for record in places if not _mark(record, chart.metric)]
    x, shades = [places[record] for record in drawn], [chart.series(r)[1] for r in drawn]
    tops = np.array([record.value(chart.metric) for record in drawn], dtype=float) / chart.unit
    style: Any = {"ec": "black", "lw": 0.3}
    hatches = [HATCH if record.cell.regularization_eps else "" for record in drawn]
    if chart.metric == "total" and drawn:
        forward = np.array([record.value("forward") for record in drawn], dtype=float)
        ax.bar(
            x, tops - forward, width, forward, color=[*map(pale, shades)], hatch=hatches, **style
        )
        ax.bar(x, forward, width, color=shades, hatch=hatches, **style)
    elif drawn:
        ax.bar(x, tops, width, color=shades, hatch=hatches, **style)
    reach = whiskers(ax, x, tops, intervals(drawn, chart.metric, chart.unit))
    for record, place in places.items():
        if mark := _mark(record, chart.metric):
            ax.plot(place, 0.045, f"k{mark}", ms=3, mew=0.7, transform=ax.get_xaxis_transform())
    ceiling = 1.2 * (reach.max(initial=0) or 1)
    ax.set(xlim=(-0.55, len(groups) - 0.45), ylim=(0, ceiling))
    for place, top, end in zip(x, tops, reach, strict=True):
        if top < 0.02 * ceiling:
            # This bar is too low to see. Its label must clear its whisker and close neighbours.
            near = tops[abs(np.subtract(x, place)) < min(1.1 * width, 0.16)]
            y = min(max(near.max(), end) + 0.04 * ceiling, 0.7 * ceiling)
            text = Estimate(top).rounded()
            ax.text(place, y, text, size=6, rotation=90, ha="center", va="bottom")
    ax.locator_params(axis="y", nbins=4)
    ax.grid(axis="y", lw=0.5)
    ax.set_xticks(range(len(groups)), [_solver(alike[0]) for alike in groups], size=7)
    ax.tick_params(axis="x", length=0)
    others = [(n, alike[0]) for n, alike in enumerate(groups) if alike[0].cell.method != OURS]
    for method, own in group(others, lambda entry: entry[1].method).items():
        first, last = own[0][0], own[-1][0]
        ax.axvspan(first - 0.48, last + 0.48, color="#F0F0F0", lw=0, zorder=0)
        middle, top = (first + last) / 2, 0.99 * ceiling
        ax.text(middle, top, plain(method), size=7, ha="center", va="top")


def _solver(record: Record) -> str:
    """A method with no choice of solver keeps the default name, which would mislead."""
    unnamed = record.cell.solver == "auto" and record.cell.method != OURS
    return "" if unnamed else plain(solver_name(record.cell.solver))


def _cosines(sheet: Sheet) -> None:
    def column(record: Record) -> tuple[str, str]:
        if record.cell.method != OURS:
            return plain(record.method), _solver(record)
        backward = record.cell.backward or ""
        return _solver(record), PASSES.get(backward, [backward])[0].split()[0]

    records = sheet.records
    names = varying(records)
    ranked = sorted(
        (record for panel in _panels(records) for record in panel),
        key=lambda record: (record.cell.regularization_eps, record.workload.startswith("lp-")),
    )
    lines = group(ranked, lambda record: _heading([record], names))
    columns = list(dict.fromkeys(map(column, ordered(records))))
    legend: list[Artist] = [
        legend_box(f"≥ {least}" if least > -1 else "lower", shade)
        for least, shade in SHADES.items()
    ]
    legend += [legend_mark(_MARKS["x"], marker="x"), legend_mark(NOT_CHECKED, marker="_")]
    left = min(0.1 + 0.043 * max(map(len, lines)), 3.0)
    axes = sheet.grid(
        [0.125 * len(lines)] * 3, 1, legend, left=left, above=0.2, below=0.3, right=0.05
    )
    for ax, parameter in zip(axes, "qhb", strict=True):
        ax.set_title(f"gradient of {parameter}", pad=3, loc="left")
        ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(lines) - 0.5, -0.5))
        ax.set_yticks(range(len(lines)), list(lines), size=7)
        ax.set_xticks(range(len(columns)), [variant for _, variant in columns], size=7)
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        for solver, own in group(range(len(columns)), lambda n: columns[n][0]).items():
            place = (float(np.mean(own)), 0)
            style: Any = {"textcoords": "offset points", "ha": "center", "va": "top"}
            ax.annotate(solver, place, (0, -10), ax.get_xaxis_transform(), **style)
            ax.axvline(own[0] - 0.5, color="black", lw=0.5)
        found = []
        for y, entries in enumerate(lines.values()):
            for record in entries:
                x, cosine = columns.index(column(record)), record.cosine(parameter, PAPER_PEERS)
                if record.ok and cosine is not None:
                    found.append((x, y, cosine))
                else:
                    failed = record.status not in ("ok", "missing")
                    ax.plot(x, y, "kx" if failed else "k_", ms=3, mew=0.7)
        _shade(ax, found)


def _shade(ax: Axes, found: Sequence[tuple[int, int, float]]) -> None:
    boxes = [
        np.add([(-0.48, -0.45), (0.48, -0.45), (0.48, 0.45), (-0.48, 0.45)], f[:2]) for f in found
    ]
    shades = [next(s for least, s in SHADES.items() if cosine >= least) for *_, cosine in found]
    ax.add_collection(PolyCollection(boxes, facecolors=shades, lw=0), autolim=False)
    for x, y, cosine in found:
        # Rounded down, so that the number agrees with its shade.
        text, ink = (
            f"{np.floor(1e4 * cosine + 1e-9) / 1e4:.4f}",
            "white" if cosine < 0.9 else "black",
        )
        ax.text(x, y + 0.06, text, size=7, ha="center", va="center", color=ink)
