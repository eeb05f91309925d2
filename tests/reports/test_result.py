import json
from pathlib import Path

import numpy as np
import pytest

from reports import store
from reports.cell import Cell
from reports.result import Result, ResultsError

CELL = Cell("first", size=(2, 3, 1))


def test_a_result_is_stored_as_a_flat_row_of_format_2(tmp_path):
    result = Result.of(CELL, "wrong", "why", forward_s=np.ones(2), objective=[np.nan, np.inf, 3])
    store.append(tmp_path, result)
    results = store.read(tmp_path)
    assert results.by_cell == {CELL: result}
    row = results.rows[CELL]
    assert (row["format"], row["size"], row["status"]) == (2, [2, 3, 1], "wrong")
    assert (row["forward_s"], row["objective"], row["cosine"]) == ([1, 1], [None, None, 3], None)
    assert "epochs" not in row


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"status": "fine"}, "'status' is 'fine'"),
        ({"forwards_s": [1.0]}, "no field 'forwards_s'"),
        ({"forward_s": [-1.0]}, "'forward_s.0' is -1"),
        ({"forward_s": [1.0], "backward_s": [1.0, 2.0]}, "backward_s needs one entry"),
    ],
)
def test_a_result_is_validated_when_it_is_built_or_changed(values, message):
    with pytest.raises(ResultsError, match=message):
        Result.of(CELL, **{"status": "ok"} | values)
    with pytest.raises(ResultsError, match=message):
        Result.of(CELL, "ok").replace(**values)


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_a_stored_row_loses_nothing_on_its_way_through_a_result(folder):
    for line in (Path(__file__).parent / folder / "results.jsonl").read_text().splitlines():
        row = json.loads(line) | {"from_a_later_version": [1]}
        result = Result.from_row(row)
        assert result.model_extra == {"from_a_later_version": [1]}
        again = result.replace(epochs=result.epochs).to_row()
        assert {key: again[key] for key in row} == row
