"""The paper's Figures 5 to 10, on the random problems."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from reports.cell import OURS, PAPER_BASELINE, PAPER_PEERS
from reports.render.figures import (
    SMALL,
    Figure,
    Sheet,
    about_error_bars,
    beside,
    error_bars,
    headings,
    label_margin,
    letter,
    log_axis,
    shortened,
    title,
    tried,
)
from reports.render.styles import MODES, PASSES, colour, family, legend_box, legend_mark, ordered
from reports.render.tables import plain
from reports.result import NOT_CHECKED
from reports.statistics.records import Record, group, solver_name

# The paper's eight problems, a QP beside the LP with the same kind of data.
PROBLEMS = {
    f"{kind}-{matrices}-{data}": f"{kind.upper()}, {matrices}, {words}"
    for matrices in ("dense", "sparse")
    for data, words in (("conditioned", "well-conditioned"), ("random", "random"))
    for kind in ("qp", "lp")
}
# The least cosine of each shade. Shades of one hue stay apart in grey and in any colour vision.
SHADES = {0.999: "#F4F4F4", 0.99: "#D6D6D6", 0.9: "#A5A5A5", -np.inf: "#3A3A3A"}
PARAMETERS = {
    "q": "the linear cost",
    "h": "the inequalities' right-hand side",
    "b": "the equalities' right-hand side",
}
_MARKS = {"x": "no accepted answer", "|": "not run yet", ".": "too small to measure"}


@dataclass(frozen=True)
class Chart:
    """One metric of every cell. Times span decades, so they are marks on a log axis, not bars."""

    title: str
    explanation: str
    metric: str
    axis: str
    log: bool = True
    unit: float = 1.0

    def series(self, record: Record) -> tuple[str, str, str]:
        """A record's legend entry, colour and marker. Forward times go by mode."""
        cell = record.cell
        if cell.method == OURS and self.metric == "forward" and cell.mode in MODES:
            return MODES[cell.mode]
        if cell.method == OURS and cell.backward in PASSES:
            return family(record), *PASSES[cell.backward][1:]
        return record.method, colour(record), "D" if cell.method == PAPER_BASELINE else "P"


_WU = "DiffAPQP runs with a warm start and update (WU), and other methods are on a grey ground."
_CPU = "CPU time of the whole process tree, forward plus backward"
BAR_CHARTS = {
    "figure-5": Chart(
        "Forward time by solver and mode",
        "Time to solve a batch that is a perturbation of the one before, on a log axis. Clarabel "
        "and Gurobi have one form of reuse, shown as WU. An LP keeps its active set, which "
        "favours WS.",
        "forward",
        "forward time (s)",
    ),
    "figure-6": Chart(
        "End-to-end time for one batch",
        "A filled mark is forward plus backward, and the hollow mark below it is the forward pass "
        "alone, which it hides where the backward pass is negligible. The axis is logarithmic. "
        f"{_WU}",
        "total",
        "time (s)",
    ),
    "figure-8": Chart(
        "Cores in use", f"{_CPU}, over wall time. {_WU}", "mean_cores", "mean cores", log=False
    ),
    "figure-9": Chart("CPU work", f"{_CPU}, on a log axis. {_WU}", "cpu_s", "CPU time (s)"),
    "figure-10": Chart(
        "Peak memory",
        f"Of the whole process tree, above its level before the layer was built. {_WU}",
        "peak_memory_bytes",
        "memory (GB)",
        log=False,
        unit=1e9,
    ),
}


