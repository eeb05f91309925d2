import csv
import re
import subprocess
import sys

import pytest

from reports import store
from reports.page import write_report
from reports.paper.claims import claims_table, findings
from reports.render.tables import Table, show
from reports.result import Result
from reports.statistics.records import load
from reports.terminal import summary, summary_rows
from reports.views.cells import cells_table
from reports.views.fast_path import fast_path
from reports.views.timing import time_figures
from reports.views.training import own_training

HOSTILE = ("<b>&_%$", "=1+1", r"$\undefined$")


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_every_output_is_written_and_linked(folder, row, training_row):
    cosine = {"q": {"scs": 0.5, "exact": 1.0}}
    layers = [row(cosine=cosine), row(baseline=True), row(solver="auto", backward="direct")]
    forward = [row(backward=None, backward_s=None, loss=None, mode=mode) for mode in ("cs", "wu")]
    similarity = {"exact": {"load": {"mean": 0.9, "p05": 0.8}, "error": 0.25, "samples": 4}}
    trained = [training_row(gradient_similarity={"first_batch": similarity})]
    experiments = {"interfaces": forward, "forward-modes": forward}
    experiments |= dict.fromkeys(("end-to-end", "accuracy", "fast-path"), layers)
    experiments |= dict.fromkeys(("closed-loop", "dispatch-gradients"), trained)
    page = write_report(folder(experiments))
    html, files = (
        page.read_text(),
        {str(p.relative_to(page.parent)) for p in page.parent.rglob("*.*")},
    )

    figures = [f"paper/figure-{n}" for n in (3, 5, 6, 7, 8, 9, 10)]
    figures += ["accuracy-error-against-time-objective", "fast-path-time"]
    figures += ["fast-path-speed-up"]
    tables = ["claims", "closed-loop-resources", "closed-loop-outcome"]
    tables += [
        *(f"paper/table-{n}" for n in (3, 6, 7, 10)),
        "dispatch-gradients-first-batch",
        "dispatch-gradients-all-samples",
        "fast-path-speed",
    ]
    assert {f"{name}.{kind}" for name in figures for kind in ("png", "pdf", "tex")} <= files
    assert {f"{name}.{kind}" for name in tables for kind in ("csv", "tex")} <= files
    targets = set(re.findall(r'(?:href|src)="([^"]+)"', html))
    anchors = {f"#{name}" for name in re.findall(r'id="([^"]+)"', html)}
    assert targets - anchors - {"data:,"} == files - {"index.html", ".written"}
    order = [html.index(f">{title}</h2>") for title in ("Figure 3", "Table III", "Figure 10")]
    assert order == sorted(order)
    assert all(text in html for text in ("Test CPU", "scs 3.4.0", "diffapqp-bench reproduce"))

    claims = {line["claim"]: line for line in read_csv(page.parent / "claims.csv")}
    line = claims["Forward against CvxpyLayers: SCS"]
    assert (line["paper"], line["measured"], line["verdict"]) == ("13.16", "1.0", "inconclusive")
    assert line["source"] == "Appendix I, Figure 6"
    line = read_csv(page.parent / "paper/table-3.csv")[3]
    assert [line[key] for key in ("Solver", "W", "U")] == ["SCS", "yes", "no"]
    assert float(line["Epoch (min)"]) == pytest.approx(10 / 60)
    assert (line["Peak memory (GiB)"], line["Epoch (min), paper"]) == ("1.0", "38.44")
    (line,) = read_csv(page.parent / "closed-loop-resources.csv")
    assert (line["epoch (s)"], line["data"]) == ("10.0", "synthetic")
    (line,) = read_csv(page.parent / "dispatch-gradients-first-batch.csv")
    assert (line["load P05"], line["relative error"]) == ("0.8", "0.25")


def test_a_folder_without_one_accepted_row_says_what_is_missing(folder, row, training_row):
    missing = [row(status="missing"), row(baseline=True, status="missing")]
    failed = training_row(status="timeout", reason="over 5 s", epochs=None, test_loss=None)
    page = write_report(folder({"end-to-end": missing, "counterfactual": [failed]}))
    assert "2 of 3 cells are missing" in page.read_text()
    assert len(read_csv(page.parent / "cells-missing.csv")) == 2
    assert read_csv(page.parent / "cells-failed.csv")[0]["reason"] == "over 5 s"


