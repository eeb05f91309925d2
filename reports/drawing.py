"""What all figures share: colours, the page layout, labels and log axes."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from reports.records import Record, describe, group, solver_name, varying
from reports.tables import about, plain

__all__ = [
    "LABELS",
    "ROW",
    "Figure",
    "Sheet",
    "colour",
    "key",
    "label_rows",
    "log_axis",
    "mark_status",
    "marker",
    "method_keys",
    "ordered",
    "pages",
    "solver_keys",
    "title",
]

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = {
    "DiffAPQP, forward only": "#666666",
    "DiffAPQP, full KKT": "#E69F00",
    "DiffAPQP, reduced KKT": "#0072B2",
    "DiffAPQP, value layer": "#56B4E9",
    "DiffAPQP, direct": "#009E73",
    "CvxpyLayers": "#D55E00",
    "CVXPY": "#CC79A7",
}
BACKWARDS = (None, "full", "reduced", "value", "direct")
MARKERS = {
    "auto": "*",
    "osqp": "o",
    "scs": "s",
    "qpalm": "^",
    "clarabel": "D",
    "gurobi": "v",
    "moreau": "P",
}
MODES = (None, "cs", "ws", "up", "wu")
STYLE: Any = {
    # Ships with Matplotlib, suits a paper, and embeds in half the time of the default font.
    "font.family": "STIXGeneral",
    "font.size": 9.5,
    "text.hinting": "none",
    "axes.titlesize": 10,
    # A fixed position spares Matplotlib a layout pass for each title.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E2E2E2",
    "lines.markersize": 4.5,
    "lines.linewidth": 1.2,
    # Journals refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    # A dollar sign in a user's name is not the start of a formula.
    "text.parse_math": False,
    "text.usetex": False,
}
# Inches.
WIDTH, LABELS, ROW, LINE = 10.0, 2.45, 0.14, 0.18
PANELS_ON_A_PAGE = 12


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    records: Sequence[Record]
    draw: Callable[[Sheet], None]

    def save(self, folder: Path) -> None:
        with mpl.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            sheet = Sheet(self)
            self.draw(sheet)
            sheet.canvas.savefig(folder / f"{self.name}.png", dpi=140)
            sheet.canvas.savefig(folder / f"{self.name}.pdf", metadata={"CreationDate": None})


class Sheet:
    """A title, a legend, a grid of panels and a footer, placed in inches: no layout engine."""

    def __init__(self, figure: Figure) -> None:
        self.canvas = Canvas()
        self.figure = figure

    def grid(
        self,
        heights: Sequence[float],
        columns: int,
        legend: Sequence[Line2D],
        left: float = 0.8,
        gap: float = 0.7,
    ) -> list[Axes]:
        """Panels in reading order: a row for each height."""
        footer = textwrap.wrap(plain(f"{self.figure.caption} {describe(self.figure.records)}"), 170)
        legend_columns = min(len(legend), 6)
        top = 0.45 + 0.2 * math.ceil(len(legend) / max(legend_columns, 1))
        above, below = 0.38, 0.45
        total = top + sum(heights) + (above + below) * len(heights) + LINE * len(footer) + 0.12
        canvas = self.canvas
        canvas.set_size_inches(WIDTH, total)
        synthetic = any(record.synthetic for record in self.figure.records)
        heading = plain(self.figure.title) + " (synthetic data)" * synthetic
        canvas.text(0.012, 1 - 0.1 / total, heading, size=13, va="top")
        canvas.text(0.012, 0.08 / total, "\n".join(footer), size=8.5, color="#444444", va="bottom")
        if legend:
            anchor = (0.005, 1 - 0.28 / total)
            canvas.legend(
                handles=legend,
                loc="upper left",
                bbox_to_anchor=anchor,
                ncols=legend_columns,
                frameon=False,
            )
        width = (WIDTH - left - 0.25 - gap * (columns - 1)) / columns
        axes, floor = [], total - top
        for height in heights:
            floor -= above + height
            for column in range(columns):
                x = left + column * (width + gap)
                axes.append(
                    canvas.add_axes((x / WIDTH, floor / total, width / WIDTH, height / total))
                )
            floor -= below
        return axes

    def panels(
        self, legend: Sequence[Line2D], height: Callable[[list[Record]], float], **margins: float
    ) -> Iterator[tuple[Axes, list[Record], list[Record]]]:
        """A titled panel for each problem and its settings, its records, and its row's records."""
        records = self.figure.records
        panels = list(group(records, lambda r: r.conditions).values())
        columns = min(len(panels), 4)
        bands = [
            [record for panel in panels[start : start + columns] for record in panel]
            for start in range(0, len(panels), columns)
        ]
        axes = self.grid([height(band) for band in bands], columns, legend, **margins)
        for ax in axes[len(panels) :]:
            ax.remove()
        names = varying(records)
        for index, (ax, panel) in enumerate(zip(axes, panels, strict=False)):
            title(ax, about(panel[0], names), columns)
            yield ax, panel, bands[index // columns]

    def lined_panels(
        self, legend: Sequence[Line2D], pitch: float = ROW
    ) -> Iterator[tuple[Axes, list[Record], dict[str, int]]]:
        """Panels with a line for each method, their records, and each label's line."""
        panels = self.panels(
            legend, lambda band: pitch * (len(ordered(band)) + 1), left=LABELS, gap=0.25
        )
        for ax, panel, band in panels:
            yield ax, panel, label_rows(ax, ordered(band), visible=panel[0] is band[0])


def pages(name: str, records: Sequence[Record]) -> Iterator[tuple[str, list[Record]]]:
    """File names with their records, so that many problems give many figures and not a huge one."""
    panels = list(group(records, lambda r: r.conditions).values())
    for number, start in enumerate(range(0, len(panels), PANELS_ON_A_PAGE), start=1):
        shown = [r for panel in panels[start : start + PANELS_ON_A_PAGE] for r in panel]
        yield (name if number == 1 else f"{name}-{number}"), shown


def ordered(records: Sequence[Record]) -> list[Record]:
    """One record for each label, by solver, with the baselines first."""

    def rank(value: Any, order: Sequence[Any]) -> int:
        return order.index(value) if value in order else len(order)

    return sorted(
        {record.label: record for record in records}.values(),
        key=lambda r: (
            rank(r.cell.solver, list(MARKERS)),
            r.cell.solver,
            r.cell.method == "diffapqp",
            r.cell.regularization_eps,
            rank(r.cell.backward, BACKWARDS),
            rank(r.cell.mode, MODES),
        ),
    )


def label_rows(ax: Axes, lines: Sequence[Record], visible: bool = True) -> dict[str, int]:
    """Give each method a line, shading every other solver, and return each label's line."""
    ax.set_ylim(len(lines) - 0.4, -0.6)
    ax.yaxis.set_major_locator(NullLocator())
    ax.grid(axis="x")
    rows = {record.label: y for y, record in enumerate(lines)}
    for band in list(group(lines, lambda r: r.cell.solver).values())[1::2]:
        ax.axhspan(rows[band[0].label] - 0.5, rows[band[-1].label] + 0.5, color="#F3F3F3", zorder=0)
    place = ax.get_yaxis_transform() + ScaledTranslation(-0.06, 0, ax.figure.dpi_scale_trans)
    for label, y in rows.items() if visible else ():
        ax.text(0, y, plain(label), ha="right", va="center", size=9, transform=place)
    return rows


def mark_status(ax: Axes, record: Record, y: float, otherwise: str = "no figure") -> None:
    """Say, on its own line, why a cell has no mark."""
    text = otherwise if record.ok else record.status.replace("_", " ")
    quiet = record.status in ("ok", "skipped", "missing")
    text, shade = (text, "#6B6B6B") if quiet else (f"× {text}", "black")
    ax.text(0.02, y, text, size=8, color=shade, va="center", transform=ax.get_yaxis_transform())


def log_axis(axis: Axis, figures: Sequence[float]) -> None:
    """A log scale around the figures, with a few plain labels and no minor ticks."""
    positive = [figure for figure in figures if figure > 0] or [1.0]
    low, high = math.log10(min(positive)), math.log10(max(positive))
    margin = max(0.06 * (high - low), 0.55 - (high - low) / 2, 0.1)
    low, high = low - margin, high + margin
    decades = range(math.floor(low), math.ceil(high) + 1)
    steps = (1, 2, 5) if high - low < 1.6 else (1, 3) if high - low < 2.4 else (1,)
    ticks = [s * 10.0**d for d in decades for s in steps if low <= d + math.log10(s) <= high]
    name = "x" if axis is axis.axes.xaxis else "y"
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (10**low, 10**high)})
    axis.set_major_locator(FixedLocator(ticks[:: math.ceil(len(ticks) / 5)]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("e-0", "e-")))


def title(ax: Axes, text: str, columns: int) -> None:
    ax.set_title(textwrap.fill(plain(text), 108 // columns, max_lines=2, placeholder="…"), pad=4)


def colour(record: Record) -> str:
    return COLOURS.get(_family(record), "black")


def key(label: str, color: str = "black", **style: Any) -> Line2D:
    """One entry of a legend."""
    return Line2D([], [], label=label, color=color, **{"linestyle": "none", **style})


def method_keys(records: Sequence[Record]) -> list[Line2D]:
    families = {_family(record) for record in records}
    return [key(name, value, marker="o") for name, value in COLOURS.items() if name in families]


def solver_keys(records: Sequence[Record]) -> list[Line2D]:
    markers = {record.cell.solver: marker(record) for record in ordered(records)}
    return [key(solver_name(name), marker=shape, mfc="white") for name, shape in markers.items()]


def marker(record: Record) -> str:
    return MARKERS.get(record.cell.solver, "X")


def _family(record: Record) -> str:
    cell = record.cell
    if cell.method == "diffapqp" and cell.backward in BACKWARDS:
        return list(COLOURS)[BACKWARDS.index(cell.backward)]
    return record.method
