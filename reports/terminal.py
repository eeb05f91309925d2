"""What a command prints when its run has ended."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from reports.cell import EVALUATION
from reports.paper.claims import findings
from reports.paper.overview import overview
from reports.render.tables import Table, about, precise, show
from reports.statistics.ratios import mean
from reports.statistics.records import Record, data_credits, group, load, solver_name, varying
from reports.store import Results
from reports.views import leaderboard
from reports.views.cells import gradient_error, mebibytes, outcome_tables
from reports.views.decisions import studies
from reports.views.ranking import rank_problem_files

LISTED_CELLS, WIDTH = 24, 100
# The experiments whose outcome is a ranking, and the columns of it that fit a terminal.
RANKINGS = {
    "leaderboard": (
        leaderboard.leaderboard,
        ("problem", "start", "DiffAPQP is", "peer over DiffAPQP (×)", "fastest accurate peer"),
    ),
    "run": (
        rank_problem_files,
        ("rank", "method", "success rate (%)", "shifted geometric mean (s)", "accurate gradients"),
    ),
}


def summary(results: Results) -> str:
    """What the forecasts cost, if any were priced, then the cells, and what the run found."""
    experiments = load(results)
    records = list({r: None for listed in experiments.values() for r in listed})
    parts = []
    for study in studies(records):
        parts.append("\n".join(textwrap.fill(sentence, WIDTH) for sentence in study.answer()))
        parts.append(_text([row | {"seeds": None, "chosen": None} for row in study.rows()]))
    parts += [textwrap.fill(credit, WIDTH) for credit in data_credits(records)]
    if not all(record.ok and record.workload == EVALUATION for record in records):
        parts.append(_text(summary_rows(results)))
    parts.append(textwrap.fill(_without_answer(records), WIDTH))
    if results.profile:
        races = leaderboard.overview(experiments.get("leaderboard", ()))
        sentences = [races, *overview(findings(experiments), experiments)]
        parts.append("\n".join(map(_bullet, filter(None, sentences))))
    return "\n\n".join(filter(None, parts))


def _bullet(sentence: str) -> str:
    """A further line holds a command, which is not wrapped, so that it can be copied."""
    prose, *commands = sentence.split("\n")
    text = textwrap.fill(prose, WIDTH, initial_indent="- ", subsequent_indent="  ")
    return "\n    ".join([text, *commands])


def _without_answer(records: Sequence[Record]) -> str:
    """A solver that gives up is an outcome of the experiment, and gets no line of its own."""
    unsolved = [record for record in records if record.status == "unsolved"]
    if not unsolved:
        return ""
    counts = Counter(f"{r.method} with {solver_name(r.cell.solver)}" for r in unsolved)
    who = ", ".join(f"{name.removesuffix(' with auto')} ({n})" for name, n in counts.items())
    return (
        f"Unsolved cells, whose solver reached its iteration limit or gave up: {who}. "
        "The report's cells-unsolved.csv gives each reason."
    )


def _text(table: Sequence[dict[str, Any]]) -> str:
    """Each problem heads its rows, as a column of them would not fit."""
    rows = [{name: show(value) for name, value in row.items()} for row in table]
    problems = [row.pop("problem", "") for row in rows]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    columns = [name for name in columns if any(row.get(name) for row in rows)]
    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    header, *body = ("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    text = [header]
    for problem, numbers in group(range(len(rows)), problems.__getitem__).items():
        text += [problem, *(body[number] for number in numbers)]
    return "\n".join(line for line in text if line.strip())


def summary_rows(results: Results) -> Sequence[dict[str, Any]]:
    """Each cell of a small run. For a large one, its ranking or else each experiment's counts."""
    experiments = load(results)
    records = list({r: None for listed in experiments.values() for r in listed})
    if len(records) > LISTED_CELLS:
        return _ranking(experiments) or next(outcome_tables(experiments, records)).rows
    return [_cell(record, varying(records)) for record in records]


def _cell(record: Record, names: Sequence[str]) -> dict[str, Any]:
    times = {f"{part} (s)": mean(record, part) for part in ("forward", "backward")}
    return {
        "problem": about(record, names) + (" (synthetic)" if record.synthetic else ""),
        "method": record.label,
        "status": record.status,
        **{heading: time and time.rounded() for heading, time in times.items()},
        "memory (MiB)": mebibytes(record),
        "gradient error": gradient_error(record),
        "test loss": precise(record.value("test_loss")),
    }


def _ranking(experiments: Mapping[str, Sequence[Record]]) -> Sequence[dict[str, Any]]:
    (name, records), *others = experiments.items()
    if others or name not in RANKINGS:
        return []
    build, columns = RANKINGS[name]
    first = next((output for output in build(name, records) if isinstance(output, Table)), None)
    return [{c: row[c] for c in columns if c in row} for row in first.rows] if first else []
