"""What all figures share: their files and captions, the layout, labels and log axes.

A figure is drawn at its printed size, for one column of a journal's page or for both.
"""

from __future__ import annotations

import io
import math
import multiprocessing
import sys
import textwrap
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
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
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from reports.render.tables import about, latex_text, plain
from reports.statistics.ratios import intervals
from reports.statistics.records import Record, describe, group, varying

# The smallest text, in points.
SMALL = 7
STYLE: Any = {
    # Ships with Matplotlib, suits a paper, and embeds in half the time of the default font.
    "font.family": "STIXGeneral",
    "font.size": 8,
    "text.hinting": "none",
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    # A fixed position spares Matplotlib a layout pass for each title.
    "axes.titley": 1.0,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#DDDDDD",
    "grid.linewidth": 0.5,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
    "lines.linewidth": 0.9,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {"major.size": 2, "major.pad": 2, "labelsize": SMALL}.items()
    },
    # Journals refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    # A dollar sign in a user's name is not the start of a formula.
    "text.parse_math": False,
    "text.usetex": False,
}
# In inches: the text of an IEEE page, one of its columns, and a labelled row of a panel.
PAGE, COLUMN, ROW = 7.16, 3.5, 0.135
PANELS_IN_A_ROW = 3
# A process pays for its start only over several figures.
FIGURES_A_PROCESS = 4

# A panel's axes, its records, and the records of its whole row of panels.
Panel = tuple[Axes, Sequence[Record], list[Record]]


