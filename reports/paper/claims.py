"""Each claim of the paper beside what a run measured."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from reports.cell import OURS
from reports.paper import DISPATCHES, OUTPUTS, PAPER
from reports.paper.evidence import Claim, gather, scaled_down, smaller_problem
from reports.paper.verdicts import IN_WORDS, KINDS, Reading, read
from reports.render.figures import Figure
from reports.render.tables import Shown, Table, show_range
from reports.statistics.records import Record, group

# The paper's claims are about these, so a claim takes them unless it says otherwise.
PAPER_CELLS = {
    "method": OURS,
    "solver": ["osqp", "scs", "qpalm", "clarabel", "gurobi"],
    "backward": ["full", "reduced", "value"],
    "regularization_eps": 0.0,
}
SMALLER = "not the paper's problem size"
FEW_DAYS = "few training days flatter a warm start"
# More claims than this are counted, and left to the tables to name.
NAMED = 4
# What each kind of claim against CvxpyLayers says of DiffAPQP.
HEADLINES = {
    "speed-up": "is clearly faster",
    "saving": "uses clearly less memory",
    "difference": "is shown to train to the same test loss",
}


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
    # Whether the claim sets DiffAPQP against CvxpyLayers, and not against itself.
    against_peer: bool
    records: Sequence[Record]
    # The pairs, or the cells of a claim that has no baseline, that were not used, by reason.
    left_out: Counter[str]
    note: str
    # None if the claim was not measured.
    reading: Reading | None
    # Why this run can give no verdict, whatever it measured.
    obstacle: str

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


def footnote(figure: Figure, found: Sequence[Finding]) -> str:
    """A figure that is pasted elsewhere takes the paper's values along, in its footnote."""
    drawn = set(figure.records)
    shown = [
        (f.subject, f"{f.case} {f.reading.text} [{f.paper}{f.unit}]")
        for f in found
        if f.reading and f.kind not in IN_WORDS and drawn & set(f.records)
    ]
    sentences = [
        f"{subject}: {'; '.join(text for _, text in own)}."
        for subject, own in group(shown, lambda entry: entry[0]).items()
    ]
    lead = ["Square brackets hold the paper's values."] if sentences else []
    return " ".join([figure.footnote, *lead, *sentences]).strip()


def _on_each_dispatch(claim: Claim, records: Sequence[Record]) -> Iterator[Finding]:
    """A claim on training is judged again on the second dispatch model, if the run has it."""
    if "setting" not in claim["cells"]:
        yield _finding(claim, records)
        return
    first, second = (
        _finding(claim, [record for record in records if record.cell.problem == dispatch])
        for dispatch in DISPATCHES
    )
    if not second.reading:
        yield first
        return
    second = replace(second, case=f"{second.case}, on {DISPATCHES[1]}")
    settled = first.reading and not (first.obstacle or second.obstacle)
    for finding in (first, second):
        if settled and not set(first.possible) & set(second.possible):
            note = f"The verdict depends on the dispatch model. {finding.note}"
            finding = replace(finding, note=note.strip())
        yield finding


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
        against_peer=any(evidence[0].cell.method != OURS for evidence in used),
        records=list(dict.fromkeys(record for evidence in used for record in evidence)),
        left_out=left_out,
        note=f"{claim.get('note', '')} {reading.note if reading else ''}".strip(),
        reading=reading,
        obstacle=_obstacle(claim, used[0][-1]) if used else "",
    )


def _obstacle(claim: Claim, record: Record) -> str:
    if smaller_problem(record):
        return SMALLER
    # With few days, the forecaster has hardly moved when a day comes round again.
    warm_started = record.cell.mode == "ws" and claim.get("metric") in ("total", "forward")
    paper_days = int(PAPER["settings"]["days"].partition("/")[0])
    few_days = record.cell.days is not None and record.cell.days[0] < paper_days
    return FEW_DAYS if warm_started and few_days else ""


def overview(found: Sequence[Finding]) -> Iterator[str]:
    """The sentences with which a report begins: what holds, what does not, and what is open."""
    measured = [finding for finding in found if finding.reading]
    if not measured:
        return
    yield from _headline(measured)
    pointing = Counter(finding.direction for finding in measured)
    yield (
        f"This run measures {len(measured)} of {len(found)} claims. The effect goes the paper's "
        f"way in {pointing['same']}, the other way in {pointing['opposite']}, and is too close to "
        f"tell in {pointing['unclear']}."
    )
    judged = [finding for finding in measured if finding.obstacle != SMALLER]
    if small := len(measured) - len(judged):
        yield (
            f"For {small if judged else 'all'} of them, the problems are smaller than the paper's, "
            "or on another grid. The paper claims nothing there, so they show a direction and get "
            "no verdict."
        )
    if judged:
        yield from _verdicts(judged)


def _headline(measured: Sequence[Finding]) -> Iterator[str]:
    parts = []
    for kind, words in HEADLINES.items():
        if own := [f for f in measured if f.kind == kind and f.against_peer]:
            clear = sum(finding.direction == "same" for finding in own)
            parts.append(f"{words} in {clear} of {len(own)} comparisons")
    if parts:
        yield f"Against CvxpyLayers with its defaults, DiffAPQP {'; '.join(parts)}."


def _verdicts(judged: Sequence[Finding]) -> Iterator[str]:
    count = Counter(finding.verdict for finding in judged)
    yield (
        f"Claims that hold at about the paper's figure: {count['reproduced']}. "
        f"Claims that hold more strongly: {count['stronger']}."
    )
    for verdict, lead in (("weaker", "Weaker than in the paper"), ("contradicted", "Contradicted")):
        names = [
            f"“{f.claim}” is {f.reading.text} here and {f.paper}{f.unit} in the paper"
            for f in judged
            if f.reading and f.verdict == verdict
        ]
        listed = "; ".join(names) if len(names) <= NAMED else f"{len(names)} claims"
        yield f"{lead}: {listed or 'none'}."
    if unsure := [finding for finding in judged if finding.verdict == "inconclusive"]:
        text = f"Inconclusive: {len(unsure)}."
        if once := sum(f.reading.single_process for f in unsure if f.reading and not f.obstacle):
            text += f" For {once} of them, each cell ran in one process, which gives no interval."
        if short := sum(finding.obstacle == FEW_DAYS for finding in unsure):
            text += f" For {short}, too few training days flatter a warm start."
        yield text
