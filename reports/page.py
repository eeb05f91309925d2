"""The report: one HTML page that works offline, beside its figures and tables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jinja2

from reports import layers, store, training
from reports.claims import claims_table, findings
from reports.drawing import Figure
from reports.fast_path import fast_path
from reports.forked import run_all
from reports.listing import cells_table, counts, rejected_tables
from reports.paper import PAPER, unlike_paper
from reports.records import Record, describe, group, load, machine_names
from reports.tables import Table, show, show_range
from reports.verdicts import RULE, VERDICTS

__all__ = ["write_report"]

Builder = Callable[[str, Sequence[Record]], Iterable[Figure | Table]]
SECTIONS: dict[str, tuple[str, Builder]] = {
    "interfaces": ("Solver interfaces", layers.interfaces),
    "forward-modes": ("Warm start and update", layers.forward_modes),
    "end-to-end": ("End to end on random problems", layers.end_to_end),
    "accuracy": ("Accuracy of the gradients", layers.accuracy),
    "closed-loop": ("Closed-loop training", training.training),
    "counterfactual": ("Counterfactual training", training.training),
    "dispatch-gradients": ("Dispatch gradients", training.gradient_tables),
    "fast-path": ("The default solver", fast_path),
    "run": ("Measured problems", layers.own_problems),
    "train": ("Training", training.own_training),
}


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    outputs: Sequence[Figure | Table]


def write_report(folder: Path | str, out: Path | str | None = None) -> Path:
    """Draw all that the rows allow into `out`, or `folder/report`, and return the page's path."""
    results = store.read(folder)
    experiments = load(results)
    records = list(dict.fromkeys(r for listed in experiments.values() for r in listed))
    sections = [_section(name, listed) for name, listed in experiments.items()]
    found = findings(experiments)
    progress = Table("experiments", "Cells by outcome", counts(experiments))
    rejected = rejected_tables(records)
    outputs = [output for section in sections for output in section.outputs]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"show": show, "show_range": show_range, "describe": describe}
    page = templates.get_template("page.html.j2").render(
        results=results,
        sections=sections,
        anchors={output.name for output in outputs},
        findings=group(found, lambda finding: finding.experiment),
        verdicts=Counter(dict.fromkeys(VERDICTS, 0) | Counter(f.verdict for f in found)),
        scaled_down=any(finding.scaled_down for finding in found),
        rule=RULE,
        titles={name: title for name, (title, _) in SECTIONS.items()},
        statuses=Counter(record.status for record in records),
        synthetic=any(record.synthetic for record in records),
        superseded=len(results.rows) - sum(record.status != "missing" for record in records),
        progress=progress,
        rejected=rejected,
        machines=machine_names(results),
        differences=_differences(experiments),
        notes=_notes(records),
    )
    out = Path(folder, "report") if out is None else Path(out)
    out.mkdir(parents=True, exist_ok=True)
    _remove_earlier(out)
    for output in (claims_table(found), *[progress] * bool(experiments), *rejected, *outputs):
        if isinstance(output, Table):
            output.save(out)
    run_all([partial(output.save, out) for output in outputs if isinstance(output, Figure)])
    store.write_atomically(out / "index.html", page.encode(errors="replace"))
    return out / "index.html"


def _remove_earlier(out: Path) -> None:
    """Delete what the last page linked to, so that no stale table stays. Other files are kept."""
    if (out / "index.html").exists():
        page = (out / "index.html").read_text("utf-8", "replace")
        for name in re.findall(r'href="([a-z0-9-]+\.(?:png|pdf|csv|tex))"', page):
            (out / name).unlink(missing_ok=True)


def _section(name: str, records: Sequence[Record]) -> Section:
    title, build = SECTIONS.get(name, (name, layers.own_problems))
    outputs = [*build(name, records), *cells_table(name, records)]
    # Names come from the folder, and must not lead out of it or break a link.
    return Section(_slug(name), title, [replace(o, name=_slug(o.name)) for o in outputs])


def _notes(records: Sequence[Record]) -> dict[str, Counter[str]]:
    """Each note that a row carries, with the number of such cells on each problem."""
    noted = group(((n, r) for r in records for n in r.row.notes or ()), lambda pair: pair[0])
    return {note: Counter(record.task for _, record in pairs) for note, pairs in noted.items()}


def _slug(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")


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
