"""`format1/` and `format2/` hold real rows that every later version must open. Never redo them."""

import shutil
from collections import Counter
from pathlib import Path

from reports import store
from reports.page import write_report
from reports.paper.claims import findings
from reports.statistics.ratios import ratio
from reports.statistics.records import load

FOLDER = Path(__file__).parent / "format1"


def test_every_planned_cell_finds_its_row_and_its_environment():
    results = store.read(FOLDER)
    assert (results.profile, len(results.experiments)) == ("smoke", 8)
    assert {cell for cells in results.experiments.values() for cell in cells} == set(results.rows)
    assert Counter(row["status"] for row in results.rows.values()) == {"ok": 34, "skipped": 4}
    assert {row["environment"] for row in results.rows.values()} == set(results.environments)


def test_the_report_draws_it(tmp_path):
    index = write_report(shutil.copytree(FOLDER, tmp_path / "copy"))
    drawn = {path.name for path in index.parent.iterdir()}
    assert {"index.html", "claims.csv", "fast-path-time.png", "closed-loop-outcome.csv"} <= drawn


def test_format_1_has_labels_and_no_intervals():
    experiments = load(store.read(FOLDER))
    assert {r.method for r in experiments["interfaces"]} == {"CVXPY", "DiffAPQP"}
    assert all(record.synthetic for record in experiments["closed-loop"] if record.ok)
    measured = [finding.reading.measured for finding in findings(experiments) if finding.reading]
    assert measured and not any(estimate.interval for estimate in measured)


def test_format_2_opens_with_its_rounds_and_looks(tmp_path):
    folder = FOLDER.with_name("format2")
    run, train = load(store.read(folder)).values()
    assert {record.status for record in run + train} == {"ok"}
    timed = {record.label: record for record in run}
    ours, peer = timed["DiffAPQP auto WU direct"], timed["Moreau active set WU"]
    assert len(set(ours.rounds("total")) & set(peer.rounds("total"))) == 3
    assert ratio([(peer, ours)], "peak_memory_bytes").interval
    assert sorted(record.round_count for record in train) == [1, 1, 1, 3, 3, 3]
    assert write_report(folder, tmp_path / "elsewhere").exists()
    assert not (folder / "report").exists()
