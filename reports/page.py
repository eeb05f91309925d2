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
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import jinja2

from reports import store
from reports.claims import claims_table, findings
from reports.drawing import Figure
from reports.forked import run_all
from reports.leaderboard import outcome
from reports.listing import counts, rejected_tables
from reports.opening import opening
from reports.paper import PAPER, unlike_paper
from reports.records import Record, describe, group, load, machine_names
from reports.sections import Output, other_sections, paper_sections
from reports.tables import Table
from reports.verdicts import RULE, VERDICTS

__all__ = ["write_report"]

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
    noted = group(((n, r) for r in records for n in r.row.notes or ()), lambda pair: pair[0])
    return {note: Counter(record.task for _, record in pairs) for note, pairs in noted.items()}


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
