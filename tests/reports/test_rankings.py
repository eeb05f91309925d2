import pytest

from reports import store
from reports.page import write_report
from reports.statistics.records import load
from reports.terminal import summary_rows
from reports.views.leaderboard import leaderboard, overview
from reports.views.ranking import rank_problem_files


@pytest.fixture
def entry(in_rounds):
    def make(method, seconds, problem="ed", error=1e-6, **keys):
        look = {"method": method, "label": method.title(), "variant": "", "gradient_error": [error]}
        cell = {"problem": problem, "size": None, "mode": None, "backward": "default"}
        return in_rounds(seconds / 2, seconds / 2, **look | cell | keys)

    return make


@pytest.fixture
def built(folder):
    def build(builder, rows):
        (records,) = load(store.read(folder({"x": rows}))).values()
        return records, {o.name: o.rows for o in builder("x", records) if hasattr(o, "rows")}

    return build


def test_each_method_counts_with_its_fastest_accurate_spelling(entry, built):
    rows = [entry("diffapqp", 2), entry("diffapqp", 1, mode="wu")]
    rows += [entry("peer", 50), entry("peer", 8, "ed-angles", spelling_of="ed")]
    rows += [entry("peer", 0.1, error=0.3, options={"eps": 1})]
    rows += [entry("rough", 0.1, error=0.01), entry("blind", 0.1, error=None)]
    rows += [entry("broken", 0.1, status="wrong")]
    _, tables = built(leaderboard, rows)
    cold = [r for r in tables["x-ranking"] if r["start"] == "cold"]
    assert [(r["rank"], r["method"], r["spelling"], r["not ranked"]) for r in cold] == [
        (1, "Diffapqp", "ed", None),
        (2, "Peer", "ed-angles", None),
        (None, "Rough", "ed", "inaccurate"),
        (None, "Blind", "ed", "gradient not checked"),
        (None, "Broken", "ed", "wrong"),
    ]
    assert [r["peer over DiffAPQP (×)"].value for r in tables["x-lead"]] == pytest.approx([4, 8])


def test_a_title_names_only_what_size_and_batch_leave_open(entry, built):
    rows = [entry("diffapqp", 1, batch=b, seed=seed) for b, seed in [(2, 1), (8, 2), (8, 3)]]
    titles = [row["problem"] for row in built(leaderboard, rows)[1]["x-lead"]]
    assert titles == ["ed, batch 2", "ed, batch 8, seed 2", "ed, batch 8, seed 3"]


def test_every_loss_is_named(entry, built, folder):
    rows = [entry("diffapqp", 6, "tiny"), entry("peer", 1, "tiny")]
    rows += [entry("diffapqp", 1, "hard", status="failed"), entry("peer", 9, "hard")]
    rows += [entry("diffapqp", 1, "close"), entry("peer", 1.1, "close", noise=(0.7, 1, 1.4))]
    rows += [entry("diffapqp", 1, "alone"), entry("peer", 9, "alone", error=1.0)]
    records, tables = built(leaderboard, rows)
    standings = [r["DiffAPQP is"] for r in tables["x-lead"]]
    assert standings == ["behind", "behind", "level", "no accurate peer"]
    loss = "loses to Peer on tiny, batch 32 (cold); Peer on hard"
    assert loss in overview(records)
    page = write_report(folder({"leaderboard": rows}))
    assert loss in page.read_text()
    for name in ("speed-up", "error-against-time", "set-up-and-memory"):
        assert (page.parent / f"leaderboard-{name}.png").exists()


def test_a_test_set_charges_failures_and_waits_for_missing_cells(entry, built):
    def on(name, method, seconds, **keys):
        return entry(method, seconds, name, inputs={"problem": f"{name}@0"}, timeout_s=990, **keys)

    rows = [on("a.mps", "sure", 10), on("b.mps", "sure", 70, error=None), on("c.mps", "sure", 1)]
    rows += [on("a.mps", "quick", 1e-9), on("b.mps", "quick", 1, status="wrong")]
    rows += [on("c.mps", "quick", 1, status="missing")]
    _, tables = built(rank_problem_files, rows)
    keys = ("method", "success rate (%)", "shifted geometric mean (s)", "gradients not checked")
    assert [[r[key] for key in keys] for r in tables["x-ranking"]] == [
        ["Sure", 100, pytest.approx(30), 1],
        ["Quick", 50, pytest.approx(90), 0],
    ]


def test_a_large_leaderboard_ends_by_printing_where_we_stand(entry, folder):
    rows = [entry(m, t, f"p{n}") for n in range(13) for m, t in (("diffapqp", 2), ("peer", 1))]
    listed = summary_rows(store.read(folder({"leaderboard": rows})))
    assert [line["DiffAPQP is"] for line in listed] == ["behind"] * 13