@dataclass(frozen=True)
class Figure:
    """A figure that is not drawn yet. `draw` is given a blank sheet that knows the records."""

    name: str
    title: str
    # What is shown. The caption adds what it was measured on.
    explanation: str
    records: Sequence[Record]
    draw: Callable[[Sheet], None]
    # The records of each lettered panel, in reading order.
    panels: Sequence[Sequence[Record]] = ()

    @property
    def caption(self) -> str:
        """All that follows the title. Panels from other machines or replays are described apart."""
        kinds = group(
            enumerate(self.panels), lambda p: (p[1][0].machine, bool(p[1][0].cell.replay_days))
        )
        if len(kinds) < 2:
            return f"{self.explanation} {describe(self.records)}"
        parts = [
            f"Panel{'s' * (len(own) > 1)} {_letters([index for index, _ in own])}: "
            + describe([record for _, panel in own for record in panel])
            for own in kinds.values()
        ]
        if len({machine for machine, _ in kinds}) > 1:
            parts.append("Values from different machines do not compare.")
        return " ".join([self.explanation, *parts])

    def render(self) -> dict[str, bytes]:
        """The figure's files, by name: two images, and the LaTeX that sets it with its caption."""
        png, pdf = io.BytesIO(), io.BytesIO()
        with mpl.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            sheet = Sheet(self)
            self.draw(sheet)
            sheet.canvas.savefig(png, format="png", dpi=200, pil_kwargs={"compress_level": 3})
            sheet.canvas.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        latex = self._latex(wide=sheet.canvas.get_figwidth() > COLUMN)
        files = {"png": png.getvalue(), "pdf": pdf.getvalue(), "tex": latex.encode()}
        return {f"{self.name}.{kind}": content for kind, content in files.items()}

    def _latex(self, wide: bool) -> str:
        stem, environment = self.name.rpartition("/")[2], "figure*" if wide else "figure"
        lines = [
            r"% Needs \usepackage{graphicx}",
            rf"\begin{{{environment}}}",
            r"\centering",
            rf"\includegraphics[width=\linewidth]{{{stem}.pdf}}",
            rf"\caption{{{latex_text(f'{self.title}. {self.caption}')}}}",
            rf"\label{{fig:{stem}}}",
            rf"\end{{{environment}}}",
        ]
        return "\n".join(lines) + "\n"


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
    """A legend above a grid of panels, placed in inches, since a layout engine is slow."""

    def __init__(self, figure: Figure) -> None:
        self.canvas = Canvas()
        self.figure, self.records = figure, figure.records

    def grid(
        self,
        heights: Sequence[float],
        columns: int,
        legend: Sequence[Artist],
        count: int | None = None,
        page: float = PAGE,
        left: float = 0.55,
        gap: float = 0.5,
        above: float = 0.2,
        below: float = 0.34,
        right: float = 0.12,
    ) -> list[Axes]:
        """Panels in reading order: a row for each height, `count` at most."""
        # Very long labels widen the figure, where they would otherwise leave no room for panels.
        page = max(page, left + right + gap * (columns - 1) + 0.7 * columns)
        labels = [shortened(str(entry.get_label()), 60) for entry in legend]
        # An entry is its label, its mark and the space after it.
        entries = [widest([label], 8) + 0.34 for label in labels]
        # The legend has the fewest lines with which its columns fit the page.
        lines = next(
            (
                n
                for n in range(1, len(entries))
                if sum(map(max, np.array_split(entries, math.ceil(len(entries) / n)))) < page
            ),
            len(entries),
        )
        top = 0.04 + 0.145 * lines
        total = top + sum(heights) + (above + below) * len(heights)
        self.canvas.set_size_inches(page, total)
        if legend:
            self.canvas.legend(
                handles=legend,
                labels=labels,
                loc="upper center",
                ncols=math.ceil(len(legend) / lines),
                frameon=False,
                borderaxespad=0,
                labelspacing=0.3,
                handlelength=1.5,
                handletextpad=0.4,
                columnspacing=1.1,
            )
        width = (page - left - right - gap * (columns - 1)) / columns
        places, floor = [], total - top
        for height in heights:
            floor -= above + height
            places += [(left + column * (width + gap), floor, height) for column in range(columns)]
            floor -= below
        return [
            self.canvas.add_axes((x / page, y / total, width / page, height / total))
            for x, y, height in places[:count]
        ]

    def panels(
        self,
        legend: Sequence[Artist],
        height: Callable[[list[Record]], float],
        name: Callable[[Record], str] | None = None,
        **margins: float,
    ) -> Iterator[Panel]:
        """The panels of a figure from `paged`, titled by problem and settings, or by `name`."""
        panels, name = self.figure.panels, name or headings(self.records)
        columns = 2 if len(panels) == 4 else min(len(panels), PANELS_IN_A_ROW)
        bands = [
            [record for panel in panels[start : start + columns] for record in panel]
            for start in range(0, len(panels), columns)
        ]
        heights = [height(band) for band in bands]
        page = COLUMN if columns == 1 and margins.get("left", 0) < COLUMN / 2 else PAGE
        axes = self.grid(heights, columns, legend, len(panels), page, above=0.32, **margins)
        for index, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
            title(ax, f"{letter(index) if columns > 1 else ''} {name(panel[0])}".strip())
            yield ax, panel, bands[index // columns]


def tried(records: Sequence[Record]) -> list[Record]:
    """A skipped cell is a combination that does not exist or cannot run, and is not drawn."""
    return [record for record in records if record.status != "skipped"]


def paged(
    figure: Figure, panel: Callable[[Record], Hashable] = lambda r: r.conditions, most: int = 12
) -> Iterator[Figure]:
    """The figure with its tried cells in panels, and continued after `most` of them."""
    panels = list(group(tried(figure.records), lambda r: (panel(r), r.machine)).values())
    for number, start in enumerate(range(0, len(panels), most), start=1):
        own = panels[start : start + most]
        shown = [record for alike in own for record in alike]
        yield replace(figure, name=numbered(figure.name, number), records=shown, panels=own)


def numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}-{number}"


def letter(index: int) -> str:
    """(a) to (z), and then (aa)."""
    return f"({chr(ord('a') + index % 26) * (index // 26 + 1)})"


def _letters(indices: Sequence[int]) -> str:
    if 2 < len(indices) == indices[-1] - indices[0] + 1:
        return f"{letter(indices[0])} to {letter(indices[-1])}"
    return ", ".join(map(letter, indices))


def headings(records: Sequence[Record]) -> Callable[[Record], str]:
    """Names a record's problem and what sets it apart. Its machine is left to the caption."""
    names = [name for name in varying(records) if name != "machine"]
    return lambda record: about(record, names)


def shortened(text: str, most: int = 44) -> str:
    """A label of one line. Both ends stay, because names often differ only at the end."""
    half = most // 2
    return plain(text if len(text) <= most else f"{text[: half - 1]}…{text[-half:]}")


def widest(texts: Iterable[str], size: float = SMALL) -> float:
    """The inches that the widest of these labels takes."""
    font, measure = FontProperties(size=size), text_to_path.get_text_width_height_descent
    return max((measure(text, font, False)[0] for text in set(texts)), default=0) / 72


def label_margin(labels: Iterable[str]) -> float:
    """The inches that `label_rows` needs on the left."""
    return widest(map(shortened, labels)) + 0.1


