"""`format1/` holds real rows, which every later version must open. Never regenerate it."""

import shutil
from collections import Counter
from pathlib import Path

import reports
from reports import store

FOLDER = Path(__file__).parent / "format1"


def test_every_planned_cell_finds_its_row_and_its_environment():
    results = store.read(FOLDER)
    assert (results.profile, len(results.experiments)) == ("smoke", 8)
    assert {cell for cells in results.experiments.values() for cell in cells} == set(results.rows)
    assert Counter(row["status"] for row in results.rows.values()) == {"ok": 34, "skipped": 4}
    assert {row["environment"] for row in results.rows.values()} == set(results.environments)


def test_the_report_draws_it(tmp_path):
    index = reports.write_report(shutil.copytree(FOLDER, tmp_path / "copy"))
    drawn = {path.name for path in index.parent.iterdir()}
    assert {"index.html", "claims.csv", "end-to-end-memory.png", "closed-loop-epochs.pdf"} <= drawn
