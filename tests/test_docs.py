"""The manual's links lead somewhere, and its figures are those of the stored runs."""

import re
from collections import Counter
from pathlib import Path

import pytest

from bench.measuring import measure
from reports import store
from reports.cell import Cell
from reports.paper.claims import findings
from reports.statistics.records import load
from reports.views.decisions import studies

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DECISIONS = ["decisions-ed", "decisions-ed-tight", "decisions-rts-gmlc"]


def test_the_battery_example_has_an_exact_gradient(tmp_path):
    cell = Cell(
        f"{ROOT}/examples/battery.py:battery", mode="wu", backward="direct", loss="linear", batch=4
    )
    row = measure(cell, tmp_path)
    assert row["status"] == "ok"
    assert max(row["gradient_error"]) < 1e-6
    assert row["cosine"]["price"]["exact"] == pytest.approx(1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("name", ["leaderboard", *DECISIONS])
def test_the_stored_runs_open_and_show_auto_to_be_exact(name):
    rows = store.read(ROOT / "reference" / name).rows.values()
    ours = [row for row in rows if (row["method"], row["solver"]) == ("diffapqp", "auto")]
    assert {row["status"] for row in ours} == {"ok"}
    for row in ours:
        errors = row["gradient_error"] or [
            row["gradient_similarity"]["all_samples"]["exact"]["error"]
        ]
        assert max(errors) < 1e-6


def test_the_published_costs_of_forecasts_are_those_of_the_stored_rows():
    found = [studies(load(store.read(ROOT / "reference" / n))["train"])[0] for n in DECISIONS]
    page = (ROOT / "docs/decisions.md").read_text()
    regrets = re.findall(r"^\| `([a-z-]+)` \|(.*)\|$", page, re.M)
    gains = re.findall(r"^\| `([a-z-]+)` against `([a-z]+)` \|(.*)\|$", page, re.M)
    assert regrets and gains
    for name, *against, columns in regrets + gains:
        for study, text in zip(found, columns.split("|"), strict=True):
            expected = []
            if {name, *against} <= study.priced.keys():
                expected = study.saving(name, *against) if against else study.regret(name)[:1]
            numbers = re.findall(r"-?[\d.]+", text.replace("\N{MINUS SIGN}", "-"))
            assert numbers == [f"{value / 1000:.1f}" for value in expected]


def test_the_published_verdicts_are_those_of_the_stored_rows():
    found = findings(load(store.read(ROOT / "reference/paper")))
    page = (ROOT / "docs/findings.md").read_text()
    published = re.findall(r"^\|[^|]+: [^|]+(?:\|[^|\n]+){3}\|$", page, re.M)
    lines = {
        f"| {f.claim} | {f.paper}{f.unit} | {text} | {f.verdict} |": f
        for f in found
        for text in [f.reading.text if f.reading else ""]
    }
    assert set(published) <= set(lines)
    # The page may leave claims to the report, but none that went against the paper.
    against = {line for line, f in lines.items() if f.verdict in ("weaker", "contradicted")}
    assert against <= set(published)
    for verdict, count in Counter(finding.verdict for finding in found).items():
        for text in (page, (ROOT / "README.md").read_text()):
            assert f"{count} {verdict}" in " ".join(text.split())
