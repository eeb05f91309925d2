"""Tables that list cells, whatever experiment they belong to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from reports.render.tables import MIB, Shown, Table, record_table, show
from reports.result import NOT_CHECKED, STATUSES
from reports.statistics.ratios import mean
from reports.statistics.records import Record, group


def outcome_tables(
    experiments: Mapping[str, Sequence[Record]], records: Sequence[Record]
) -> Iterator[Table]:
    """How many cells of each experiment ended in each way, and the cells that were not accepted."""
    tallies = {name: Counter(r.status for r in listed) for name, listed in experiments.items()}
    seen = [s for s in (*STATUSES, "missing") if any(tally[s] for tally in tallies.values())]
    rows = [
        {"experiment": name, "cells": tally.total()} | {status: tally[status] for status in seen}
        for name, tally in tallies.items()
    ]
    if rows:
        yield Table("experiments", "Cells by outcome", rows)
    apart = "unsolved", "missing", "skipped"
    kinds = group(records, lambda r: r.status if r.status in ("ok", *apart) else "failed")
    for kind in ("failed", *apart):
        entries = (
            (
                record,
                {"method": record.label, "status": record.status, "reason": record.result.reason},
            )
            for record in kinds.get(kind, ())
        )
        yield from record_table(f"cells-{kind}", f"{kind.title()} cells", "", entries)


def cells_table(name: str, records: Sequence[Record]) -> list[Table]:
    """Every measured value of an experiment's timed cells, the rejected ones included."""
    caption = "Times are for one batch. Errors are the worst sample's."
    entries = ((record, _values(record)) for record in records if not record.cell.setting)
    return record_table(f"{name}-cells", "Every cell", caption, entries)


def _values(record: Record) -> dict[str, Any]:
    return {
        "method": record.label,
        "status": record.status,
        "rounds": record.round_count or None,
        "set-up (s)": record.value("setup_s"),
        "forward (s)": mean(record, "forward"),
        "backward (s)": mean(record, "backward"),
        "CPU work (s)": record.value("cpu_s"),
        "memory (MiB)": mebibytes(record),
        "iterations": record.value("iterations"),
        "objective gap": record.worst("objective_gap"),
        "violation": record.worst("violation"),
        "gradient error": record.gradient_error,
        "samples not checked": record.unchecked_samples or None,
        "memory note": "below resolution" if record.below_resolution("peak_memory_bytes") else None,
    }


def mebibytes(record: Record) -> float | None:
    peak = record.value("peak_memory_bytes")
    return None if peak is None else peak / MIB


def gradient_error(record: Record) -> float | str | None:
    """The worst sample's error, saying so if some samples, or all, could not be checked."""
    error = record.gradient_error
    if isinstance(error, float) and (unchecked := record.unchecked_samples):
        samples = len(record.result.gradient_error or ())
        return Shown(error, f"{show(error)} ({unchecked} of {samples} {NOT_CHECKED})")
    return error
