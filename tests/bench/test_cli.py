import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bench import cli, methods, solvers, sources
from bench.cli.options import public_command
from bench.plan import ReproduceSpec, plan
from reports import store
from reports.result import Result

STORED = Path(__file__).parents[1] / "reports" / "format1"
SKIPPED = "run --problem qp-dense-random --solver clarabel --mode ws up"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}

    def call(line, *more):
        monkeypatch.setattr(sys, "argv", ["diffapqp-bench", *line.split(), *map(str, more)])
        code = cli.main()
        return code, *capsys.readouterr()

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)


def listed(output):
    return [line.split("  size=")[0].split()[2:] for line in output.splitlines() if line[0] == " "]


@pytest.mark.parametrize(
    "modes", ["--mode cs WU", "--mode cs --mode wu", "--mode=cs wu", "--mode cs wu --mode cs"]
)
def test_an_option_takes_several_values_however_they_are_written(command, modes):
    code, output, _ = command(f"run --problem QP-dense-random {modes} --solver OSQP --dry-run")
    assert code == 0
    assert listed(output) == [
        ["qp-dense-random", "diffapqp", "osqp", mode, "direct", "linear"] for mode in ("cs", "wu")
    ]
    assert not Path("results").exists()


def test_a_baseline_is_not_repeated_for_settings_that_it_lacks(command):
    _, output, _ = command(
        "run --problem lp-dense-random --method cvxpylayers cvxpy --solver scs --mode cs wu "
        "--backward full reduced --dry-run"
    )
    assert [words[1:] for words in listed(output)] == [
        ["cvxpylayers", "scs", "default", "linear"],
        ["cvxpy", "scs", "cs"],
        ["cvxpy", "scs", "wu"],
    ]


def test_filters_narrow_an_experiment(command):
    _, output, _ = command(
        "reproduce --only forward-modes --problem lp-dense-random --solver scs clarabel "
        "--mode cs ws --dry-run"
    )
    assert output.endswith("3 distinct cells: 0 done, 3 to run, 0 to skip.\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("frobnicate", "frobnicate"),
        ("run", "--problem"),
        ("run --problem qp", "Unknown problem 'qp'"),
        ("run --problem absent.mat", "absent.mat: no such file"),
        ("run --problem ed --mode hot", "'hot' is not one of cs, ws, up, wu"),
        ("run --problem ed --solver simplex", "Unknown solver 'simplex'"),
        ("run --problem ed --batch 0", "--batch"),
        ("run --problem ed --timeout nan", "--timeout"),
        ("run --problem ed --max-memory -1", "--max-memory"),
        ("run --problem ed --regularization -1", "--regularization"),
        ("run --problem ed --cores 100000", "this machine has only"),
        ("run --problem ed --load absent.csv", "absent.csv: no such file"),
        ("run --problem ed --size 2,3,1", "--size applies to the random problems"),
        ("run --problem qp-dense-random --hours 2", "--hours applies to ed and rd"),
        ("run --problem qp-dense-random --size 2,3", "three whole numbers"),
        ("run --problem a/p.mps b/p.mps", "both named p.mps"),
        ("run --problem ed --out a/p.mps", "a/p.mps: File exists"),
        ("run --problem ed --batch 1000000000", "--batch"),
        ("run --problem ed --rounds 0", "--rounds"),
        ("run --problem ed --backward sideways", "Unknown backward pass 'sideways'"),
        ("run --problem ed --method diffapqp --backward lpgd", "has the backward pass lpgd"),
        ("run --problem ed --method magic", "Unknown method 'magic'"),
        ("run --problem ed --options {eps:1}", "is not JSON"),
        ("run --problem ed --options [1]", "is not a JSON object"),
        ("run --problem empty", "holds no problem file"),
        ("run --problem huge.mps", "larger than the limit"),
        ("run --problem pipe.mps", "a pipe"),
        ("run --problem ed --reference-timeout 0", "--reference-timeout"),
        ("run --problem ed --seed 1 --seed 2", "--seed is given more than once"),
        ("run --problem ed --load=a/p.mps --load b/p.mps", "--load is given more than once"),
        ("reproduce --profile smoke --profile paper", "--profile is given more than once"),
        ("train --setting closed-loop --lr 1 --lr 2", "--lr is given more than once"),
        ("gate --problem ed --against a --against b", "--against is given more than once"),
        ("compare a b --min-effect 1 --min-effect 2", "--min-effect is given more than once"),
        ("report a --out b --out c", "--out is given more than once"),
        ("inspect a.csv --as load --as wind", "--as is given more than once"),
        ("reproduce --profile huge", "smoke, quick, paper"),
        ("reproduce --only interfaces --problem ed", "No cell of interfaces matches --problem ed"),
        ("train --setting closed-loop --days 0,1,1", "TRAIN must be at least 1"),
        ("train --setting closed-loop --backward value", "needs --setting counterfactual"),
        ("report absent", "absent holds no results"),
        ("inspect absent.m", "absent.m"),
    ],
)
def test_a_mistake_exits_2_with_one_line_that_names_it(command, line, cause):
    for name in "ab":
        Path(name).mkdir()
        Path(name, "p.mps").write_text(name)
    with open("huge.mps", "wb") as sparse:
        sparse.truncate(20 * 2**30)
    os.mkfifo("pipe.mps")
    os.mkdir("empty")
    code, output, message = command(line)
    assert (code, output, message.count("\n")) == (2, "", 1)
    assert cause in message


