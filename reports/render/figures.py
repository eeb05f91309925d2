"""What all figures share: the page layout, labels and log axes."""

from __future__ import annotations

import io
import math
import multiprocessing
import sys
import textwrap
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import joblib
import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from reports.render.tables import about, plain
from reports.statistics.records import Record, describe, group, varying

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
# At the width of an IEEE page these are the printed sizes, in points.
PRINTED_STYLE: Any = STYLE | {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.4,
    "lines.markersize": 3.5,
    "lines.linewidth": 0.9,
    **{f"{axis}tick.major.{k}": v for axis in "xy" for k, v in (("size", 2), ("pad", 2))},
}
# Inches.
WIDTH, PRINTED_WIDTH, LABELS, ROW = 10.0, 7.16, 2.45, 0.14
PANELS_ON_A_PAGE = 12
# A process pays for its start only over several figures.
FIGURES_A_PROCESS = 4
INTERVALS = "Solid lines are 95% intervals over rounds. A cell from one process has none."
WHISKERS = (
    "Whiskers are 95% intervals over rounds, and go on beyond an arrowhead. "
    "A bar from one process has none."
)

# A panel's axes, its records, and the records of its whole row of panels.
Panel = tuple[Axes, list[Record], list[Record]]
Draw = Callable[["Sheet"], None]


