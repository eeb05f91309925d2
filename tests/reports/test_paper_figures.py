import re
from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from reports import store
from reports.page import PAPER_VIEWS
from reports.paper import OUTPUTS
from reports.paper.layer_figures import bar_figure
from reports.paper.tables import interfaces_table, resource_tables
from reports.paper.training_figure import figure_3
from reports.render.figures import PAGE, SMALL
from reports.statistics.records import load
from reports.views.leaderboard import leaderboard

# The text of an IEEE page, less a caption, in inches.
PAGE_HEIGHT = 8.25
REFERENCE = Path(__file__).parents[2] / "reference"


def headings(canvas):
    return [text for ax in canvas.axes if (text := ax.get_title("left"))]


@pytest.fixture(scope="module")
def published():
    experiments = load(store.read(REFERENCE / "paper"))
    figures = [
        figure
        for name, used in OUTPUTS.items()
        if name.startswith("figure")
        for figure in PAPER_VIEWS[name](name, [r for each in used for r in experiments[each]])
    ]
    assert len(figures) >= 7
    board = load(store.read(REFERENCE / "leaderboard"))["leaderboard"]
    return [*figures, next(leaderboard("leaderboard", board))]


def test_the_published_figures_fit_a_page_and_no_label_is_cut_or_covered(drawn, published):
    for figure in published:
        canvas = drawn(figure)
        renderer = FigureCanvasAgg(canvas).get_renderer()
        texts = [*canvas.legends]
        for ax in canvas.axes:
            low, high = ax.get_xlim()
            texts += [*ax.texts, ax._left_title]
            texts += [t for t in ax.get_xticklabels() if low <= t.get_position()[0] <= high]
        boxes = {text: box for text in texts if (box := text.get_window_extent(renderer)).width}
        assert canvas.get_figwidth() == PAGE and canvas.get_figheight() < PAGE_HEIGHT, figure.name
        cut = [t for t, box in boxes.items() if box.x0 < 0 or box.x1 > canvas.bbox.x1]
        covered = [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
        assert (cut, covered) == ([], []), figure.name
        words = [text for text in canvas.findobj(Text) if text.get_text()]
        assert min(text.get_fontsize() for text in words) >= SMALL
        assert not [text for text in words if "machine" in text.get_text()]


def test_another_machine_has_its_own_panels_which_the_caption_names(drawn, folder, row):
    rows = [row(problem="lp-dense-random", regularization_eps=0.001, environment="two")]
    rows += [row(problem=name) for name in ("qp-sparse-random", "lp-dense-random")] + [row()]
    rows += [row(baseline=True, environment="two")]
    (records,) = load(store.read(folder({"end-to-end": rows}, two={"cpu": "Other CPU"}))).values()
    (figure,) = bar_figure("figure-6", records)
    assert headings(drawn(figure)) == [
        "(a) QP, dense, random",
        "(b) LP, dense, random",
        "(c) QP, sparse, random",
        "(d) QP, dense, random",
        "(e) LP, dense, random, regularised",
    ]
    assert re.search(r"\(a\) to \(c\): [^:]*Test CPU.*\(d\), \(e\): [^:]*Other CPU", figure.caption)


def test_figure_6_marks_both_passes_and_names_a_users_method(drawn, folder, in_rounds):
    mine = {"method": "m.py:Mine", "label": "_Mine $x$", "variant": "", "solver": "auto"}
    rows = [in_rounds(0.002, 0.003), in_rounds(7.0, 1.0, **mine)]
    rows += [in_rounds(solver="gurobi", status="skipped")]
    (records,) = load(store.read(folder({"end-to-end": rows}))).values()
    canvas = drawn(next(bar_figure("figure-6", records)))
    (ax,) = canvas.axes
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == pytest.approx([0.002, 0.005, 7, 8])
    assert ax.get_yscale() == "log" and ax.get_ylim()[0] < 0.002
    assert [label.get_text() for label in ax.get_xticklabels()] == ["SCS", ""]
    assert "_Mine $x$" in [text.get_text() for text in canvas.legends[0].texts]


# The interval of three rounds is 2 to the power of 4.303 / √3 each way.
@pytest.mark.parametrize(
    ("noise", "ends", "style", "words"),
    [((0.5, 1, 2), [0.3575, 11.19], "-", "95%"), ((0.5, 2), [1, 4], "None", "two rounds")],
)
def test_error_bars_are_whole_and_explained(drawn, folder, in_rounds, noise, ends, style, words):
    count = len(noise)
    rounds = {"round": [0, 1, 2][:count], "turns": ["a", "b", "c"][:count]}
    rows = [in_rounds(noise=noise, round_peak_memory_bytes=None, **rounds)]
    (records,) = load(store.read(folder({"end-to-end": rows}))).values()
    (figure,) = bar_figure("figure-6", records)
    (ax,) = drawn(figure).axes
    assert list(ax.lines[0].get_ydata()[:2]) == pytest.approx(ends, rel=1e-3)
    assert ax.get_ylim()[0] < ends[0] and ax.get_ylim()[1] > ends[1]
    assert ax.lines[0].get_linestyle() == style and words in figure.caption


YEAR, SHORT = "Closed-loop, 24-hour horizon", "Closed-loop, 4-hour horizon"


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([{"replay_days": 4}], [YEAR]),
        ([{"replay_days": 4, "status": "failed"}], [YEAR]),
        ([{"status": "failed"}], [YEAR]),
        ([{}], [YEAR] * 3),
        ([{"hours": 4}, {"replay_days": 4}], [YEAR, SHORT, SHORT]),
        ([{"hours": 4}, {"replay_days": 4, "status": "missing"}], [SHORT] * 3),
    ],
)
def test_figure_3_says_what_each_panel_is_from(drawn, folder, training_row, cells, expected):
    rows = [training_row(**changes) for changes in cells]
    (records,) = load(store.read(folder({"closed-loop": rows}))).values()
    canvas = drawn(next(figure_3("figure-3", records)))
    found, estimated = headings(canvas), canvas.axes[0].get_xlabel().startswith("estimated")
    assert estimated == (expected[0] == YEAR and "replay_days" in cells[-1])
    assert found == [f"({letter}) {text}" for letter, text in zip("abc", expected, strict=False)]