def test_unsupported_cells_are_rows_in_the_default_folder_and_resume(command):
    assert command(SKIPPED)[0] == 0
    rows = store.read("results/run").rows.values()
    assert [(row["mode"], row["status"]) for row in rows] == [("ws", "skipped"), ("up", "skipped")]
    assert all("one form of reuse" in row["reason"] for row in rows)
    assert "3 distinct cells: 2 done, 1 to run" in command(f"{SKIPPED} cs --dry-run")[1]


def test_the_stored_command_has_no_path_or_address(monkeypatch):
    typed = "run --problem /a/b/m.py:f c/d.mat --load=/x/l.csv --out /o --scheduler tcp://h:1"
    more = "--time-zone Asia/Tokyo --batch 2 --markdown ~/x.md --options"
    monkeypatch.setattr(sys, "argv", ["", *typed.split(), *more.split(), '{"a": "/x y/z"}', "{}"])
    assert re.sub("@[0-9a-f]+", "", public_command()) == (
        "diffapqp-bench run --problem m.py:f d.mat --load l.csv --out DIR --scheduler ADDRESS "
        "--time-zone Asia/Tokyo --batch 2 --markdown path --options path '{}'"
    )


def test_the_default_loss_sees_the_gradient_except_in_the_value_layer(command):
    output = command("run --problem qp-dense-random --backward direct value none --dry-run")[1]
    assert [words[4:] for words in listed(output)] == [
        *(["direct", "linear"], ["value", "objective"], [])
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plan.json", "{}"),
        ("plan.json", '{"budget": 3}'),
        ("results.jsonl", "half a thought"),
        ("results.jsonl", '{"accuracy": 0.9}\n'),
        ("environments.json", '{"staging": {}}'),
        (".lock", "mine"),
        ("report/index.html", "mine"),
    ],
)
def test_a_run_replaces_no_file_that_it_did_not_write(command, name, text):
    (path := Path("site", name)).parent.mkdir(parents=True)
    path.write_text(text)
    code, _, message = command(f"{SKIPPED} --out site")
    assert (code, path.read_text()) == (2, text)
    assert path.name in message
    assert [each for each in Path("site").rglob("*") if each.is_file()] == [path]


def test_options_go_to_every_method_or_to_the_one_named(command):
    options = '{"max_iters": 9, "cvxpy": {"eps": 0.1}}'
    line = "run --problem ed --method diffapqp cvxpy --solver scs --dry-run --options"
    ours, stock = (row for row in command(line, options)[1].splitlines() if row[0] == " ")
    assert '{"max_iters": 9}' in ours
    assert '{"max_iters": 9, "eps": 0.1}' in stock


def test_a_pass_or_solver_that_the_layer_lacks_chooses_the_method_that_has_it(command):
    line = "run --problem qp-dense-random --dry-run"
    assert listed(command(f"{line} --backward lpgd --solver clarabel")[1])[0][1:4] == [
        *("cvxpylayers", "clarabel", "lpgd")
    ]
    assert listed(command(f"{line} --solver moreau")[1])[0][1:4] == ["cvxpylayers", "moreau", "wu"]


def test_a_figure_asks_for_its_experiments_and_the_time_is_estimated(command):
    output = command("reproduce --profile paper --batch 2 --only figure-6 table-10 --dry-run")[1]
    headings = [line.partition(":")[0] for line in output.splitlines() if line[0] != " "]
    assert headings[:3] == ["interfaces", "end-to-end", "Estimated time"]


@pytest.mark.parametrize(
    ("experiment", "name", "pieces", "field", "values"),
    [
        ("end-to-end", "regularization", ("0", "0.001"), "regularization_eps", (0, 1e-3)),
        ("closed-loop", "training", ("real", "replay"), "replay_days", (None, 4)),
    ],
)
def test_the_pieces_of_an_experiment_add_up_to_it(command, experiment, name, pieces, field, values):
    def cells(filters):
        return plan(ReproduceSpec(profile="paper", only=experiment, **filters)).cells

    parts = [cells({name: piece}) for piece in pieces]
    assert [{getattr(cell, field) for cell in part} for part in parts] == [{v} for v in values]
    assert len(parts[0] + parts[1]) == len(cells({}))
    line = f"reproduce --profile paper --only {experiment} --{name} {pieces[1]} --dry-run"
    assert f"{len(parts[1])} distinct cells" in command(line)[1]


