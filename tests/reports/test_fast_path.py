import pytest

from reports import store
from reports.statistics.records import load
from reports.views.fast_path import fast_path


@pytest.fixture
def timed(row):
    def make(seconds, **keys):
        halves = [seconds / 2] * 3
        keys = {"problem": "ed", "size": None, "hours": 24, "loss": "linear"} | keys
        return row(forward_s=halves, backward_s=halves, **keys)

    return make


@pytest.fixture
def tables(folder):
    def build(rows):
        (records,) = load(store.read(folder({"fast-path": rows}))).values()
        return {out.name: getattr(out, "rows", None) for out in fast_path("fast-path", records)}

    return build


AUTO = {"solver": "auto", "backward": "direct"}


def test_auto_meets_the_fastest_accepted_peer_of_each_kind(timed, tables):
    rows = [
        *(timed(2, mode="cs", **AUTO), timed(1, **AUTO)),
        *(timed(300, baseline=True), timed(90, baseline=True, solver="clarabel")),
        timed(0.1, baseline=True, solver="moreau", status="wrong"),
        *(
            timed(30),
            timed(25, solver="osqp", mode="up"),
            timed(0, solver="qpalm", status="timeout"),
        ),
    ]
    speed = tables(rows)["fast-path-speed"]
    assert [(r["start"], r["fastest peer"]) for r in speed] == [
        ("cold", "CvxpyLayers Clarabel"),
        ("warm", "CvxpyLayers Clarabel"),
        ("cold", "DiffAPQP OSQP UP reduced"),
        ("warm", "DiffAPQP OSQP UP reduced"),
    ]
    assert [r["speed-up"] for r in speed] == pytest.approx([45, 90, 12.5, 25])
    assert speed[3]["left out"] == "wrong: CvxpyLayers Moreau; timeout: DiffAPQP QPALM WU reduced"


def test_growth_and_spellings_compare_only_like_cells(timed, tables):
    rows = [
        timed(1, **AUTO),
        timed(12, hours=240, peak_memory_bytes=3 * 2**30, **AUTO),
        timed(9, batch=320, **AUTO),
        timed(5, inputs={"case": "case57"}, **AUTO),
        timed(35, inputs={"case": "case57"}, solver="clarabel"),
    ]
    found = tables(rows)
    assert [(r["grown"], r["time ×"], r["memory ×"]) for r in found["fast-path-growth"]] == [
        ("hours from 24 to 240", pytest.approx(12), pytest.approx(3)),
        ("batch from 32 to 320", pytest.approx(9), pytest.approx(1)),
    ]
    assert [r["speed-up"] for r in found["fast-path-spellings"]] == pytest.approx([7])
