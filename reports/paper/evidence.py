"""Which records a claim may rest on, and how a run departs from the paper's."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from reports.cell import PAPER_PEERS
from reports.paper import DISPATCHES, PAPER
from reports.result import LEAST_COVERAGE, NOT_CHECKED
from reports.statistics.ratios import usable
from reports.statistics.records import Record, group, select

OPTIONS = ("method", "solver", "mode", "backward", "regularization_eps")
SCALE = ("size", "hours", "days", "epochs", "batch", "cores", "grid")
TIMES = ("total", "forward", "backward", "cpu_s")
# One case of a claim in paper.toml, with the keys that it inherits.
Claim = dict[str, Any]
# The records behind one value of a claim: DiffAPQP's last, after its baseline if it has one.
Evidence = tuple[Record, ...]


def gather(claim: Claim, records: Sequence[Record]) -> tuple[list[Evidence], Counter[str]]:
    """What a claim rests on, all from one machine and one set of settings, and what it leaves out.

    Time and memory come from replays of a year if those give any, and all else from real training.
    """
    if claim.get("metric") in (*TIMES, "peak_memory_bytes"):
        used, left_out = _gather(claim, [record for record in records if record.cell.replay_days])
        if used:
            return used, left_out
    return _gather(claim, [record for record in records if not record.cell.replay_days])


def cosines(claim: Claim, record: Record, exact: bool = False) -> list[float]:
    """The claim's cosines with CvxpyLayers' gradients, or with the exact ones."""
    if record.cell.setting:
        series = record.result.similarity("first_batch").get("exact" if exact else "cvxpylayers")
        if series is None or (series.coverage is not None and series.coverage < LEAST_COVERAGE):
            return []
        found = [series.cosine(name) for name in claim["parameters"]]
    else:
        references = ["exact"] if exact else PAPER_PEERS
        found = [record.cosine(name, references) for name in claim["parameters"]]
    return [cosine for cosine in found if cosine is not None]


def _gather(claim: Claim, records: Sequence[Record]) -> tuple[list[Evidence], Counter[str]]:
    # Of two cells that differ only in their repeats, the accepted one with more of them counts.
    ranked = sorted(records, key=lambda r: (not r.cell.options, r.ok, r.cell.repeats))
    index = {_place(record, {}): record for record in ranked}
    against = claim.get("against", [])
    changes = [PAPER["against"][n] for n in ([against] if isinstance(against, str) else against)]
    candidates: list[Evidence] = []
    left_out = Counter[str]()
    for record in select(index.values(), claim["cells"]):
        if not changes:
            candidates.append((record,))
        for baseline in (index.get(_place(record, change)) for change in changes):
            if not baseline or not _same_tolerances(baseline, record):
                left_out["without a like baseline"] += 1
            elif baseline is not record:
                candidates.append((baseline, record))
    accepted = []
    for evidence in candidates:
        if reason := next(filter(None, (_objection(claim, r) for r in evidence)), None):
            left_out[reason] += 1
        else:
            accepted.append(evidence)
    alike = group(accepted, lambda evidence: evidence[-1].settings).values()
    used = max(alike, key=lambda found: (_size(found[0][-1]), len(found)), default=[])
    return used, left_out + Counter({"of other settings or machines": len(accepted) - len(used)})


def _objection(claim: Claim, record: Record) -> str | None:
    if claim["kind"] == "failures":
        # A cap on time or memory is the harness's doing, and says nothing about the solver.
        return None if record.status in ("ok", "wrong", "unsolved", "failed") else record.status
    if not record.ok:
        return record.status
    if claim["kind"] == "cosine":
        return None if cosines(claim, record) else NOT_CHECKED
    return None if usable(record, claim["metric"]) else "without a figure above resolution"


def _place(record: Record, changes: Claim) -> tuple[Any, ...]:
    options = (changes.get(name, getattr(record.cell, name)) or None for name in OPTIONS)
    return record.conditions, *options


def _same_tolerances(one: Record, other: Record) -> bool:
    first, second = (record.cell.solver_args | record.cell.options for record in (one, other))
    return one.cell.solver != other.cell.solver or first == second


def _size(record: Record) -> tuple[float, ...]:
    """Training with no stated days takes all of them."""
    cell = record.cell
    return sum(cell.size or ()), cell.hours or 0, sum(cell.days or [math.inf])


def _unlike_paper(record: Record) -> dict[str, str]:
    """Each setting of the record that the paper also states, where the two differ."""
    ours = dict(record.settings)
    if case := record.cell.inputs.get("case"):
        ours["grid"] = case.partition("@")[0]
    paper = PAPER["settings"]
    return {name: ours[name] for name in paper if ours.get(name, paper[name]) != paper[name]}


def scaled_down(record: Record) -> list[str]:
    """The settings of scale in which a record differs from the paper, as "batch 4 (paper 32)"."""
    unlike, paper = _unlike_paper(record), PAPER["settings"]
    return [f"{name} {unlike[name]} (paper {paper[name]})" for name in SCALE if name in unlike]


def smaller_problem(record: Record, any_horizon: bool = False) -> bool:
    """Whether one sample's problem is smaller than the paper's, or is on another grid."""
    cell, paper = record.cell, PAPER["settings"]
    sizes = zip(cell.size or (), map(int, paper["size"].split("/")), strict=False)
    return (
        any(ours < theirs for ours, theirs in sizes)
        or (not any_horizon and cell.hours is not None and cell.hours < int(paper["hours"]))
        or "grid" in _unlike_paper(record)
    )


def by_dispatch(records: Sequence[Record]) -> Iterator[tuple[str, list[Record]]]:
    """The training records on each dispatch model, with the ending of their outputs' names.

    The model that was planned first is the main one, and has no ending.
    """
    training = (r for r in records if r.cell.setting and r.cell.problem in DISPATCHES)
    for number, (dispatch, own) in enumerate(group(training, lambda r: r.cell.problem).items()):
        yield (f"-{dispatch}" if number else ""), own


def differences(experiments: Mapping[str, Sequence[Record]]) -> list[str]:
    """Each way in which the paper's experiments in a folder depart from the paper's run."""
    claimed = {claim["experiment"] for claim in PAPER["claim"]}
    present = claimed & set(experiments) or claimed
    unlike = dict.fromkeys(
        (setting, name)
        for name, records in experiments.items()
        if name in present | {"run", "train"}
        for record in records
        for setting in _unlike_paper(record).items()
    )
    return [
        f"{setting.capitalize()}: {value} here ({', '.join(name for _, name in uses)}), "
        f"{PAPER['settings'][setting]} in the paper."
        for (setting, value), uses in group(unlike, lambda use: use[0]).items()
    ] + [
        difference["text"]
        for difference in PAPER["difference"]
        if present & set(difference["experiments"] or claimed)
    ]
