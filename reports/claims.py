"""Each claim of the paper beside what a run measured."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from reports.cell import PAPER_PEERS
from reports.paper import PAPER, scaled_down
from reports.ratios import Estimate, ratio, usable
from reports.records import Record, group, select
from reports.tables import Table, show, show_range
from reports.verdicts import KINDS, Kind, judge

__all__ = ["Finding", "claims_table", "findings"]

# The paper's claims are about these, so a claim takes them unless it says otherwise.
PAPER_CELLS = {
    "method": "diffapqp",
    "solver": ["osqp", "scs", "qpalm", "clarabel", "gurobi"],
    "backward": ["full", "reduced", "value"],
    "regularization_eps": 0.0,
}
OPTIONS = ("method", "solver", "mode", "backward", "regularization_eps")
Spec = dict[str, Any]
# The records behind one figure of a claim: DiffAPQP's last, after its baseline if it has one.
Evidence = tuple[Record, ...]


@dataclass(frozen=True)
class Finding:
    claim: str
    experiment: str
    # The name of the figure or table that shows it.
    shows: str
    unit: str
    paper: str
    measured: Estimate | None
    verdict: str
    records: Sequence[Record]
    # The pairs, or the cells of a claim that has no baseline, that were not used, by reason.
    left_out: Counter[str]
    note: str

    @property
    def scaled_down(self) -> list[str]:
        return list(dict.fromkeys(s for record in self.records for s in scaled_down(record)))

    @property
    def synthetic(self) -> bool:
        return any(record.synthetic for record in self.records)

    @property
    def reasons(self) -> str:
        return ", ".join(f"{count} {reason}" for reason, count in self.left_out.items())


def findings(experiments: Mapping[str, Sequence[Record]]) -> list[Finding]:
    """A claim takes its own experiment's cells or, without it, those of `run` and `train`."""
    own = [*experiments.get("run", ()), *experiments.get("train", ())]
    own = [record for record in own if record.cell.size or record.cell.setting]
    return [
        _finding(
            claim | case | {"cells": PAPER_CELLS | claim["cells"] | case.get("cells", {})},
            experiments.get(claim["experiment"], own),
        )
        for claim in PAPER["claim"]
        for case in claim["cases"]
    ]


def claims_table(found: Sequence[Finding]) -> Table:
    rows = []
    for finding in found:
        measured = finding.measured
        low, high = (measured and measured.interval) or (None, None)
        rows.append(
            {
                "claim": finding.claim,
                "paper": finding.paper,
                "measured": measured and measured.value,
                "unit": finding.unit,
                "low": low,
                "high": high,
                "verdict": finding.verdict,
                "cells": len(finding.records),
                "left_out": finding.left_out.total(),
                "left_out_why": finding.reasons,
                "range_over_cells": show_range(measured.span if measured else None),
                "scaled_down": "; ".join(finding.scaled_down),
                "data": "synthetic" * finding.synthetic,
                "note": finding.note,
            }
        )
    return Table("claims", "The paper's claims", rows, "Low and high bound a 95% interval.")


def _finding(spec: Spec, records: Sequence[Record]) -> Finding:
    kind = KINDS[spec["kind"]]
    kind = replace(kind, tolerance=spec.get("tolerance", kind.tolerance))
    paper = spec["paper"] if isinstance(spec["paper"], list) else [spec["paper"]]
    used, left_out = _evidence(spec, records)
    measured = _measure(spec, kind, used) if used else None
    verdict = judge(kind, measured, (paper[0], paper[-1]))
    notes = [spec.get("note", "")]
    if measured and verdict != "contradicted" and "against" in spec and kind.tolerance:
        notes.append("No gain was seen." * (kind.scale(measured.value) <= 0))
    if spec["kind"] == "cosine" and (
        exact := [c for (r,) in used for c in _cosines(spec, r, True)]
    ):
        notes.append(f"Against the exact gradient: {show(float(min(exact)))}.")
    return Finding(
        claim=f"{spec['text']}: {spec['name']}",
        experiment=spec["experiment"],
        shows=spec["shows"],
        unit=kind.unit,
        paper=spec.get("wording") or " to ".join(f"{figure:g}" for figure in paper),
        measured=measured,
        verdict=verdict,
        records=list(dict.fromkeys(record for evidence in used for record in evidence)),
        left_out=left_out,
        note=" ".join(filter(None, notes)),
    )