def beside(ax: Axes, inches: float, row: float, text: str, **style: Any) -> None:
    """Text on a row, so far to the right of a panel or, if negative, to its left."""
    place = ax.get_yaxis_transform() + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
    ax.text(int(inches > 0), row, text, size=SMALL, transform=place, **{"va": "center", **style})


def label_rows(ax: Axes, labels: Sequence[str], visible: bool = True) -> dict[str, int]:
    """Give each label a row, shading every other one, and return each label's row."""
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.yaxis.set_major_locator(NullLocator())
    ax.grid(axis="x")
    for row, label in enumerate(labels):
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", lw=0, zorder=0)
        if visible:
            beside(ax, -0.05, row, shortened(label), ha="right")
    return {label: row for row, label in enumerate(labels)}


def mark_absent(
    ax: Axes, records: Sequence[Record], rows: dict[str, int], metric: str, otherwise: str
) -> list[Record]:
    """Say, on each cell's line, why it has no value to draw. Returns the cells that have one."""
    drawn = [record for record in records if record.ok and (record.value(metric) or 0) > 0]
    for record in (record for record in records if record not in drawn):
        text = otherwise if record.ok else record.status.replace("_", " ")
        place = ax.get_yaxis_transform()
        ax.text(
            0.02, rows[record.label], text, size=SMALL, style="italic", va="center", transform=place
        )
    return drawn


def error_bars(
    ax: Axes,
    places: Sequence[float],
    records: Sequence[Record],
    metric: str,
    unit: float = 1,
    upright: bool = False,
) -> list[float]:
    """Draw each cell's uncertainty as `about_error_bars` says. Returns what the axis must hold.

    The interval of two rounds is 13 standard errors each way, and would flatten all else.
    """
    reach: list[float] = []
    lines: dict[bool, list[tuple[float, float]]] = {True: [], False: []}
    for place, record in zip(places, records, strict=True):
        ends = [value / unit for value in record.rounds(metric).values()]
        if interval := len(ends) > 2:
            ends = intervals([record], metric, unit).ravel().tolist()
        if len(ends) > 1:
            lines[interval] += [*((end, place) for end in ends), (math.nan, math.nan)]
        reach += [*ends, (record.value(metric) or 0) / unit]
    for interval, points in lines.items():
        if points:
            x, y = np.transpose(points)[:: -1 if upright else 1]
            style: Any = {"marker": "_" if upright else "|", "ls": "-" if interval else "none"}
            ax.plot(x, y, color="black", lw=0.6, ms=2.5 if interval else 5, mew=0.6, **style)
    return [value for value in reach if math.isfinite(value)]


def about_error_bars(records: Sequence[Record]) -> str:
    """What `error_bars` draws for these records, for a caption."""
    counts = {min(record.round_count, 3) for record in records if record.ok}
    sentences = {
        3: "Error bars are 95% confidence intervals over rounds, each a fresh process.",
        2: "Where there were only two rounds, a short stroke marks each.",
        1: "A value from a single process has no error bar.",
    }
    return " ".join(text for count, text in sentences.items() if count in counts)


def log_axis(axis: Axis, values: Sequence[float]) -> None:
    """A log scale around the values, with a few plain labels and no minor ticks."""
    positive = [value for value in values if value > 0] or [1.0]
    low, high = math.log10(min(positive)), math.log10(max(positive))
    margin = max(0.06 * (high - low), 0.55 - (high - low) / 2, 0.1)
    low, high = low - margin, high + margin
    decades = range(math.floor(low), math.ceil(high) + 1)
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ticks = [s * 10.0**d for d in decades for s in steps if low <= d + math.log10(s) <= high]
        if len(ticks) <= 5:
            break
    name = "x" if axis is axis.axes.xaxis else "y"
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (10**low, 10**high)})
    axis.set_major_locator(FixedLocator(ticks[:: math.ceil(len(ticks) / 5)]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: int) -> str:
    return f"{value:g}" if 1e-3 <= value < 1e5 else f"{value:.0e}".replace("e-0", "e-")


def title(ax: Axes, text: str) -> None:
    """A panel's title, on two lines if it is wider than the panel."""
    room, text = ax.bbox.width / ax.figure.dpi, plain(text)
    fitting = max(int(len(text) * room / (widest([text], 8) or 1)), 1)
    ax.set_title(textwrap.fill(text, fitting, max_lines=2, placeholder="…"), linespacing=1)
