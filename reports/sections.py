"""Which figures and tables a folder's experiments give, in the order of the report."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from reports import layers, paper_figures, paper_tables, training
from reports.claims import Finding
from reports.drawing import Figure
from reports.fast_path import fast_path
from reports.leaderboard import leaderboard
from reports.listing import cells_table
from reports.paper import DISPATCHES, PAPER
from reports.paper_training import figure_3
from reports.records import Record, group
from reports.tables import Table
from reports.verdicts import IN_WORDS

__all__ = ["Output", "Section", "other_sections", "paper_sections"]

Output = Figure | Table
Builder = Callable[[str, Sequence[Record]], Iterable[Output]]
Experiments = Mapping[str, Sequence[Record]]

# What each of the paper's experiments shows beyond the paper's own outputs, and under which one.
DETAILS: dict[str, tuple[str, Builder]] = {
    "closed-loop": ("table-3", training.training),
    "counterfactual": ("table-5", training.training),
    "dispatch-gradients": ("table-7", training.gradient_tables),
    "interfaces": ("table-10", layers.interfaces),
    "forward-modes": ("figure-5", lambda name, records: ()),
    "end-to-end": ("figure-7", layers.cosines_table),
}
OTHERS: dict[str, tuple[str, Builder]] = {
    "run": ("Measured problems", layers.own_problems),
    "train": ("Training", training.own_training),
    "leaderboard": ("Leaderboard", leaderboard),
    "accuracy": ("Accuracy of the gradients", layers.accuracy),
    "fast-path": ("The default solver", fast_path),
}


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    outputs: Sequence[Output]
    findings: Sequence[Finding] = ()
    # Outputs that the page folds away.
    details: Sequence[Output] = ()


def paper_sections(experiments: Experiments, found: Sequence[Finding]) -> list[Section]:
    """One for each of the paper's figures and tables of which the run holds anything."""
    outputs = list(_paper_outputs(experiments))
    sections = []
    for name, entry in PAPER["output"].items():
        claims = [finding for finding in found if finding.shows == name]
        own = [o for o in outputs if re.fullmatch(f"paper/{name}(-{DISPATCHES[1]})?", o.name)]
        details = [
            output
            for experiment, (under, build) in DETAILS.items()
            if under == name and experiment in experiments
            for output in _built(experiment, experiments[experiment], build)
        ]
        if own or details or any(claim.measured for claim in claims):
            own = [_with_claims(output, claims) for output in own]
            sections.append(Section(name, entry["title"], own, claims, details))
    return sections


def other_sections(experiments: Experiments) -> list[Section]:
    sections = []
    for name in dict.fromkeys([*OTHERS, *experiments]):
        if name in experiments and name not in DETAILS:
            title, build = OTHERS.get(name, (name, layers.own_problems))
            sections.append(Section(_slug(name), title, _built(name, experiments[name], build)))
    return sections


def _paper_outputs(experiments: Experiments) -> Iterator[Output]:
    settings = ("closed-loop", "counterfactual")
    yield from figure_3([record for name in settings for record in experiments.get(name, ())])
    for setting in settings:
        yield from paper_tables.resource_tables(setting, experiments.get(setting, ()))
    yield from paper_tables.gradient_tables(experiments.get("dispatch-gradients", ()))
    if records := experiments.get("interfaces"):
        yield from paper_tables.interfaces_table(records)
    yield from paper_figures.forward_modes("forward-modes", experiments.get("forward-modes", ()))
    yield from paper_figures.end_to_end("end-to-end", experiments.get("end-to-end", ()))


def _with_claims(output: Output, claims: Sequence[Finding]) -> Output:
    """A figure that is pasted elsewhere takes the paper's values along, in its footnote."""
    if isinstance(output, Table):
        return output
    drawn = set(output.records)
    shown = [c for c in claims if c.measured and c.kind not in IN_WORDS and drawn & set(c.records)]
    sentences = [
        f"{subject}: " + "; ".join(f"{c.case} {c.text} [{c.paper}{c.unit}]" for c in own) + "."
        for subject, own in group(shown, lambda claim: claim.subject).items()
    ]
    lead = ["Square brackets hold the paper's values."] if sentences else []
    return replace(output, footnote=" ".join([output.footnote, *lead, *sentences]).strip())


def _built(name: str, records: Sequence[Record], build: Builder) -> list[Output]:
    # Names come from the folder, and must not lead out of it or break a link.
    outputs = [*build(name, records), *cells_table(name, records)]
    return [replace(output, name=_slug(output.name)) for output in outputs]


def _slug(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
