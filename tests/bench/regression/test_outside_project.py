"""The example project, copied out of the checkout and run against the built wheel."""

import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import psutil
import pytest
import yaml

from reports import store

ROOT = Path(__file__).parents[3]
METHOD = "bench/merit_order.py:MeritOrder"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    for package in ("bench", "diffapqp", "diffapqp_bench", "generators", "reports"):
        shutil.copytree(ROOT / package, folder / package)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("dist/*.whl"))) as wheel:
        wheel.extractall(folder / "installed")
    return str(folder / "installed")


@pytest.fixture
def project(tmp_path, commit, installed, monkeypatch):
    folder = tmp_path / "their project"
    shutil.copytree(ROOT / "examples/outside-project", folder)
    commit(folder)
    monkeypatch.chdir(folder)
    # pytest-benchmark switches itself off if it takes its run for a parallel worker's.
    for name in [name for name in os.environ if "XDIST" in name or name == "GITHUB_STEP_SUMMARY"]:
        monkeypatch.delenv(name)
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.setenv("PYTHONPATH", installed)
    monkeypatch.setenv("ASV_PYTHONPATH", installed)
    return folder


def python(*arguments, code=0):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def test_the_gate_runs_each_sides_own_code_and_leaves_no_trace(
    project, tmp_path, commit, snapshot, monkeypatch
):
    defaults = "    defaults = staticmethod(lambda settings: {'side': 'base'})\n    keeps_state"
    edit("bench/merit_order.py", "    keeps_state", defaults)
    first = commit(project, {"breaks.py": "from model import dispatch"})
    edit("bench/merit_order.py", "'base'", "'new'")
    edit("bench/merit_order.py", "STEPS = 50", "STEPS = 200")
    edit("generators/fleet.py", "20, 24", "20, 25")
    Path("breaks.py").write_text("import numpy\n1 / 0")
    Path("*added*.py").write_text("from model import dispatch")
    summary = tmp_path / "summary.md"
    summary.write_text("An earlier step\n")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", str(summary))
    before = snapshot(project)

    problems = [f"{name}.py:dispatch" for name in ("model", "breaks", "*added*")]
    text = python(
        *("-m", "diffapqp_bench", "gate", "--problem", *problems, "--method", METHOD),
        *("--repeats", "1", "--batch", "2"),
        *("--against", "HEAD", "--markdown", tmp_path / "gate.md", "--out", tmp_path / "out"),
        code=1,
    )
    assert snapshot(project) == before and not any((tmp_path / "scratch").iterdir())
    assert "Regression in 2 of 3 cells" in text
    assert "iterations 50 to 200" in text
    assert "broken in the working tree: breaks.py, line 2: ZeroDivisionError" in text
    assert f"UNDECIDED: absent in HEAD ({first[:7]}): it has no *added*.py" in text
    markdown = (tmp_path / "gate.md").read_text()
    assert r"| \*added\*.py:dispatch: MeritOrder |" in markdown
    assert summary.read_text() == f"An earlier step\n{markdown}\n"

    base, new = (store.read(tmp_path / "out" / side) for side in ("base", "new"))
    rows = [next(iter(results.rows.values())) for results in (base, new)]
    assert [row["solver_args"]["side"] for row in rows] == ["base", "new"]
    # The neighbour that was edited gave each side another problem, and each solved its own.
    assert [row["status"] for row in rows] == ["ok", "ok"]
    assert rows[0]["objective"] != rows[1]["objective"] and rows[0]["turns"] == rows[1]["turns"]
    commits = [e["user_commit"] for results in (base, new) for e in results.environments.values()]
    assert commits == [first[:12], f"{first[:12]}-modified"]


def test_the_workflow_and_its_action_pass_a_change_that_has_the_label(project):
    edit("bench/merit_order.py", "STEPS = 50", "STEPS = 100")
    workflow = yaml.safe_load(Path(".github/workflows/performance.yml").read_text())
    step = workflow["jobs"]["gate"]["steps"][-1]
    folder = ROOT / step["uses"].partition("diffapqp-bench/")[2].partition("@")[0]
    action = yaml.safe_load((folder / "action.yml").read_text())
    assert step["with"].keys() <= action["inputs"].keys()
    given = {name.upper(): value for name, value in step["with"].items()}
    given |= {"PYTHON": sys.executable, "AGAINST": "HEAD", "ACCEPTED": "true"}
    given["ARGUMENTS"] += " --repeats 1 --batch 2"
    last = action["runs"]["steps"][-1]
    assert given.keys() == last["env"].keys()
    command = ["bash", "-e", "-c", last["run"]]
    done = subprocess.run(command, env=os.environ | given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "accepted: iterations 50 to 100" in done.stdout
    assert "No regression in 2 cells" in done.stdout


def test_a_gate_that_is_killed_leaves_the_repository_and_no_process(project, snapshot):
    before = snapshot(project)
    arguments = ["gate", "--problem", "model.py:dispatch", "--against", "HEAD"]
    with psutil.Popen([sys.executable, "-m", "diffapqp_bench", *arguments]) as gate:
        while len(servers := gate.children()) < 2:
            assert gate.poll() is None
            time.sleep(0.05)
        gate.kill()
    deadline = time.monotonic() + 120
    while any(map(is_alive, servers)):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert snapshot(project) == before


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_pytest_benchmark(project, tmp_path):
    pytest.importorskip("pytest_benchmark")
    python("-m", "pytest", f"--benchmark-json={tmp_path / 'out.json'}")
    results = json.loads((tmp_path / "out.json").read_text())["benchmarks"]
    assert [each["stats"]["rounds"] for each in results] == [15, 15]
    assert results[1]["extra_info"]["iterations"] == 50
    assert all(each["stats"]["max"] > each["extra_info"]["forward_s"] > 0 for each in results)


def test_asv(project, tmp_path, git, monkeypatch):
    pytest.importorskip("asv")
    monkeypatch.setenv("HOME", str(tmp_path))
    edit("benchmarks/dispatch.py", '"batch": 4', '"batch": 4, "rounds": 2')
    python("-m", "asv", "machine", "--yes")
    head = git(project, "rev-parse", "HEAD")
    python("-m", "asv", "run", "--python=same", "--show-stderr", f"--set-commit-hash={head}")
    (path,) = project.glob(f".asv/results/*/{head[:8]}*.json")
    results = {name: each[0] for name, each in json.loads(path.read_text())["results"].items()}
    assert len(results) == 8
    assert min(results["dispatch.Dispatch.track_forward"]) > 0
    assert max(results["dispatch.Dispatch.track_gradient_error"]) < 1e-6
    assert results["dispatch.Dispatch.track_iterations"][1] == 50
