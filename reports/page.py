"""The report: one HTML page that works offline, beside its figures and tables.

Outside `paper/`, a file's name is its experiment's, and then:

    run                  -time, -memory, -error-against-time-LOSS, -performance-profile, -ranking
    leaderboard          -lead, -error-against-time, -set-up-and-memory, -ranking
    training             -epochs, -dispatch-day, -resources, -outcome
    dispatch-gradients   -first-batch, -all-samples (also for train)
    interfaces           -time
    forward-modes        -time
    end-to-end           -time, -cosine-similarity, -cpu, -cpu-work, -memory, -cosines
    accuracy             -error-against-time-LOSS
    fast-path            -speed-up, -time, -speed, -spellings, -growth

Programs rely on these names. A figure with over 12 panels continues in -2, -3 and so on.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jinja2

from reports import store
from reports.paper import DISPATCHES, PAPER, layer_figures
from reports.paper import tables as paper_tables
from reports.paper.claims import Finding, claims_table, findings, opening
from reports.paper.evidence import unlike_paper
from reports.paper.training_figure import figure_3
from reports.paper.verdicts import IN_WORDS, RULE, VERDICTS
from reports.render.figures import Figure
from reports.render.folder import run_all
from reports.render.tables import Table
from reports.statistics.records import Record, describe, group, load, machine_names
from reports.views import timing, training
from reports.views.cells import cells_table, counts, rejected_tables
from reports.views.fast_path import fast_path
from reports.views.leaderboard import leaderboard, outcome

Output = Figure | Table
Builder = Callable[[str, Sequence[Record]], Iterable[Output]]
Experiments = Mapping[str, Sequence[Record]]

# What each of the paper's experiments shows beyond the paper's own outputs, and under which one.
DETAILS: dict[str, tuple[str, Builder]] = {
    "closed-loop": ("table-3", training.training),
    "counterfactual": ("table-5", training.training),
    "dispatch-gradients": ("table-7", training.gradient_tables),
    "interfaces": ("table-10", timing.interfaces),
    "forward-modes": ("figure-5", lambda name, records: ()),
    "end-to-end": ("figure-7", timing.cosines_table),
}
OTHERS: dict[str, tuple[str, Builder]] = {
    "run": ("Measured problems", timing.own_problems),
    "train": ("Training", training.own_training),
    "leaderboard": ("Leaderboard", leaderboard),
    "accuracy": ("Accuracy of the gradients", timing.accuracy),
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
            title, build = OTHERS.get(name, (name, timing.own_problems))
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
    yield from layer_figures.forward_modes("forward-modes", experiments.get("forward-modes", ()))
    yield from layer_figures.end_to_end("end-to-end", experiments.get("end-to-end", ()))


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


# The list of the files that a report wrote, from which the next one knows what is stale.
WRITTEN = ".written"


def write_report(folder: Path | str, out: Path | str | None = None) -> Path:
    """Draw all that the rows allow into `out`, or `folder/report`, and return the page's path."""
    results = store.read(folder)
    experiments = load(results)
    records = list(dict.fromkeys(r for listed in experiments.values() for r in listed))
    found = findings(experiments)
    papers, others = paper_sections(experiments, found), other_sections(experiments)
    progress = Table("experiments", "Cells by outcome", counts(experiments))
    rejected = rejected_tables(records)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["describe"] = describe
    tally = Counter(finding.verdict for finding in found)
    page = templates.get_template("page.html.j2").render(
        results=results,
        papers=papers,
        others=others,
        # A user's own run comes first. What it says about the paper's claims is an aside.
        reproduces=any(section.outputs for section in papers),
        absent=[
            o["title"]
            for name, o in PAPER["output"].items()
            if name not in {s.name for s in papers}
        ],
        opening=list(opening(found)),
        leaderboard=outcome(experiments.get("leaderboard", ())),
        verdicts={verdict: tally[verdict] for verdict in VERDICTS if tally[verdict]},
        rule=RULE,
        statuses=Counter(record.status for record in records),
        synthetic=any(record.synthetic for record in records),
        superseded=len(results.rows) - sum(record.status != "missing" for record in records),
        progress=progress,
        rejected=rejected,
        machines=machine_names(results),
        differences=_differences(experiments),
        notes=_notes(records),
    )
    outputs: list[Output] = [claims_table(found), *rejected, *([progress] if experiments else [])]
    outputs += [o for section in (*papers, *others) for o in (*section.outputs, *section.details)]
    out = Path(folder, "report") if out is None else Path(out)
    _save(outputs, out)
    store.write_atomically(out / "index.html", page.encode(errors="replace"))
    return out / "index.html"


def _save(outputs: Sequence[Output], out: Path) -> None:
    """Write the outputs, and delete those of the last report, so that no stale table stays."""
    out.mkdir(parents=True, exist_ok=True)
    if (out / WRITTEN).exists():
        for name in (out / WRITTEN).read_text("utf-8", "replace").split():
            if re.fullmatch(r"(paper/)?[a-z0-9-]+\.(png|pdf|csv|tex)", name):
                (out / name).unlink(missing_ok=True)
    files = [file for output in outputs for file in output.files]
    store.write_atomically(out / WRITTEN, "\n".join(files).encode())
    for file in files:
        (out / file).parent.mkdir(exist_ok=True)
    for output in outputs:
        if isinstance(output, Table):
            output.save(out)
    run_all([partial(output.save, out) for output in outputs if isinstance(output, Figure)])


def _notes(records: Sequence[Record]) -> dict[str, Counter[str]]:
    """Each note that a row carries, with the number of such cells on each problem."""
    noted = group(((n, r) for r in records for n in r.result.notes or ()), lambda pair: pair[0])
    return {note: Counter(record.workload for _, record in pairs) for note, pairs in noted.items()}


def _differences(experiments: Mapping[str, Sequence[Record]]) -> list[str]:
    """Each way in which the paper's experiments in this folder depart from the paper's run."""
    claimed = {claim["experiment"] for claim in PAPER["claim"]}
    present = claimed & set(experiments) or claimed
    unlike = dict.fromkeys(
        (setting, name)
        for name, records in experiments.items()
        if name in present | {"run", "train"}
        for record in records
        for setting in unlike_paper(record).items()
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