def test_a_new_report_removes_stale_outputs_and_nothing_else(folder, row):
    planned = {"interfaces": [row(status="missing")]}
    out = write_report(folder(planned)).parent
    assert (out / "cells-missing.csv").exists()
    (out / "mine.csv").write_text("kept")
    store.append(out.parent, Result.from_row(row()))
    write_report(out.parent)
    assert not (out / "cells-missing.csv").exists()
    assert (out / "mine.csv").read_text() == "kept"


def test_names_stay_text(drawn, folder, row):
    rows = [row(problem=name, size=None, notes=["<script>"]) for name in HOSTILE]
    path = folder({"../run": rows})
    page = write_report(path)
    html = page.read_text()
    assert "&lt;b&gt;&amp;_%$" in html
    assert "<b>&" not in html and "<script>" not in html
    latex = (page.parent / "run-cells.tex").read_text()
    assert r"\textless{}b\textgreater{}\&\_\%\$ &" in latex and r"\undefined" not in latex
    names = [line["problem"] for line in read_csv(page.parent / "run-cells.csv")]
    assert names == [HOSTILE[0], "'=1+1", HOSTILE[2]]
    (records,) = load(store.read(path)).values()
    titles = [ax._left_title for ax in drawn(next(time_figures("run", records))).axes]
    assert [(t.get_text()[4:], t.get_parse_math()) for t in titles] == [(n, False) for n in HOSTILE]


def test_a_figure_marks_rejected_cells_and_parts_unlike_ones(drawn, folder, row):
    rows = [row(notes=["synthetic data"]), row(solver="osqp", status="wrong", forward_s=[9.0] * 3)]
    (records,) = load(store.read(folder({"run": [*rows, row(batch=2)]}))).values()
    (figure,) = time_figures("run", records)
    canvas = drawn(figure)
    titles = [ax.get_title("left") for ax in canvas.axes]
    assert titles == ["(a) qp-dense-random, batch 32", "(b) qp-dense-random, batch 2"]
    first = canvas.axes[0]
    assert "wrong" in [text.get_text() for text in first.texts]
    assert first.collections[-1].get_offsets().tolist() == [[2.0, 1.0]]
    assert all(fact in figure.caption for fact in ("synthetic", "700/1000/400", "Test CPU"))
    assert not canvas.texts


@pytest.mark.parametrize(("problems", "environment"), [(1, "figure"), (2, "figure*")])
def test_a_figure_comes_with_its_caption_in_latex(folder, row, problems, environment):
    rows = [row(problem=f"p{n}", inputs={"data": "50%_a&b"}) for n in range(problems)]
    (records,) = load(store.read(folder({"run": rows}))).values()
    files = next(time_figures("run", records)).render()
    _, begin, _, image, caption, label, end = files["run-time.tex"].decode().splitlines()
    assert (begin, end) == (rf"\begin{{{environment}}}", rf"\end{{{environment}}}")
    assert image.endswith("{run-time.pdf}") and label == r"\label{fig:run-time}"
    assert caption.startswith(r"\caption{Forward plus") and r"50\%\_a\&b" in caption
    assert b"/FontFile2" in files["run-time.pdf"] and b"/Type3" not in files["run-time.pdf"]


NOT_UNIQUE = "the solution is not unique, and has no weight in the loss, in 4 of the batch's 4 "


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ({"gradient_error": [0.0, 0.0], "gradient_coverage": [0.0, 0.1]}, "not checked"),
        ({"gradient_error": [None, None]}, "not checked"),
        # One checked sample in eight cannot show that a gradient is right, only that it is wrong.
        (
            {"gradient_error": [1e-9, *[None] * 7], "gradient_coverage": [1, *[0] * 7]},
            "not checked",
        ),
        (
            {"gradient_error": [0.5, *[None] * 7], "gradient_coverage": [1, *[0] * 7]},
            "0.5 (7 of 8 not checked)",
        ),
        ({"gradient_error": [0.0, 0.0], "notes": [NOT_UNIQUE + "entries of 'g'"]}, "not checked"),
        (
            {"gradient_error": [1e-9, 0.5], "gradient_coverage": [0.9, 0.1]},
            "1e-09 (1 of 2 not checked)",
        ),
        ({"gradient_error": [1e-9, 0.0], "notes": [NOT_UNIQUE + "entries of 'g'"]}, "1e-09"),
    ],
)
def test_a_gradient_that_was_not_compared_is_no_error_of_zero(folder, row, figures, text):
    results = store.read(folder({"run": [row(**figures)]}))
    assert show(summary_rows(results)[0]["gradient error"]) == text
    (cells,) = cells_table("run", load(results)["run"])
    assert text.startswith(show(cells.rows[0]["gradient error"]))


