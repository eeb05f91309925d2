"""The report: which figures and tables each experiment gives, and the HTML page that shows them.

To add a figure or a table, yield it from a view that is listed here.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

import jinja2

from reports import store
from reports.paper import PAPER, layer_figures, tables, training_figure
from reports.paper.claims import Finding, claims_table, findings
from reports.paper.evidence import differences
from reports.paper.overview import overview
from reports.paper.verdicts import RULE, VERDICTS
from reports.render.figures import Figure, render_all
from reports.render.folder import PAGE, write_files
from reports.render.tables import Table
from reports.statistics.ratios import Estimate
from reports.statistics.records import Record, data_credits, group, load, machine_names
from reports.views import cells, decisions, fast_path, leaderboard, timing, training

Output = Figure | Table
# From the name that its files start with, and some records, to figures and tables.
View = Callable[[str, Sequence[Record]], Iterable[Output]]
Experiments = Mapping[str, Sequence[Record]]

# The paper's figures and tables. paper.toml gives each one's title and experiments.
PAPER_VIEWS: dict[str, View] = {
    "figure-3": training_figure.figure_3,
    **dict.fromkeys(("table-3", "table-5"), tables.resource_tables),
    **dict.fromkeys(("table-6", "table-7"), tables.gradient_tables),
    "table-10": tables.interfaces_table,
    "figure-7": layer_figures.cosine_figure,
    **dict.fromkeys(layer_figures.BAR_CHARTS, layer_figures.bar_figure),
}
# What each of the paper's experiments shows beyond the paper's own outputs, and under which one.
DETAILS: dict[str, tuple[str, View]] = {
    "closed-loop": ("table-3", training.training),
    "counterfactual": ("table-5", training.training),
    "dispatch-gradients": ("table-7", training.gradient_tables),
    "interfaces": ("table-10", lambda name, records: ()),
    "forward-modes": ("figure-5", lambda name, records: ()),
    "end-to-end": ("figure-7", timing.cosines_table),
}
# The other experiments, with their titles. One that is not listed is shown as `run` is.
OTHERS: dict[str, tuple[str, View]] = {
    "run": ("Measured problems", timing.own_problems),
    "train": ("Training", training.own_training),
    "evaluate": ("Evaluation", lambda name, records: ()),
    "leaderboard": ("Leaderboard", leaderboard.leaderboard),
    "accuracy": ("Accuracy of the gradients", timing.accuracy),
    "fast-path": ("The default solver", fast_path.fast_path),
}
LEADING_NUMBER = re.compile(
    r"(?:about |above |below |close to )?([-+]?\$?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)"
)


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    outputs: Sequence[Output]
    findings: Sequence[Finding] = ()
    # Outputs that the page folds away.
    details: Sequence[Output] = ()


def write_report(folder: Path | str, out: Path | str | None = None) -> Path:
    """Draw a results folder's report into `out`, or `folder/report`, and return the page's path.

    Raises ResultsError if the folder cannot be read, or if a file of the user's is in the way.
    """
    results = store.read(folder)
    experiments = load(results)
    records = list(dict.fromkeys(r for listed in experiments.values() for r in listed))
    found = findings(experiments)
    papers, others = paper_sections(experiments, found), _other_sections(experiments)
    outcomes = list(cells.outcome_tables(experiments, records))
    studies = [
        (list(study.answer()), decisions.outputs(study, n), decisions.data_tables(study, n))
        for n, study in enumerate(decisions.studies(records), start=1)
    ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("reports", "render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["sort_key"] = sort_key
    tally, shown = Counter(finding.verdict for finding in found), {s.name for s in papers}
    page = templates.get_template("page.html.j2").render(
        results=results,
        studies=studies,
        credits=data_credits(records),
        papers=papers,
        others=others,
        # A user's own run comes first. What it says about the paper's claims is an aside.
        reproduces=any(section.outputs for section in papers),
        absent=[entry["title"] for name, entry in PAPER["output"].items() if name not in shown],
        overview=list(overview(found, experiments)),
        leaderboard=leaderboard.overview(experiments.get("leaderboard", ())),
        verdicts={verdict: tally[verdict] for verdict in VERDICTS if tally[verdict]},
        rule=RULE,
        statuses=Counter(record.status for record in records),
        synthetic=any(record.synthetic for record in records),
        superseded=len(results.by_cell) - sum(record.status != "missing" for record in records),
        outcomes=outcomes,
        machines=machine_names(results),
        differences=differences(experiments),
        notes=_notes(records),
    )
    outputs: list[Output] = [claims_table(found), *outcomes]
    outputs += [o for section in (*papers, *others) for o in (*section.outputs, *section.details)]
    outputs += [output for _, drawn, _ in studies for output in drawn]
    files = render_all([output for output in outputs if isinstance(output, Figure)])
    for output in outputs:
        files |= output.render() if isinstance(output, Table) else {}
    files |= {f"{t.name}.csv": t.csv().encode() for *_, data in studies for t in data}
    out = Path(folder, "report") if out is None else Path(out)
    write_files(out, files | {PAGE: page.encode(errors="replace")})
    return out / PAGE


def paper_sections(experiments: Experiments, found: Sequence[Finding]) -> list[Section]:
    """One for each of the paper's figures and tables of which the run holds anything."""
    sections = []
    for name, entry in PAPER["output"].items():
        claims = [finding for finding in found if finding.shows == name]
        records = [
            r for experiment in entry["experiments"] for r in experiments.get(experiment, ())
        ]
        outputs = list(PAPER_VIEWS[name](name, records))
        details = [
            output
            for experiment, (under, view) in DETAILS.items()
            if under == name and experiment in experiments
            for output in _outputs(experiment, experiments[experiment], view)
        ]
        if outputs or details or any(claim.reading for claim in claims):
            sections.append(Section(name, entry["title"], outputs, claims, details))
    return sections


def sort_key(value: object) -> float | None:
    """The number by which the page sorts a table's entry, or None to sort it as text.

    Text that starts with a number, such as "8.2× (7.3 to 9.2)" or "86%", is sorted by that number.
    """
    if isinstance(value, Estimate):
        value = value.value
    if isinstance(value, str) and (found := LEADING_NUMBER.match(value.replace("−", "-"))):
        value = float(re.sub("[$,]", "", found[1]))
    return float(value) if isinstance(value, Real) and not math.isnan(value) else None


def _other_sections(experiments: Experiments) -> list[Section]:
    sections = []
    for name in dict.fromkeys([*OTHERS, *experiments]):
        if name in experiments and name not in DETAILS:
            title, view = OTHERS.get(name, (name, timing.own_problems))
            sections.append(Section(_slug(name), title, _outputs(name, experiments[name], view)))
    return [section for section in sections if section.outputs]


def _outputs(name: str, records: Sequence[Record], view: View) -> list[Output]:
    # Names come from the folder, and must not lead out of it or break a link.
    outputs = [*view(name, records), *cells.cells_table(name, records)]
    return [replace(output, name=_slug(output.name)) for output in outputs]


def _slug(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")


def _notes(records: Sequence[Record]) -> dict[str, Counter[str]]:
    """Each note that a result carries, with the number of such cells on each problem."""
    noted = group(((n, r) for r in records for n in r.result.notes or ()), lambda pair: pair[0])
    return {note: Counter(r.workload for _, r in pairs) for note, pairs in noted.items()}