@dataclass(frozen=True)
class Figure:
    """A figure that is not drawn yet. `draw` is given a blank sheet that knows the records."""

    name: str
    title: str
    caption: str
    records: Sequence[Record]
    draw: Draw
    # For pasting into a paper, which brings its own title and caption. The footnote stays.
    printed: bool = False
    footnote: str = ""

    def render(self) -> dict[str, bytes]:
        """The figure's files, by name."""
        png, pdf = io.BytesIO(), io.BytesIO()
        with mpl.rc_context(PRINTED_STYLE if self.printed else STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            sheet = Sheet(self)
            self.draw(sheet)
            sheet.canvas.savefig(png, format="png", dpi=220 if self.printed else 140)
            sheet.canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return {f"{self.name}.png": png.getvalue(), f"{self.name}.pdf": pdf.getvalue()}


def render_all(figures: Sequence[Figure]) -> dict[str, bytes]:
    """The files of all the figures, drawn on several cores where that is quicker."""
    count = min(joblib.cpu_count(), len(figures) // FIGURES_A_PROCESS)
    # The system's libraries do not survive a fork on macOS, and Windows has none.
    if count < 2 or sys.platform != "linux":
        rendered = [figure.render() for figure in figures]
    else:
        # Figures hold closures, which cannot be pickled, so the processes inherit them.
        fork = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(count, fork, _inherit, (figures,)) as pool:
            rendered = list(pool.map(_render_inherited, range(len(figures))))
    return {name: content for files in rendered for name, content in files.items()}


_inherited: list[Figure] = []


def _inherit(figures: Sequence[Figure]) -> None:
    _inherited[:] = figures


def _render_inherited(index: int) -> dict[str, bytes]:
    return _inherited[index].render()


class Sheet:
    """A title, a legend, a grid of panels and a footer, placed in inches: no layout engine."""

    def __init__(self, figure: Figure) -> None:
        self.canvas = Canvas()
        self.figure, self.records = figure, figure.records

    def grid(
        self,
        heights: Sequence[float],
        columns: int,
        legend: Sequence[Artist],
        count: int | None = None,
        left: float = 0.8,
        gap: float = 0.7,
        above: float = 0.38,
        below: float = 0.45,
        right: float = 0.25,
    ) -> list[Axes]:
        """Panels in reading order: a row for each height, `count` at most."""
        figure, canvas = self.figure, self.canvas
        page, size = (PRINTED_WIDTH, 7.0) if figure.printed else (WIDTH, 8.5)
        text = f"{figure.footnote if figure.printed else figure.caption} {describe(figure.records)}"
        footer = textwrap.wrap(plain(text).strip(), int(page * 158 / size))
        # In characters: the page's width, and that of each entry of the legend.
        room, entries = page * 160 / (size + 1), [len(str(e.get_label())) + 6 for e in legend]
        legend_columns = max(1, len(entries) if sum(entries) < room else int(room / max(entries)))
        heading = 0.0 if figure.printed else 0.3
        top = heading + 0.08 + 0.021 * size * math.ceil(len(legend) / legend_columns)
        bottom = 0.0195 * size * len(footer) + 0.14
        total = top + sum(heights) + (above + below) * len(heights) + bottom
        canvas.set_size_inches(page, total)
        if heading:
            mark = " (synthetic data)" if any(r.synthetic for r in figure.records) else ""
            canvas.text(0.012, 1 - 0.1 / total, plain(figure.title) + mark, size=13, va="top")
        canvas.text(0.012, 0.05 / total, "\n".join(footer), size=size, color="#444444", va="bottom")
        if legend:
            canvas.legend(
                handles=legend,
                labels=[str(entry.get_label()) for entry in legend],
                loc="upper left",
                bbox_to_anchor=(0.005, 1 - heading / total),
                ncols=legend_columns,
                frameon=False,
                borderaxespad=0.1,
                labelspacing=0.3,
                handlelength=1.5,
                handletextpad=0.4,
                columnspacing=1.4,
            )
        width = (page - left - right - gap * (columns - 1)) / columns
        places, floor = [], total - top
        for height in heights:
            floor -= above + height
            places += [(left + column * (width + gap), floor, height) for column in range(columns)]
            floor -= below
        return [
            canvas.add_axes((x / page, y / total, width / page, height / total))
            for x, y, height in places[:count]
        ]

    def panels(
        self,
        legend: Sequence[Artist],
        height: Callable[[list[Record]], float],
        name: Callable[[Record], str] | None = None,
        **margins: float,
    ) -> Iterator[Panel]:
        """A titled panel for each problem and its settings, or for each `name`."""
        records = self.records
        names = varying(records)
        panels = list(group(records, name or (lambda r: about(r, names))).items())
        columns = min(len(panels), 4)
        bands = [
            [record for _, panel in panels[start : start + columns] for record in panel]
            for start in range(0, len(panels), columns)
        ]
        axes = self.grid([height(band) for band in bands], columns, legend, len(panels), **margins)
        for index, (ax, (heading, panel)) in enumerate(zip(axes, panels, strict=False)):
            title(ax, heading, columns)
            yield ax, panel, bands[index // columns]


def tried(records: Sequence[Record]) -> list[Record]:
    """A skipped cell is a combination that does not exist or cannot run, and is not drawn."""
    return [record for record in records if record.status != "skipped"]


def paged(
    figure: Figure, panel: Callable[[Record], Hashable] = lambda r: r.conditions
) -> Iterator[Figure]:
    """The figure's tried cells in several figures, where many panels would make it huge."""
    panels = list(group(tried(figure.records), panel).values())
    for number, start in enumerate(range(0, len(panels), PANELS_ON_A_PAGE), start=1):
        shown = [r for alike in panels[start : start + PANELS_ON_A_PAGE] for r in alike]
        yield replace(figure, name=numbered(figure.name, number), records=shown)


def numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}-{number}"


def label_rows(ax: Axes, lines: Sequence[Record], visible: bool = True) -> dict[str, int]:
    """Give each method a line, shading every other solver, and return each label's line."""
    ax.set_ylim(len(lines) - 0.4, -0.6)
    ax.yaxis.set_major_locator(NullLocator())
    ax.grid(axis="x")
    rows = {record.label: y for y, record in enumerate(lines)}
    for band in list(group(lines, lambda r: (r.method, r.cell.solver)).values())[1::2]:
        ax.axhspan(rows[band[0].label] - 0.5, rows[band[-1].label] + 0.5, color="#F3F3F3", zorder=0)
    place = ax.get_yaxis_transform() + ScaledTranslation(-0.06, 0, ax.figure.dpi_scale_trans)
    for label, y in rows.items() if visible else ():
        text = plain(label if len(label) <= 42 else f"{label[:20]}…{label[-21:]}")
        ax.text(0, y, text, ha="right", va="center", size=9, transform=place)
    return rows


def mark_absent(
    ax: Axes, records: Sequence[Record], rows: dict[str, int], metric: str, otherwise: str
) -> list[Record]:
    """Say, on each cell's line, why it has no value to draw. Returns the cells that have one."""
    drawn = [record for record in records if record.ok and (record.value(metric) or 0) > 0]
    for record in (record for record in records if record not in drawn):
        text = otherwise if record.ok else record.status.replace("_", " ")
        quiet = record.status in ("ok", "skipped", "missing")
        text, shade = (text, "#6B6B6B") if quiet else (f"× {text}", "black")
        place = ax.get_yaxis_transform()
        ax.text(0.02, rows[record.label], text, size=8, color=shade, va="center", transform=place)
    return drawn


def whiskers(
    ax: Axes, places: ArrayLike, tops: ArrayLike, intervals: ArrayLike, *, upright: bool = True
) -> np.ndarray:
    """Draw each bar's interval, and return the value at which its bar or whisker ends.

    One very wide interval must not flatten the bars, so it is cut, and ends in an arrowhead.
    """
    low, high = np.asarray(intervals)
    limit = 1.4 * np.max(tops, initial=0)
    cut, high = high > limit, np.minimum(high, limit)
    (ax.vlines if upright else ax.hlines)(places, low, high, color="black", lw=0.6, zorder=3)
    tips = np.asarray(places)[cut], high[cut]
    ax.plot(*(tips if upright else tips[::-1]), "k^" if upright else "k>", ms=2.5, mew=0)
    return np.fmax(tops, high)


def log_axis(axis: Axis, values: Sequence[float]) -> None:
    """A log scale around the values, with a few plain labels and no minor ticks."""
    positive = [value for value in values if value > 0] or [1.0]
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