def _evidence(spec: Spec, records: Sequence[Record]) -> tuple[list[Evidence], Counter[str]]:
    """What a claim may rest on, all from one machine and one set of settings, and what not."""
    # Of two cells that differ only in their repeats, the accepted one with more of them counts.
    ranked = sorted(records, key=lambda r: (r.ok, r.cell.repeats))
    index = {_place(record, {}): record for record in ranked}
    accepted: list[Evidence] = []
    left_out = Counter[str]()
    for record in select(index.values(), spec["cells"]):
        evidence: Evidence = (record,)
        if "against" in spec:
            baseline = index.get(_place(record, PAPER["against"][spec["against"]]))
            if not baseline or not _same_tolerances(baseline, record):
                left_out["without a like baseline"] += 1
                continue
            evidence = (baseline, record)
        if reason := next(filter(None, (_objection(spec, r) for r in evidence)), None):
            left_out[reason] += 1
        else:
            accepted.append(evidence)
    alike = group(accepted, lambda evidence: evidence[-1].settings).values()
    used = max(alike, key=lambda found: (_size(found[0][-1]), len(found)), default=[])
    return used, left_out + Counter({"of other settings or machines": len(accepted) - len(used)})


def _objection(spec: Spec, record: Record) -> str | None:
    if spec["kind"] == "failures":
        # A cap on time or memory is the harness's doing, and says nothing about the solver.
        return None if record.status in ("ok", "wrong", "failed") else record.status
    if not record.ok:
        return record.status
    if spec["kind"] == "cosine":
        return None if _cosines(spec, record) else "without a reference gradient"
    return None if usable(record, spec["metric"]) else "without a figure above resolution"


def _measure(spec: Spec, kind: Kind, used: Sequence[Evidence]) -> Estimate:
    if spec["kind"] == "failures":
        return Estimate(float(sum(not record.ok for (record,) in used)))
    if spec["kind"] == "cosine":
        cosines = [float(cosine) for (record,) in used for cosine in _cosines(spec, record)]
        return Estimate(min(cosines), span=(min(cosines), max(cosines)) if cosines[1:] else None)

    def convert(ends: tuple[float, float] | None) -> tuple[float, float] | None:
        return ends and (min(map(kind.of_ratio, ends)), max(map(kind.of_ratio, ends)))

    found = ratio([(baseline, record) for baseline, record in used], spec["metric"])
    return Estimate(kind.of_ratio(found.value), convert(found.interval), convert(found.span))


def _cosines(spec: Spec, record: Record, exact: bool = False) -> list[float]:
    if record.cell.setting:
        first = (record.row.gradient_similarity or {}).get("first_batch") or {}
        series = first.get("exact" if exact else "cvxpylayers")
        cosines = [getattr(getattr(series, n, None), "mean", None) for n in spec["parameters"]]
    else:
        references = ["exact"] if exact else PAPER_PEERS
        cosines = [record.cosine(name, references) for name in spec["parameters"]]
    return [cosine for cosine in cosines if cosine is not None]


def _place(record: Record, changes: Spec) -> tuple[Any, ...]:
    options = (changes.get(name, getattr(record.cell, name)) or None for name in OPTIONS)
    return record.conditions, *options


def _same_tolerances(one: Record, other: Record) -> bool:
    return one.cell.solver != other.cell.solver or one.cell.solver_args == other.cell.solver_args


def _size(record: Record) -> tuple[float, ...]:
    """Training with no stated days takes all of them."""
    cell = record.cell
    return sum(cell.size or ()), cell.hours or 0, sum(cell.days or [math.inf])