def test_the_estimate_follows_the_times_of_like_cells_nearby(command):
    row = next(r for r in store.read(STORED).rows.values() if r["status"] == "ok" and r["size"])
    row |= {"problem": "qp-dense-random", "method": "diffapqp", "size": [7, 7, 1], "mode": "wu"}
    row |= {"batch": 1, "cores": 1, "setup_s": 60, "forward_s": [30], "backward_s": [60]}
    Path("results/earlier").mkdir(parents=True)
    store.append(Path("results/earlier"), Result.from_row(row | {"cpu_s": [90], "inputs": {}}))
    line = "run --problem qp-dense-random --size 7,7,1 --batch 2 --cores 1 --dry-run"
    # Each of two processes sets up, and twice solves a base batch and a timed one of two samples.
    assert "about 0:18:00" in command(f"{line} --repeats 4 --rounds 2")[1]


def test_a_report_can_be_drawn_outside_its_folder(command):
    command(f"{SKIPPED} --out kept")
    shutil.rmtree("kept/report")
    assert command("report kept --out elsewhere")[:2] == (0, "Report: elsewhere/index.html\n")
    assert not Path("kept/report").exists()


def test_a_bad_row_is_named_by_its_line_and_is_no_regression(command):
    rows = shutil.copytree(STORED, Path("new")) / "results.jsonl"
    first, *rest = rows.read_text().splitlines()
    rows.write_text(
        "\n".join([*rest[:2], json.dumps(json.loads(first) | {"forward_s": "abc"}), ""])
    )
    for line in (f"compare {STORED} new", "report new", f"{SKIPPED} --out new"):
        code, *printed = command(line)
        assert (code, "line 3" in "".join(printed)) == (2, True)


def test_a_problems_name_is_not_read_as_markup(command):
    Path("[red]x[b].py").touch()
    _, output, _ = command("run --dry-run --problem", "[red]x[b].py:f")
    assert "[red]x[b].py:f diffapqp" in output


def test_compare_exits_by_its_verdict(command):
    assert command("compare", STORED, STORED)[0] == 0
    rows = shutil.copytree(STORED, Path("new")) / "results.jsonl"
    rows.write_text(rows.read_text().replace('"status": "ok"', '"status": "wrong"', 1))
    assert command("compare --markdown verdict.md", STORED, "new")[0] == 1
    assert "wrong" in Path("verdict.md").read_text()
    assert command("compare", STORED, "absent")[0] == 2


def test_resuming_in_another_environment_is_refused_and_changes_nothing(command):
    folder = shutil.copytree(STORED, Path("out"))
    path = folder / "environments.json"
    path.write_text(path.read_text().replace('"scs": "', '"scs": "old-'))
    rows = folder / "results.jsonl"
    (key,) = json.loads(path.read_text())
    for each in (path, rows):
        each.write_text(each.read_text().replace(key, "elsewhere"))
    code, _, message = command(f"{SKIPPED} --out out")
    assert code == 2
    assert "scs old-3.4.0 -> " in message
    assert (folder / "plan.json").read_text() == (STORED / "plan.json").read_text()


def test_inspect_prints_json(command):
    facts = json.loads(command("inspect qp-sparse-random --size 20,30,10")[1])
    assert (facts["variables"], facts["inequalities"], facts["equalities"]) == (20, 30, 10)
    assert json.loads(command("inspect case30")[1])["buses"] == 30


def test_list_says_why_a_solver_is_unavailable(command, monkeypatch):
    real = sources.version
    for module in (methods._method, solvers):
        monkeypatch.setattr(module, "version", lambda p: None if p == "moreau" else real(p))
    code, output, _ = command("list")
    assert code == 0
    assert "unavailable: moreau is not installed" in output
    assert all(name in output for name in ("lp-sparse-conditioned", "cvxpylayers", "qpalm"))


def imported_by(line, folder):
    script = "import sys, bench.cli; bench.cli.main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=folder)
    return set(done.stdout.splitlines()[-1].split())


def test_help_imports_nothing_slow(tmp_path):
    assert not imported_by("--help", tmp_path) & {"numpy", "pandas", "torch", "cvxpy", "rich"}


def test_without_a_scheduler_dask_is_not_imported(tmp_path):
    modules = imported_by(SKIPPED, tmp_path)
    assert "bench.sweep.loop" in modules
    assert not modules & {"dask", "distributed", "torch"}