def bar_figure(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    """Figure 5, 6, 8, 9 or 10."""
    chart = BAR_CHARTS[name]
    if shown := tried(records):
        text = f"{chart.explanation} {_remarks(records)}{about_error_bars(shown)}"
        draw = partial(_chart, chart)
        yield Figure(f"paper/{name}", chart.title, text, shown, draw, _panels(shown))


def cosine_figure(name: str, records: Sequence[Record]) -> Iterator[Figure]:
    """Figure 7."""
    compared = [record for record in records if record.cell.method != PAPER_BASELINE] or records
    text = (
        "Each number is the cosine between a method's gradient and CvxpyLayers', averaged over "
        "the batch and rounded down: 1 is the same direction. Of CvxpyLayers on SCS and on "
        "Clarabel, the lower cosine is shown. Columns are DiffAPQP's solvers, each with the full "
        "KKT system, the reduced one and the value layer. A blank was not run. "
        + _remarks(compared)
    )
    if shown := tried(compared):
        heading = "Cosine similarity of the gradients"
        yield Figure(f"paper/{name}", heading, text.strip(), shown, _cosines)


def _remarks(records: Sequence[Record]) -> str:
    text = ""
    if used := sorted({record.cell.regularization_eps for record in records} - {0}):
        text += f"The regulariser has weight {' or '.join(f'{eps:g}' for eps in used)}. "
    if len(tried(records)) < len(records):
        text += "Combinations that do not exist or need a licence are left out. "
    return text


def _panels(records: Sequence[Record]) -> list[list[Record]]:
    """The problems in the paper's order. A problem's further panels, if any, follow them all."""
    order = list(PROBLEMS)
    ranked = sorted(
        records,
        key=lambda r: (
            order.index(r.workload) if r.workload in order else len(order),
            r.cell.regularization_eps,
        ),
    )
    by_problem = [
        group(own, lambda r: (r.settings, r.cell.regularization_eps)).values()
        for own in group(ranked, lambda r: r.workload).values()
    ]
    return [panel for layer in zip_longest(*by_problem) for panel in layer if panel]


def _headings(records: Sequence[Record]) -> Callable[[Record], str]:
    name = headings(records)

    def heading(record: Record) -> str:
        task, regularised = record.workload, record.cell.regularization_eps > 0
        return name(record).replace(
            task, PROBLEMS.get(task, task) + ", regularised" * regularised, 1
        )

    return heading


def _chart(chart: Chart, sheet: Sheet) -> None:
    records, panels = sheet.records, sheet.figure.panels
    legend: list[Artist] = [
        legend_mark(label, shade, marker=shape) if chart.log else legend_box(label, shade)
        for label, shade, shape in dict.fromkeys(map(chart.series, ordered(records)))
    ]
    if chart.metric == "total":
        legend.append(legend_mark("hollow: forward pass alone", marker="o", mfc="white"))
    marks = {_mark(record, chart.metric) for record in records}
    legend += [
        legend_mark(words, marker=shape) for shape, words in _MARKS.items() if shape in marks
    ]
    rows, heading = -(-len(panels) // 2), _headings(records)
    margins: Any = {"left": 0.48, "gap": 0.4, "below": 0.18, "right": 0.05}
    # Lower panels keep six rows and their caption on one printed page.
    axes = sheet.grid([1.15 if rows <= 4 else 0.88] * rows, 2, legend, len(panels), **margins)
    for index, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        title(ax, f"{letter(index)} {heading(panel[0])}")
        ax.set_ylabel(chart.axis if index % 2 == 0 else "")
        ax.yaxis.set_label_coords(-0.1, 0.5)
        _values(ax, chart, *_groups(ax, panel))


def _mark(record: Record, metric: str) -> str | None:
    """What stands in the place of a value."""
    if not record.ok:
        return "|" if record.status == "missing" else "x"
    return "." if record.below_resolution(metric) or (record.value(metric) or 0) <= 0 else None


def _groups(ax: Axes, panel: Sequence[Record]) -> tuple[dict[Record, float], float]:
    """Label a group for each method's solver. Returns each record's place, and their spacing."""
    groups = list(group(ordered(panel), lambda r: (r.method, r.cell.solver)).values())
    step = 0.8 / max(3, *map(len, groups))
    ax.set_xlim(-0.5, len(groups) - 0.5)
    ax.set_xticks(range(len(groups)), [_solver(alike[0]) for alike in groups])
    ax.tick_params(axis="x", length=0, pad=4)
    ax.grid(axis="y")
    borders = np.arange(1, len(groups)) - 0.5
    ax.vlines(borders, 0, 1, "#DDDDDD", lw=0.5, zorder=0.5, transform=ax.get_xaxis_transform())
    if others := [n for n, alike in enumerate(groups) if alike[0].cell.method != OURS]:
        ax.axvspan(others[0] - 0.5, others[-1] + 0.5, color="#F0F0F0", lw=0, zorder=0)
    return {
        record: number + step * (index - (len(alike) - 1) / 2)
        for number, alike in enumerate(groups)
        for index, record in enumerate(alike)
    }, step


def _values(ax: Axes, chart: Chart, places: dict[Record, float], step: float) -> None:
    marked = group(places, lambda record: _mark(record, chart.metric))
    drawn = marked.pop(None, [])
    for mark, own in marked.items():
        x = [places[record] for record in own]
        # On the axis line, where a mark cannot be read as a value.
        ax.plot(x, [0] * len(x), f"k{mark}", transform=ax.get_xaxis_transform(), clip_on=False)
    reach = error_bars(ax, [places[r] for r in drawn], drawn, chart.metric, chart.unit, True)
    for (_, shade, shape), own in group(drawn, chart.series).items():
        x, y = [places[r] for r in own], [(r.value(chart.metric) or 0) / chart.unit for r in own]
        if not chart.log:
            ax.bar(x, y, step, color=shade, ec="black", lw=0.3)
            continue
        if chart.metric == "total":
            forward = [record.value("forward") or 0 for record in own]
            ax.vlines(x, forward, y, shade, lw=2, alpha=0.3)
            ax.plot(x, forward, shape, color=shade, mfc="white", ms=3)
            reach += forward
        ax.plot(x, y, shape, color=shade, zorder=3)
    if chart.log:
        log_axis(ax.yaxis, reach)
    else:
        ax.set_ylim(0, 1.08 * max(reach, default=1))
        ax.locator_params(axis="y", nbins=4)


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
    heading = _headings(records)
    ranked = sorted(
        (record for panel in _panels(records) for record in panel),
        key=lambda record: (record.cell.regularization_eps, record.workload.startswith("lp-")),
    )
    lines = group(ranked, lambda r: (heading(r), r.settings, r.cell.regularization_eps))
    labels = [label for label, *_ in lines]
    columns = list(dict.fromkeys(map(column, ordered(records))))
    legend: list[Artist] = [
        legend_box(f"cosine ≥ {least}" if least > -1 else "cosine < 0.9", shade)
        for least, shade in SHADES.items()
    ]
    legend += [legend_mark(_MARKS["x"], marker="x"), legend_mark(NOT_CHECKED, marker="_")]
    margins: Any = {"left": label_margin(labels), "below": 0.32, "right": 0.05}
    axes = sheet.grid([0.135 * len(lines)] * 3, 1, legend, **margins)
    for index, (ax, (parameter, words)) in enumerate(zip(axes, PARAMETERS.items(), strict=True)):
        title(ax, f"{letter(index)} Cosine with CvxpyLayers' gradient for {parameter}, {words}")
        ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(lines) - 0.5, -0.5), yticks=[])
        for y, label in enumerate(labels):
            beside(ax, -0.05, y, shortened(label), ha="right")
        ax.set_xticks(range(len(columns)), [variant for _, variant in columns])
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
        ax.text(x, y + 0.06, text, size=SMALL, ha="center", va="center", color=ink)