def test_many_problems_fill_several_figures(folder, row):
    (records,) = load(
        store.read(folder({"run": [row(problem=f"p{i}") for i in range(39)]}))
    ).values()
    figures = list(time_figures("run", records))
    assert [figure.name for figure in figures] == [
        "run-time",
        *(f"run-time-{n}" for n in (2, 3, 4)),
    ]
    assert [record for figure in figures for record in figure.records] == records


def test_summary_lists_few_cells_and_counts_many(folder, row):
    few = summary(store.read(folder({"run": [row(forward_s=[0.5, 0.25, 9])]})))
    assert few.splitlines() == [
        "  method                   status  forward (s)  backward (s)  memory (MiB)  "
        "gradient error",
        "qp-dense-random",
        "  DiffAPQP SCS WU reduced  ok      0.50         1.0           1,024         "
        "0.0001 (1 of 2 not checked)",
    ]
    rows = [row(seed=seed, status="ok" if seed else "failed") for seed in range(30)]
    many = summary(store.read(folder({"run": rows})))
    assert many.split() == ["experiment", "cells", "ok", "failed", "run", "30", "29", "1"]
    assert summary(store.Results()) == ""


@pytest.mark.parametrize(("solver", "name"), [("osqp", "OSQP"), ("active_set", "active set")])
def test_the_summary_counts_the_solvers_that_gave_up_in_one_sentence(folder, row, solver, name):
    rows = [row(seed=seed, solver=solver, status="unsolved") for seed in range(30)]
    text = " ".join(summary(store.read(folder({"run": rows}))).split())
    assert f"gave up: DiffAPQP with {name} (30)." in text and "failed" not in text


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.012345, "0.0123"), (1955769.2, "1,955,769"), (999.9, "1000"), (0.99951, "0.99951")],
)
def test_numbers_keep_their_meaning(value, text):
    assert show(value) == text


def test_a_negative_number_in_a_csv_stays_a_number():
    table = Table("t", "T", [{"number": -1.5, "text": "-1+1"}])
    assert table.csv().splitlines() == ["number,text", "-1.5,'-1+1"]


def test_reports_need_no_solver():
    code = (
        "import sys, reports.store; assert 'numpy' not in sys.modules; "
        "import reports.page, reports.terminal, reports.comparison; "
        "assert not {'torch', 'cvxpy', 'bench', 'generators', 'diffapqp'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_epochs_parts_add_up_to_the_total_that_is_written_beside_them(
    drawn, folder, training_row
):
    replay = training_row(replay_days=4)
    for epoch, (forward, backward) in zip(replay["epochs"], [(1, 7), (4, 4), (7, 1)], strict=True):
        epoch |= {"opt_forward_s": float(forward), "opt_backward_s": float(backward)}
    (records,) = load(store.read(folder({"train": [replay]}))).values()
    (ax,) = drawn(next(own_training("train", records))).axes
    assert sum(bar.get_width() for (bar,) in ax.containers) == pytest.approx(11)
    assert [text.get_text() for text in ax.texts[1:]] == [
        "total\n(s)",
        "11.0",
        "network\n(s)",
        "1.0",
    ]


def test_the_claims_and_the_speed_table_leave_an_open_bound_blank(folder, row):
    def timed(times, **changes):
        rounds = {"round": [0, 1], "turns": ["a", "b"], "cpu_s": None}
        return row(forward_s=times, backward_s=times, **rounds, **changes)

    rows = [timed([1.0, 1.0]), timed([1.0, 900.0], baseline=True), timed([1.0, 1.0], solver="auto")]
    experiments = load(store.read(folder({"end-to-end": rows})))
    claims = {line["claim"]: line for line in claims_table(findings(experiments)).rows}
    line = claims["Forward against CvxpyLayers: SCS"]
    assert (line["measured"], line["low"], line["high"]) == (pytest.approx(30), None, None)
    speed = next(o for o in fast_path("x", experiments["end-to-end"]) if o.name == "x-speed").rows[
        0
    ]
    assert (speed["speed-up"], speed["95% low"], speed["95% high"]) == (
        pytest.approx(30),
        None,
        None,
    )
