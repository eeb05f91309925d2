"""The manual's Python examples run, and its links lead somewhere."""

import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from bench.measuring import measure
from reports import store
from reports.cell import Cell
from reports.paper.claims import findings
from reports.statistics.records import load

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_examples(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(code, names)
    return names


def test_the_readme_example_gives_what_its_comments_say():
    names = run_examples("README.md")
    assert names["dispatch"].tolist() == [[2, 1], [4, 5]]
    assert names["forecast"].grad.tolist() == pytest.approx([1 / 3, 1])


def test_the_layers_example():
    assert run_examples("docs/layer.md")["value"].tolist() == [3, 33]


def test_the_examples_that_solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples("docs/measuring.md")["row"]["status"] == "ok"
    assert run_examples("docs/dispatch.md")["dollars"] > 0
    problem, base, _ = run_examples("docs/problems.md")["projection"](np.random.default_rng(0), 3)
    assert problem.is_dpp() and base["target"].shape == (3, 5)


def test_the_examples_that_read_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("smoke", "before", "after"):
        shutil.copytree(ROOT / "tests/reports/format1", f"results/{name}")
    assert run_examples("docs/results.md")["row"]["format"] == 1
    assert run_examples("docs/tracking.md")["result"].exit_code == 0


def test_the_battery_example_has_an_exact_gradient(tmp_path):
    cell = Cell("battery.py:battery", mode="wu", backward="direct", loss="linear", batch=4)
    row = measure(cell, tmp_path, source=f"{ROOT}/examples/battery.py:battery")
    assert row["status"] == "ok"
    assert max(row["gradient_error"]) < 1e-6
    assert row["cosine"]["price"]["exact"] == pytest.approx(1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", ["fast-path", "leaderboard", "whole-year"])
def test_the_stored_runs_open_and_show_auto_to_be_exact(name):
    rows = store.read(ROOT / "reference" / name).rows.values()
    ours = [row for row in rows if (row["method"], row["solver"]) == ("diffapqp", "auto")]
    assert {row["status"] for row in ours} == {"ok"}
    for row in ours:
        errors = row["gradient_error"] or [
            row["gradient_similarity"]["all_samples"]["exact"]["error"]
        ]
        assert max(errors) < 1e-6


def test_the_published_verdicts_are_those_of_the_stored_rows():
    found = findings(load(store.read(ROOT / "reference/paper")))
    page = (ROOT / "docs/findings.md").read_text()
    published = re.findall(r"^\|[^|]+: [^|]+(?:\|[^|\n]+){3}\|$", page, re.M)
    lines = {f"| {f.claim} | {f.paper}{f.unit} | {f.text} | {f.verdict} |": f for f in found}
    assert set(published) <= set(lines)
    # The page may leave claims to the report, but none that went against the paper.
    against = {line for line, f in lines.items() if f.verdict in ("weaker", "contradicted")}
    assert against <= set(published)
    for verdict, count in Counter(finding.verdict for finding in found).items():
        for text in (page, (ROOT / "README.md").read_text()):
            assert f"{count} {verdict}" in " ".join(text.split())
