"""The chart of how far DiffAPQP is ahead of a peer, or behind it, on each problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from reports.render.figures import Sheet, log_axis, title
from reports.render.styles import legend_mark
from reports.render.tables import plain
from reports.statistics.ratios import ONE_PROCESS_FACTOR, Estimate
from reports.statistics.records import Record, group

# Each standing has a shape as well as a colour, so that it reads in grey.
MARKS = {"ahead": ("#009E73", ">"), "level": ("#777777", "o"), "behind": ("#000000", "<")}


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
    """A loss is put as plainly as a win: 6× behind, and not 0.2×."""
    ahead = gain.value >= 1
    factor = (gain if ahead else gain.converted(lambda share: 1 / max(share, 1e-300))).rounded()
    return "level" if factor in ("1", "1.0") else f"{factor}× {'ahead' if ahead else 'behind'}"


def draw_speedups(speedups: Sequence[Speedup], sheet: Sheet) -> None:
    lines = list(dict.fromkeys(each.line for each in speedups))
    panels = group(speedups, lambda each: each.panel)
    names = {"ahead": "DiffAPQP is faster", "level": "within the noise", "behind": "it is slower"}
    legend = [
        legend_mark(names[name], shade, marker=shape) for name, (shade, shape) in MARKS.items()
    ]
    if any(each.gain and each.gain.interval for each in speedups):
        legend.append(legend_mark("95% interval", linestyle="-"))
    if any(unfinished(each.peer_cells) for each in speedups):
        legend.append(legend_mark("* some peer is missing or hit a cap"))
    left = 0.2 + 0.062 * min(max(map(len, lines)), 44)
    axes = sheet.grid([0.24 * len(lines) + 0.1], len(panels), legend, left=left, gap=0.15)
    estimates = [each.gain for each in speedups if each.gain]
    # An open end is left to run off the axis.
    gains = [end or gain.value for gain in estimates for end in gain.bounds]
    for ax, (panel, shown) in zip(axes, panels.items(), strict=True):
        # The right part of a panel's place is left to the words.
        x, y, width, height = ax.get_position().bounds
        ax.set_position((x, y, 0.42 * width, height))
        title(ax, panel, len(panels))
        log_axis(ax.xaxis, [0.5, 2, *gains, *(gain / 1.3 for gain in gains)])
        ax.set(xlabel="peer's time over DiffAPQP's", ylim=(len(lines) - 0.5, -0.5))
        labels = [plain(line if len(line) <= 44 else f"{line[:43]}…") for line in lines]
        ax.set_yticks(range(len(lines)), labels if ax is axes[0] else [])
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.grid(axis="x")
        ax.axvline(1, color="black", lw=0.8)
        for row in range(0, len(lines), 2):
            ax.axhspan(row - 0.5, row + 0.5, 0, 2.4, color="#F3F3F3", zorder=0, clip_on=False)
        for each in shown:
            row, words = lines.index(each.line), each.peer
            if each.gain:
                shade, shape = MARKS[standing(each.gain)]
                ax.plot(each.gain.interval or (), [row, row] if each.gain.interval else (), shade)
                ax.plot(each.gain.value, row, shape, color=shade, ms=5.5)
                star = "*" if unfinished(each.peer_cells) else ""
                words = f"{_margin(each.gain)}{star}: {each.peer.partition(' (')[0]}"
            place = ax.get_yaxis_transform()
            words = plain(words if len(words) <= 44 else f"{words[:43]}…")
            ax.text(1.02, row, words, size=8, va="center", transform=place)
