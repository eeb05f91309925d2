from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from reports import store
from reports.page import paper_sections
from reports.paper.claims import findings
from reports.paper.layer_figures import bar_figure
from reports.paper.tables import resource_tables
from reports.paper.training_figure import figure_3
from reports.render.figures import Figure
from reports.statistics.records import load

# The text of an IEEE page, in inches.
PAGE_HEIGHT = 9.25


def headings(canvas):
    return [text for ax in canvas.axes if (text := ax.get_title("left"))]


def test_the_published_figures_fit_a_page_and_no_label_is_cut_or_covered(drawn):
    experiments = load(store.read(Path(__file__).parents[2] / "reference" / "paper"))
    sections = paper_sections(experiments, findings(experiments))
    figures = [o for section in sections for o in section.outputs if isinstance(o, Figure)]
    assert len(figures) == 8
    for figure in figures:
        canvas = drawn(figure)
        renderer = FigureCanvasAgg(canvas).get_renderer()
        texts = [*canvas.texts, *canvas.legends]
        for ax in canvas.axes:
            low, high = ax.get_xlim()
            texts += [*ax.texts, ax._left_title]
            texts += [t for t in ax.get_xticklabels() if low <= t.get_position()[0] <= high]
            texts += ax.get_yticklabels() if figure.name == "paper/figure-7" else []
        boxes = {text: box for text in texts if (box := text.get_window_extent(renderer)).width}
        assert canvas.get_figheight() < PAGE_HEIGHT, figure.name
        cut = [t for t, box in boxes.items() if box.x0 < 0 or box.x1 > canvas.bbox.x1]
        covered = [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
        assert (cut, covered) == ([], []), figure.name


def test_another_machines_panels_follow_the_papers(drawn, folder, row):
    rows = [row(problem="lp-dense-random", regularization_eps=0.001, environment="two")]
    rows += [row(problem=name) for name in ("qp-sparse-random", "lp-dense-random")] + [row()]
    (records,) = load(store.read(folder({"end-to-end": rows}, two={"cpu": "Other CPU"}))).values()
    canvas = drawn(next(bar_figure("figure-6", records)))
    assert headings(canvas) == [
        "QP, dense, random, machine #1",
        "LP, dense, random, machine #1",
        "QP, sparse, random, machine #1",
        "LP, dense, random, regularised, machine #2",
    ]
    assert "#2 Other CPU" in canvas.texts[0].get_text().replace("\n", " ")


@pytest.mark.parametrize(("noise", "arrows"), [((0.99, 1, 1.01), []), ((0.5, 1, 2), [2.8])])
def test_only_a_cut_interval_ends_in_an_arrowhead(drawn, folder, in_rounds, noise, arrows):
    (records,) = load(store.read(folder({"end-to-end": [in_rounds(noise=noise)]}))).values()
    (ax,) = drawn(next(bar_figure("figure-6", records))).axes
    assert [y for line in ax.lines for y in line.get_ydata()] == pytest.approx(arrows)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"replay_days": 4}, ["estimated, 255 training days"]),
        ({"replay_days": 4, "status": "failed"}, ["estimated, 255 training days"]),
        ({"status": "failed"}, ["SCS, 255 training days"]),
        ({}, ["SCS, 255 training days", "Training loss, in $1,000", "Validation loss, in $1,000"]),
    ],
)
def test_figure_3_has_no_panel_for_what_was_not_planned(
    drawn, folder, training_row, changes, expected
):
    (records,) = load(store.read(folder({"closed-loop": [training_row(**changes)]}))).values()
    found = headings(drawn(next(figure_3("figure-3", records))))
    assert [heading.removeprefix("(a) Closed-loop: ") for heading in found] == expected


def test_only_the_papers_own_table_lists_rows_that_were_not_run(folder, training_row):
    rows = [training_row(), training_row(problem="ed-tight")]
    rows += [training_row(problem="ed-tight", solver="osqp", status="failed")]
    (records,) = load(store.read(folder({"closed-loop": rows}))).values()
    papers, tight = resource_tables("table-3", records)
    assert len(papers.rows) == 19
    assert [line["Solver"] for line in tight.rows] == ["SCS", "OSQP"]
