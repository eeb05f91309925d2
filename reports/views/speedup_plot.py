"""The chart of how far DiffAPQP is ahead of a peer, or behind it, on each problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from reports.render.figures import (
    Sheet,
    beside,
    label_margin,
    label_rows,
    letter,
    log_axis,
    shortened,
    widest,
)
from reports.render.styles import legend_mark
from reports.statistics.ratios import ONE_PROCESS_FACTOR, Estimate
from reports.statistics.records import Record, group

# Each standing has a shape as well as a colour, so that it reads in grey.
MARKS = {"ahead": ("#009E73", ">"), "level": ("#777777", "o"), "behind": ("#000000", "<")}
SPEEDUPS = (
    "Each mark is the named peer's time over DiffAPQP's, on a log axis, with its 95% confidence "
    "interval where there were several rounds. An asterisk says that another peer's cell is "
    "missing or reached a cap on time or memory, and so could have been faster."
)


@dataclass(frozen=True)
class Speedup:
    """One mark of the plot, on a line of a panel."""

    panel: str
    line: str
    # The peer's time over ours. Without one, `peer` says why.
    gain: Estimate | None
    peer: str
    # The cells of the peers, some of which may have no time.
    peer_cells: Sequence[Record]


def unfinished(peer_cells: Sequence[Record]) -> int:
    """How many cells did not run to their end, and so could have been the fastest."""
    return sum(record.status in ("missing", "timeout", "out_of_memory") for record in peer_cells)


def standing(gain: Estimate) -> str:
    """Ahead or behind only where the interval, or the allowance for one process, excludes 1."""
    low, high = gain.interval or (gain.value / ONE_PROCESS_FACTOR, gain.value * ONE_PROCESS_FACTOR)
    return "ahead" if low > 1 else "behind" if high < 1 else "level"


def _margin(gain: Estimate) -> str:
    """A loss is put as plainly as a win: 6× slower, and not 0.2×."""
    ahead = gain.value >= 1
    factor = (gain if ahead else gain.converted(lambda share: 1 / max(share, 1e-300))).rounded()
    return f"{factor}×" if ahead or factor in ("1", "1.0") else f"{factor}× slower"


def draw_speedups(speedups: Sequence[Speedup], sheet: Sheet) -> None:
    lines = list(dict.fromkeys(each.line for each in speedups))
    panels = group(speedups, lambda each: each.panel)
    names = {"ahead": "DiffAPQP faster", "level": "within the noise", "behind": "DiffAPQP slower"}
    legend = [
        legend_mark(names[name], shade, marker=shape) for name, (shade, shape) in MARKS.items()
    ]
    if any(each.gain and unfinished(each.peer_cells) for each in speedups):
        legend.append(legend_mark("* another peer did not finish"))
    margins = [
        _margin(each.gain) + "*" * bool(unfinished(each.peer_cells)) if each.gain else ""
        for each in speedups
    ]
    peers = [shortened(each.peer.partition(" (")[0], 30) for each in speedups]
    # The two columns of text to the right of each panel, in inches.
    first = 0.1 + widest(margins)
    words = first + 0.08 + widest(peers)
    axes = sheet.grid(
        [0.17 * len(lines)],
        len(panels),
        legend,
        left=label_margin(lines),
        gap=words + 0.06,
        right=words,
        above=0.3,
    )
    # An open end is left to run off the axis.
    gains = [end or each.gain.value for each in speedups if each.gain for end in each.gain.bounds]
    for index, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        ax.set_title(f"{letter(index)} {panel[0].upper()}{panel[1:]}", pad=10)
        log_axis(ax.xaxis, [0.7, 2, *gains])
        ax.set_xlabel("speed-up over the peer")
        beside(ax, first, -0.5, "fastest peer", style="italic", va="bottom")
        ax.spines["left"].set_visible(False)
        ax.axvline(1, color="black", lw=0.6)
        label_rows(ax, lines, visible=index == 0)
        for band in ax.patches:
            # The shading runs on under the text.
            band.set(width=1 + words * ax.figure.dpi / ax.bbox.width, clip_on=False)
    for each, margin, peer in zip(speedups, margins, peers, strict=True):
        ax, row = axes[list(panels).index(each.panel)], lines.index(each.line)
        beside(ax, 0.05, row, margin)
        beside(ax, first, row, peer)
        if each.gain:
            shade, shape = MARKS[standing(each.gain)]
            if each.gain.interval:
                ax.plot(each.gain.interval, [row, row], "k|-", lw=0.6, ms=3, mew=0.6)
            ax.plot(each.gain.value, row, shape, color=shade)
