import json
import re
from dataclasses import asdict, replace

import pytest

from reports import store
from reports.cell import Cell
from reports.result import Result

FIRST, SECOND = Cell("first", size=(2, 3, 1)), Cell("<b>é\u2028\udcff")


def row(cell, status="ok"):
    return {"format": 1, **asdict(cell), "status": status}


def test_the_last_row_of_a_cell_counts(tmp_path):
    store.write_plan(tmp_path, store.Results(experiments={"run": [FIRST, SECOND]}))
    store.append(tmp_path, Result.of(FIRST, "failed"))
    store.append(tmp_path, Result.of(FIRST, "ok"))
    results = store.read(tmp_path)
    assert results.experiments == {"run": [FIRST, SECOND]}
    assert {cell: kept["status"] for cell, kept in results.rows.items()} == {FIRST: "ok"}


def test_a_write_cut_at_any_byte_loses_no_finished_row(tmp_path):
    path, third = tmp_path / "results.jsonl", Cell("third")
    whole, cut = (json.dumps(row(cell)).encode() for cell in (FIRST, SECOND))
    for length in range(len(cut) + 1):
        path.write_bytes(whole + b"\n" + cut[:length])
        finished = [FIRST, SECOND] if length == len(cut) else [FIRST]
        assert list(store.read(tmp_path).rows) == finished
        if length % 20 == 0 or length == len(cut):
            store.append(tmp_path, Result.of(third, "ok"))
            assert list(store.read(tmp_path).rows) == [*finished, third]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.jsonl", row(FIRST) | {"format": 3}, "format 3.*Upgrade"),
        ("plan.json", {"format": 3}, "format 3.*Upgrade"),
        ("results.jsonl", {"problem": "a"}, "line 1, has no valid 'format'"),
        ("results.jsonl", row(FIRST, "fine"), "unknown status 'fine'"),
        ("results.jsonl", row(FIRST) | {"size": 3}, "'size' is 3"),
        ("results.jsonl", row(FIRST) | {"setup_s": float("nan")}, "not valid JSON"),
        ("results.jsonl", row(FIRST) | {"forward_s": "abc"}, "line 1, .*'forward_s' is 'abc'"),
        ("results.jsonl", row(FIRST) | {"forward_s": [1, "2"]}, "'forward_s.1' is '2'"),
        ("results.jsonl", row(FIRST) | {"forward_s": [-1]}, "'forward_s.0' is -1"),
        ("results.jsonl", row(FIRST) | {"forward_s": [1], "round": [0, 1]}, "round needs one"),
        ("results.jsonl", row(FIRST) | {"round": [0, 1], "turns": ["a"]}, "turns needs one"),
        ("results.jsonl", row(FIRST) | {"epochs": [{"validation_s": "x"}]}, "epochs.0.validation"),
        ("results.jsonl", row(FIRST) | {"batch": "2"}, "not a valid row: 'batch' is '2'"),
        ("results.jsonl", row(FIRST) | {"colour": "url(x)"}, "'colour'"),
        ("environments.json", {"a": {"packages": 3}}, "damaged: 'packages'"),
        ("plan.json", {"format": 1, "experiments": {}, "command": 3}, "damaged"),
        ("results.jsonl", {"format": 2, "status": "ok"}, "line 1, .*names no problem"),
        ("plan.json", {"format": 2, "experiments": {"a": [3]}}, "damaged.*names no problem"),
        ("results.jsonl", [], "not a JSON object"),
        ("plan.json", {"format": 1, "experiments": []}, "damaged"),
        ("other.json", {}, "holds no results"),
    ],
)
def test_a_folder_that_cannot_be_read_gets_a_message(tmp_path, name, content, message):
    if name == "environments.json":
        store.append(tmp_path, Result.of(FIRST, "ok"))
    (tmp_path / name).write_text(json.dumps(content) + "\n")
    with pytest.raises(store.ResultsError, match=message):
        store.read(tmp_path)


def test_fields_that_came_later_do_not_move_the_key_that_names_a_checkpoint():
    cell = Cell("ed", setting="closed-loop", hours=2, days=(4, 1, 1))
    assert cell.key == "bcf8f53fc241d046"
    assert replace(cell, options={"tau": 1}).key != cell.key


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_rows_survive_an_editor_that_changes_the_line_endings(tmp_path, ending):
    text = "".join(json.dumps(row(cell)) + ending for cell in (FIRST, SECOND))
    (tmp_path / "results.jsonl").write_bytes(text.encode())
    store.append(tmp_path, Result.of(Cell("third"), "ok"))
    assert list(store.read(tmp_path).rows) == [FIRST, SECOND, Cell("third")]


def test_no_local_path_is_written_and_the_cell_still_finds_its_result(tmp_path):
    path = "/home/ada lovelace/secret"
    cell = Cell("ed", options={"log": path, "more": (path,)}, solver_args={"dump": {"to": path}})
    text, counters = f"cannot open {path}", {path: 1}
    result = Result.of(cell, "failed", text, notes=[text], label=text, variant=text)
    store.write_plan(tmp_path, store.Results(experiments={"run": [cell]}))
    store.append(tmp_path, result.replace(counters=counters, epochs=[{"counters": counters}]))
    assert not any(re.search("lovelace|secret", file.read_text()) for file in tmp_path.iterdir())
    results = store.read(tmp_path)
    assert results.experiments == {"run": [cell]}
    assert results.by_cell[cell].reason.startswith("cannot open")
    assert replace(cell, options={"log": f"{path}2", "more": (path,)}) not in results.by_cell
