"""The default solver against its peers and its floors, on other spellings, and as it grows."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from reports.cell import PAPER_PEERS
from reports.drawing import LABELS, Figure, Sheet, colour, key, log_axis, mark_status, title
from reports.layers import time_figures
from reports.listing import mebibytes
from reports.paper import scaled_down
from reports.ratios import ratio, usable
from reports.records import Record, group, varying
from reports.tables import Table, about, plain, show, table

__all__ = ["fast_path"]

STARTS = {"cs": "cold", "wu": "warm"}
CONIC, OTHERS = "CvxpyLayers SCS, Clarabel", "Moreau, paper's modes"
# The least speed-ups that this project sets itself at the paper's sizes.
FLOORS = {
    "[er]d": {(CONIC, "cs"): 50, (CONIC, "wu"): 100, (OTHERS, "wu"): 20},
    "qp-dense-*": {(CONIC, "cs"): 100, (CONIC, "wu"): 300, (OTHERS, "wu"): 10},
    "qp-sparse-*": {(CONIC, "cs"): 20, (CONIC, "wu"): 50, (OTHERS, "wu"): 1},
    "lp-*": {(CONIC, "cs"): 10, (OTHERS, "wu"): 1},
}
TIMES = "Times are medians of forward plus backward for one batch."

Entry = tuple[Record, dict[str, Any]]


def fast_path(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    groups = list(group(records, lambda r: r.conditions).values())
    raced = [alike for alike in groups if not all(_is_auto(r) or _is_yardstick(r) for r in alike)]
    entries = [entry for alike in raced for entry in _against_floors(alike)]
    heading = "Speed-up of the default solver over its fastest accepted peer"
    caption = (
        f"{TIMES} A peer that was left out could be faster than the fastest accepted one. The "
        "floors are this project's own, for the paper's sizes."
    )
    if entries:
        shown = [auto for auto, _ in entries]
        yield Figure(f"{name}-speed-up", heading, caption, shown, partial(_speed_ups, entries))
    yield from table(f"{name}-speed", heading, caption, entries)
    yield from time_figures(name, [record for alike in raced for record in alike])
    yield from table(
        f"{name}-spellings",
        "Other spellings of the dispatch model, and other grids",
        f"{TIMES} The yardstick is DiffAPQP on Clarabel.",
        (
            (auto, _race(auto, peers))
            for alike in groups
            if alike[0].task.startswith("ed") and (peers := list(filter(_is_yardstick, alike)))
            for auto in filter(_is_auto, alike)
        ),
    )
    yield from table(
        f"{name}-growth",
        "Growth with the horizon and the batch",
        f"{TIMES} Growth is linear where time and memory grow as much as the setting. "
        "Memory has no ratio where either figure is below the resolution.",
        (entry for setting in ("hours", "batch") for entry in _growth(records, setting)),
    )


def _against_floors(alike: Sequence[Record]) -> Iterator[Entry]:
    floors = next((f for name, f in FLOORS.items() if fnmatchcase(alike[0].task, name)), {})
    peers = group((record for record in alike if not _is_auto(record)), _peer_group)
    for kind in (CONIC, OTHERS):
        for auto in filter(_is_auto, alike):
            row: dict[str, Any] = {"against": kind} | _race(auto, peers.get(kind, []))
            floor, outcome = floors.get((kind, auto.cell.mode or "")), None
            if floor and row["speed-up"] is None:
                outcome = "not measured"
            elif floor:
                outcome = "met" if row["speed-up"] >= floor else "missed"
                outcome += ", scaled down" * bool(scaled_down(auto, ("size", "hours", "grid")))
                outcome += ", some peers unfinished" * _unfinished(row)
            left_out = row.pop("left out")
            yield auto, row | {"floor": floor, "outcome": outcome, "left out": left_out}


def _race(auto: Record, peers: Sequence[Record]) -> dict[str, Any]:
    accepted = [peer for peer in peers if usable(peer, "total")]
    best = min(accepted, key=lambda peer: peer.value("total") or 0, default=None)
    estimate = ratio([(best, auto)], "total") if best and usable(auto, "total") else None
    low, high = (estimate and estimate.interval) or (None, None)
    absent = group((r for r in (auto, *peers) if not usable(r, "total")), lambda r: r.status)
    left_out = "; ".join(
        f"{status}: "
        + (", ".join(r.label for r in cells) if len(cells) < 3 else f"{len(cells)} peers")
        for status, cells in absent.items()
    )
    return {
        "start": _start(auto),
        "auto (s)": auto.value("total") if auto.ok else None,
        "fastest peer": best.label if best else "none accepted",
        "peer (s)": best.value("total") if best else None,
        "speed-up": estimate.value if estimate else None,
        "95% low": low,
        "95% high": high,
        "left out": left_out or None,
    }


def _speed_ups(entries: Sequence[Entry], sheet: Sheet) -> None:
    names = varying(sheet.figure.records)
    lines = list(dict.fromkeys(about(auto, names) for auto, _ in entries))
    shade = colour(entries[0][0])
    fills = {"cs": "white", "wu": shade}
    legend = [key(f"{STARTS[mode]} start", shade, marker="o", mfc=f) for mode, f in fills.items()]
    legend += [key("95% interval", shade, linestyle="-"), key("floor", marker="|", ms=8)]
    legend += [key("* a peer is missing or hit a cap")] * any(_unfinished(r) for _, r in entries)
    axes = sheet.grid([0.29 * len(lines) + 0.1], 2, legend, left=LABELS - 0.6, gap=0.3)
    figures = [row[k] or 1 for _, row in entries for k in ("speed-up", "95% high", "floor")]
    for ax, kind in zip(axes, (CONIC, OTHERS), strict=True):
        title(ax, f"against {kind}", 2)
        # The margin leaves room for the labels.
        log_axis(ax.xaxis, [1, *figures, 3 * max(figures)])
        ax.set(xlabel="speed-up (×)", ylim=(len(lines) - 0.5, -0.5))
        labels = [textwrap.fill(plain(line), 26) * (ax is axes[0]) for line in lines]
        ax.set_yticks(range(len(lines)), labels)
        ax.grid(axis="x")
        ax.axvline(1, color="#888888", lw=0.8)
        for auto, row in (entry for entry in entries if entry[1]["against"] == kind):
            y = lines.index(about(auto, names)) + (0.2 if auto.cell.mode == "wu" else -0.2)
            gain, low, high = row["speed-up"], row["95% low"], row["95% high"]
            if gain is None:
                mark_status(ax, auto, y, "no accepted peer")
                continue
            ax.plot(row["floor"] or math.nan, y, "k|", ms=7)
            ax.plot([low or gain, high or gain], [y, y], color=shade)
            ax.plot(gain, y, "o", color=shade, mfc=fills.get(auto.cell.mode or "", shade))
            ax.text(
                high or gain, y, f"  {show(gain)}×{'*' * _unfinished(row)}", size=8, va="center"
            )


def _growth(records: Sequence[Record], setting: str) -> Iterator[Entry]:
    def rest(record: Record) -> tuple[Any, ...]:
        return record.task, record.label, *(s for s in record.settings if s[0] != setting)

    def amount(record: Record) -> int:
        return getattr(record.cell, setting) or 0

    for series in group(filter(_is_auto, records), rest).values():
        base, *larger = sorted(series, key=amount)
        for record in larger:
            growth = {
                f"{heading} ×": ratio([(record, base)], metric).value
                if usable(record, metric) and usable(base, metric)
                else None
                for metric, heading in (("total", "time"), ("peak_memory_bytes", "memory"))
            }
            yield (
                record,
                {
                    "start": _start(record),
                    "status": record.status if base.ok else f"smaller cell: {base.status}",
                    "grown": f"{setting} from {amount(base)} to {amount(record)}",
                    "setting ×": amount(record) / amount(base),
                    **growth,
                    "time (s)": record.value("total") if record.ok else None,
                    "memory (MiB)": mebibytes(record) if record.ok else None,
                },
            )


def _unfinished(row: dict[str, Any]) -> bool:
    """Whether a peer lacks a time because it did not run to its end."""
    return any(f"{s}:" in (row["left out"] or "") for s in ("missing", "timeout", "out_of_memory"))


def _start(record: Record) -> str:
    return f"{STARTS.get(record.cell.mode or '', record.cell.mode)} {record.suffix}".strip()


def _is_auto(record: Record) -> bool:
    return record.cell.method == "diffapqp" and record.cell.solver == "auto"


def _is_yardstick(record: Record) -> bool:
    cell = record.cell
    return (cell.method, cell.solver, cell.mode) == ("diffapqp", "clarabel", "wu")


def _peer_group(record: Record) -> str:
    cell = record.cell
    return CONIC if cell.method == "cvxpylayers" and cell.solver in PAPER_PEERS else OTHERS