def test_a_wide_interval_does_not_flatten_the_bars_of_figure_3(drawn, folder, training_row):
    row = training_row(replay_days=4)
    for epoch, forward in zip(row["epochs"], (4.0, 14.0, 94.0), strict=True):
        epoch["opt_forward_s"] = forward
    (records,) = load(store.read(folder({"closed-loop": [row]}))).values()
    (ax,) = drawn(next(figure_3("figure-3", records))).axes
    bar = sum(part.get_width() for part in ax.patches if part in set().union(*ax.containers))
    assert bar < ax.get_xlim()[1] < 2.1 * bar < ax.lines[0].get_xdata()[1]


@pytest.mark.parametrize(
    ("peak", "heading", "memory"),
    [(2**32, "Peak memory (GiB)", [4, None]), (None, "Peak memory (GiB) (4 h here)", [1, 1])],
)
def test_a_column_holds_one_kind_of_value(folder, training_row, peak, heading, memory):
    rows = [training_row(hours=4, mode=mode) for mode in ("ws", "wu")]
    rows += [training_row(forward=594.0, replay_days=4, peak_memory_bytes=peak)]
    (records,) = load(store.read(folder({"closed-loop": rows}))).values()
    (table,) = resource_tables("table-3", records)
    both, trained = table.rows[3:5]
    assert both["Estimated epoch (min)"].value == pytest.approx(10)
    assert trained["Estimated epoch (min)"] is trained["Mean cores"] is None
    assert [both[heading], trained[heading]] == memory
    assert both["Test cost, $ (4 h here)"] == trained["Test cost, $ (4 h here)"] == 1000


def test_only_the_papers_own_table_lists_rows_that_were_not_run(folder, training_row):
    rows = [training_row(), training_row(problem="ed-tight")]
    rows += [training_row(problem="ed-tight", solver="osqp", status="failed")]
    (records,) = load(store.read(folder({"closed-loop": rows}))).values()
    papers, tight = resource_tables("table-3", records)
    assert len(papers.rows) == 19
    assert [line["Solver"] for line in tight.rows] == ["SCS", "OSQP"]


def test_table_10_gives_intervals_and_a_dash_where_nothing_was_planned(folder, in_rounds):
    timed = in_rounds(32.0, noise=(0.9, 1, 1 / 0.9), solver="clarabel", iterations=12.0)
    (records,) = load(store.read(folder({"interfaces": [timed]}))).values()
    (table,) = interfaces_table("table-10", records)
    line = next(line for line in table.rows if line["Solver"] == "Clarabel")
    assert (line["DiffAPQP, WU"], line["DiffAPQP, WS"]) == ("1.0 [0.7–1.3] (12)", "–")


def test_a_figure_and_a_table_never_share_a_latex_file(folder, row):
    (records,) = load(store.read(folder({"leaderboard": [row(), row(baseline=True)]}))).values()
    names = [output.name for output in leaderboard("leaderboard", records)]
    assert len(names) == len(set(names)) == 5
