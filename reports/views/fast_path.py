"""The default solver against the paper's baselines, on other spellings, and as it grows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from reports.cell import OURS, PAPER_BASELINE, PAPER_PEERS
from reports.render.figures import Figure
from reports.render.tables import Table, about, record_table, rounded
from reports.statistics.ratios import Estimate, ratio, usable
from reports.statistics.records import Record, comparable, group, varying
from reports.views.cells import mebibytes
from reports.views.speedup_plot import Speedup, draw_speedups
from reports.views.timing import time_figures

STARTS = {"cs": "cold", "wu": "warm"}
CONIC, OTHERS = "CvxpyLayers SCS, Clarabel", "Moreau, paper's modes"
TIMES = "Times are forward plus backward for one batch."

Entry = tuple[Record, dict[str, Any]]


def fast_path(name: str, records: Sequence[Record]) -> Iterator[Figure | Table]:
    groups = comparable(records)
    with_peers = [
        alike for alike in groups if not all(_is_auto(r) or _is_clarabel(r) for r in alike)
    ]
    matches = [
        (auto, kind, [record for record in alike if _peer_group(record) == kind])
        for alike in with_peers
        for kind in (CONIC, OTHERS)
        for auto in filter(_is_auto, alike)
    ]
    entries = [(auto, {"against": kind} | _speed_row(auto, peers)) for auto, kind, peers in matches]
    heading = "Speed-up of the default solver over the paper's baselines"
    caption = (
        f"{TIMES} Each peer has its default settings, whatever its gradient's error. One that "
        "was left out could be faster than the fastest accepted one."
    )
    if entries:
        shown = [auto for auto, _ in entries]
        speedups = [_speedup(*match, varying(shown)) for match in matches]
        yield Figure(f"{name}-speed-up", heading, caption, shown, partial(draw_speedups, speedups))
    yield from record_table(f"{name}-speed", heading, caption, entries)
    yield from time_figures(name, [record for alike in with_peers for record in alike])
    entries = [
        (auto, _speed_row(auto, peers))
        for alike in groups
        if alike[0].workload.startswith("ed") and (peers := list(filter(_is_clarabel, alike)))
        for auto in filter(_is_auto, alike)
    ]
    heading = "Other spellings of the dispatch model, and other grids"
    caption = f"{TIMES} The yardstick is DiffAPQP on Clarabel."
    yield from record_table(f"{name}-spellings", heading, caption, entries)
    entries = [*_growth(records, "hours"), *_growth(records, "batch")]
    caption = (
        f"{TIMES} Growth is linear where time and memory grow as much as the setting. "
        "Memory has no ratio where either figure is below the resolution."
    )
    yield from record_table(
        f"{name}-growth", "Growth with the horizon and the batch", caption, entries
    )


def _fastest(auto: Record, peers: Sequence[Record]) -> tuple[Record | None, Estimate | None]:
    accepted = [peer for peer in peers if usable(peer, "total")]
    best = min(accepted, key=lambda peer: peer.value("total") or 0, default=None)
    return best, ratio([(best, auto)], "total") if best and usable(auto, "total") else None


def _speed_row(auto: Record, peers: Sequence[Record]) -> dict[str, Any]:
    best, estimate = _fastest(auto, peers)
    low, high = estimate.bounds if estimate else (None, None)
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
        "speed-up": rounded(estimate),
        "95% low": low,
        "95% high": high,
        "left out": left_out or None,
    }


def _speedup(auto: Record, kind: str, peers: Sequence[Record], names: Sequence[str]) -> Speedup:
    best, gain = _fastest(auto, peers)
    words = "no accepted peer" if not best else best.label if auto.ok else f"auto: {auto.status}"
    return Speedup(f"against {kind}", f"{about(auto, names)}, {_start(auto)}", gain, words, peers)


def _growth(records: Sequence[Record], setting: str) -> Iterator[Entry]:
    def rest(record: Record) -> tuple[Any, ...]:
        return record.workload, record.label, *(s for s in record.settings if s[0] != setting)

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
            row = {
                "start": _start(record),
                "status": record.status if base.ok else f"smaller cell: {base.status}",
                "grown": f"{setting} from {amount(base)} to {amount(record)}",
                "setting ×": amount(record) / amount(base),
                **growth,
                "time (s)": record.value("total") if record.ok else None,
                "memory (MiB)": mebibytes(record) if record.ok else None,
            }
            yield record, row


def _start(record: Record) -> str:
    return f"{STARTS.get(record.cell.mode or '', record.cell.mode)} {record.suffix}".strip()


def _is_auto(record: Record) -> bool:
    return record.cell.method == OURS and record.cell.solver == "auto"


def _is_clarabel(record: Record) -> bool:
    cell = record.cell
    return (cell.method, cell.solver, cell.mode) == (OURS, "clarabel", "wu")


def _peer_group(record: Record) -> str | None:
    cell = record.cell
    if _is_auto(record):
        return None
    return CONIC if cell.method == PAPER_BASELINE and cell.solver in PAPER_PEERS else OTHERS
