"""Tables that list cells, whatever experiment they belong to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from reports.render.tables import MIB, Shown, Table, show, table
from reports.result import NOT_CHECKED, STATUSES
from reports.statistics.ratios import level
from reports.statistics.records import Record


def counts(experiments: Mapping[str, Sequence[Record]]) -> list[dict[str, Any]]:
    """How many cells of each experiment ended in each way."""
    tallies = {name: Counter(r.status for r in records) for name, records in experiments.items()}
    seen = [s for s in (*STATUSES, "missing") if any(tally[s] for tally in tallies.values())]
    return [
        {"experiment": name, "cells": tally.total()} | {status: tally[status] for status in seen}
        for name, tally in tallies.items()
    ]


def cells_table(name: str, records: Sequence[Record]) -> list[Table]:
    """Every measured figure of an experiment's cells, the rejected ones included."""
    return table(
        f"{name}-cells",
        "Every cell",
        "Times are for one batch. Errors are the worst sample's.",
        (
            (
                record,
                {
                    "method": record.label,
                    "status": record.status,
                    "rounds": record.round_count or None,
                    "set-up (s)": record.value("setup_s"),
                    "forward (s)": level(record.rounds("forward")),
                    "backward (s)": level(record.rounds("backward")),
                    "CPU work (s)": record.value("cpu_s"),
                    "memory (MiB)": mebibytes(record),
                    "iterations": record.value("iterations"),
                    "objective gap": record.worst("objective_gap"),
                    "violation": record.worst("violation"),
                    "gradient error": record.gradient_error,
                    "samples not checked": record.unchecked_samples or None,
                    "memory note": "below resolution"
                    if record.below_resolution("peak_memory_bytes")
                    else None,
                },
            )
            for record in records
            if not record.cell.setting
        ),
    )


def rejected_tables(records: Sequence[Record]) -> list[Table]:
    """The cells without an accepted answer: faults first, then the missing and the skipped."""
    kinds = {
        "failed": ("Failed cells", ("wrong", "failed", "timeout", "out_of_memory")),
        "missing": ("Missing cells", ("missing",)),
        "skipped": ("Skipped cells", ("skipped",)),
    }
    return [
        found
        for name, (title, statuses) in kinds.items()
        for found in table(
            f"cells-{name}",
            title,
            "",
            (
                (r, {"method": r.label, "status": r.status, "reason": r.result.reason})
                for r in records
                if r.status in statuses
            ),
        )
    ]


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
