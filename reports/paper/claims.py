"""Each claim of the paper beside what a run measured."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from reports.cell import OURS
from reports.paper import OUTPUTS, PAPER
from reports.paper.evidence import Claim, by_dispatch, gather, scaled_down, smaller_problem
from reports.paper.verdicts import KINDS, Reading, read
from reports.render.tables import Shown, Table, show_range
from reports.statistics.records import Record

# The paper's claims are about these, so a claim takes them unless it says otherwise.
PAPER_CELLS = {
    "method": OURS,
    "solver": ["osqp", "scs", "qpalm", "clarabel", "gurobi"],
    "backward": ["full", "reduced", "value"],
    "regularization_eps": 0.0,
}
TRAINING_DAYS, _, TEST_DAYS = map(int, PAPER["settings"]["days"].split("/"))
SMALLER = "not the paper's problem size"
FEW_DAYS = "few training days flatter a warm start"


@dataclass(frozen=True)
class Finding:
    """One case of a claim, with what this run shows of it."""

    subject: str
    case: str
    # Where the paper makes the claim, and the name of the figure or table that shows it.
    source: str
    shows: str
    unit: str
    paper: str
    kind: str
    records: Sequence[Record]
    # The pairs, or the cells of a claim that has no baseline, that were not used, by reason.
    left_out: Counter[str]
    remark: str
    # None if the claim was not measured.
    reading: Reading | None
    # Why this run can give no verdict, whatever it measured.
    obstacle: str
    # For a main claim, a sentence that states it, with a place for a word such as "faster".
    in_words: str
    # What changes the finding, if it was judged on two dispatch models that disagree.
    depends_on: str = ""

    @property
    def note(self) -> str:
        depends = f"The claim depends on {self.depends_on}." if self.depends_on else ""
        return f"{depends} {self.remark}".strip()

    @property
    def possible(self) -> tuple[str, ...]:
        return self.reading.verdicts if self.reading else ()

    @property
    def claim(self) -> str:
        return f"{self.subject}: {self.case}"

    @property
    def verdict(self) -> str:
        if not self.possible:
            return "not measured"
        return "inconclusive" if self.obstacle or self.possible[1:] else self.possible[0]

    @property
    def direction(self) -> str | None:
        """Whether the effect points the paper's way, whatever its size."""
        if "contradicted" in self.possible:
            return "unclear" if self.possible[1:] else "opposite"
        return "same" if self.possible else None

    @property
    def doubt(self) -> str:
        """Why the claim is inconclusive."""
        if self.obstacle or not self.possible[1:]:
            return self.obstacle
        return f"could be {', '.join(self.possible[:-1])} or {self.possible[-1]}"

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
    """In the paper's order. Without its own experiment, a claim takes `run`'s and `train`'s."""
    own = [*experiments.get("run", ()), *experiments.get("train", ())]
    own = [record for record in own if record.cell.size or record.cell.setting]
    return [
        finding
        for claim in sorted(PAPER["claim"], key=lambda claim: list(OUTPUTS).index(claim["shows"]))
        for case in claim["cases"]
        for finding in _on_each_dispatch(
            claim | case | {"cells": PAPER_CELLS | claim["cells"] | case.get("cells", {})},
            experiments.get(claim["experiment"], own),
        )
    ]


def claims_table(found: Sequence[Finding]) -> Table:
    rows = []
    for finding in found:
        reading, value, low, high = finding.reading, None, None, None
        if reading:
            digits = reading.text.partition(" ")[0].removesuffix(finding.unit)
            value = Shown(reading.measured.value, digits)
            bounds = zip(reading.measured.bounds, reading.measured.rounded_bounds(), strict=True)
            low, high = (None if bound is None else Shown(bound, text) for bound, text in bounds)
        rows.append(
            {
                "claim": finding.claim,
                "paper": finding.paper,
                "measured": value,
                "unit": finding.unit,
                "low": low,
                "high": high,
                "verdict": finding.verdict,
                "cells": len(finding.records),
                "left_out": finding.left_out.total(),
                "left_out_why": finding.reasons,
                "range_over_cells": show_range(reading.measured.span if reading else None),
                "scaled_down": "; ".join(finding.scaled_down),
                "data": "synthetic" if finding.synthetic else "",
                "note": finding.note,
                "source": finding.source,
                "direction": finding.direction,
                "inconclusive_why": finding.doubt,
            }
        )
    return Table("claims", "The paper's claims", rows, "Low and high bound a 95% interval.")


def _on_each_dispatch(claim: Claim, records: Sequence[Record]) -> Iterator[Finding]:
    """A claim on training is judged on the run's main dispatch model, and again on any other."""
    if "setting" not in claim["cells"]:
        yield _finding(claim, records)
        return
    models = [own for _, own in by_dispatch(records)]
    first, *others = [
        _finding(claim | {"name": f"{claim['name']}, on {own[0].cell.problem}"}, own)
        for own in models
    ] or [_finding(claim, [])]
    again = [replace(f, depends_on=_depends_on(first, f)) for f in others if f.reading]
    yield replace(first, depends_on=next((f.depends_on for f in again if f.depends_on), ""))
    yield from again


def _depends_on(one: Finding, other: Finding) -> str:
    """What sets two models apart, if their intervals or their possible verdicts do not overlap."""
    if not (one.reading and other.reading) or one.obstacle or other.obstacle:
        return ""
    intervals = [i for f in (one.reading, other.reading) if (i := f.measured.interval)]
    apart = len(intervals) == 2 and min(intervals)[1] < max(intervals)[0]
    if not apart and set(one.possible) & set(other.possible):
        return ""
    models = {r.result.spelling_of or r.cell.problem for r in (*one.records, *other.records)}
    return "the dispatch model" if len(models) > 1 else "the model's units"


def _finding(claim: Claim, records: Sequence[Record]) -> Finding:
    used, left_out = gather(claim, records)
    paper = claim["paper"] if isinstance(claim["paper"], list) else [claim["paper"]]
    reading = read(claim, used) if used else None
    return Finding(
        subject=claim["text"],
        case=claim["name"],
        source=claim["source"],
        shows=claim["shows"],
        unit=KINDS[claim["kind"]].unit,
        paper=claim.get("wording") or " to ".join(f"{value:g}" for value in paper),
        kind=claim["kind"],
        records=list(dict.fromkeys(record for evidence in used for record in evidence)),
        left_out=left_out,
        remark=f"{claim.get('note', '')} {reading.note if reading else ''}".strip(),
        reading=reading,
        obstacle=_obstacle(claim, used[0][-1]) if used else "",
        in_words=claim.get("in_words", ""),
    )


def _obstacle(claim: Claim, record: Record) -> str:
    if claim["kind"] == "difference" and len(record.result.test_losses or ()) >= TEST_DAYS:
        # A test loss needs many days and steps, which a shorter horizon makes affordable.
        return SMALLER if smaller_problem(record, any_horizon=True) else ""
    if smaller_problem(record):
        return SMALLER
    # With few days, the forecaster has hardly moved when a day comes round again.
    warm_started = record.cell.mode == "ws" and claim.get("metric") in ("total", "forward")
    few_days = record.cell.days is not None and record.cell.days[0] < TRAINING_DAYS
    return FEW_DAYS if warm_started and few_days else ""
