"""Every Python example in the manual runs, and every command runs or at least plans.

Both are found in the pages, so a new one is tested as soon as it is written. To try the manual of
an earlier release on this code, set DIFFAPQP_MANUAL to a checkout of that release.
"""

import builtins
import contextlib
import gzip
import importlib
import os
import re
import runpy
import shlex
import shutil
import sys
import textwrap
import tomllib
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from bench import cli

ROOT = Path(__file__).parents[1]
MANUAL = Path(os.environ.get("DIFFAPQP_MANUAL", ROOT))
PAGES = {
    path.relative_to(MANUAL).as_posix(): path.read_text(encoding="utf-8")
    for pattern in ("README.md", "docs/*.md", "examples/**/README.md")
    for path in sorted(MANUAL.glob(pattern))
}
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.S | re.M)
PLACEHOLDERS = {"DIR": "results/before", "BASE_DIR": "results/before", "NEW_DIR": "results/after"}
PLACEHOLDERS |= {"FILE": "load.csv", "FOLDER": "maros_meszaros"}


def blocks(page, *languages):
    found = FENCE.findall(PAGES[page])
    return [textwrap.dedent(code) for language, code in found if language in languages]


def split(script):
    """A script's commands as lists of words, without comments and leading NAME=value settings."""
    for line in script.replace("\\\n", " ").splitlines():
        for is_joint, words in groupby(shlex.split(line, comments=True), lambda word: word == "&&"):
            command = [word.removeprefix(".venv/bin/") for word in words]
            while command and re.match(r"[A-Z_]+=", command[0]):
                del command[0]
            if command and not is_joint:
                yield command


def commands(page):
    """Those in shell blocks, and those in the text that have an argument."""
    spans = [" ".join(span.split()) for span in FENCE.sub("", PAGES[page]).split("`")[1::2]]
    inline = [span for span in spans if re.match(r"(diffapqp-bench \w+|make|python|pip) \S", span)]
    return [words for script in blocks(page, "sh") + inline for words in split(script)]


@pytest.fixture
def project(page, tmp_path, monkeypatch):
    """A working folder with the files that the manual supposes its reader to have."""
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(MANUAL / "examples")
    # Loading a user's file changes these three, which the fixture then restores.
    monkeypatch.setattr(sys, "path", [*sys.path, str(MANUAL)])
    monkeypatch.setattr(builtins, "__import__", builtins.__import__)
    monkeypatch.setattr(importlib, "import_module", importlib.import_module)
    if page.startswith("examples/"):
        shutil.copytree((MANUAL / page).parent, tmp_path, dirs_exist_ok=True)
        return

    own = [code for code in blocks(page, "python") if re.search("^(def|class) ", code, re.M)]
    Path("mine.py").write_text("\n".join(own), encoding="utf-8")
    model = (MANUAL / "examples/battery.py").read_text() + "\ndispatch = battery\n"
    Path("model.py").write_text("\n".join([model, *own]), encoding="utf-8")

    hours = pd.date_range("2024-03-01", periods=96, freq="h", name="time")
    for name, columns in {
        "load.csv": ["TOTALDEMAND"],
        "solar.csv": ["solar"],
        "europe.csv": ["DE_load_actual", "DE_solar_generation_actual"],
    }.items():
        pd.DataFrame(dict.fromkeys(columns, hours.hour + 1), hours).to_csv(name)
    shutil.copy(ROOT / "tests/generators/power/awkward.m", "my_grid.m")
    Path("maros_meszaros").mkdir()
    for name in ("afiro.mps.gz", "maros_meszaros/small.mps.gz"):
        Path(name).write_bytes(gzip.compress(b"ROWS\n N cost\nCOLUMNS\n x cost 1\nENDATA\n"))
    for name in ("before", "after"):
        shutil.copytree(ROOT / "tests/reports/format1", f"results/{name}")


def projection_is_a_model(names):
    problem, base, _ = names["projection"](np.random.default_rng(0), 3)
    return problem.is_dpp() and base["target"].shape == (3, 5)


# What the pages' text and comments say of their examples.
CLAIMS = {
    "README.md": lambda names: (
        names["dispatch"].tolist() == [[2, 1], [4, 5]]
        and names["forecast"].grad.tolist() == pytest.approx([1 / 3, 1])
    ),
    "docs/dispatch.md": lambda names: names["dollars"] > 0 and names["prices"].shape == (4, 118),
    "docs/layer.md": lambda names: names["value"].tolist() == [3, 33],
    "docs/measuring.md": lambda names: (
        names["row"]["status"] == "ok"
        and [*names["output"], names["slope"]] == pytest.approx([3e6, 1e6, 0.75])
    ),
    "docs/methods.md": lambda names: names["low"].tolist() == [[0] * 50] * 8,
    "docs/problems.md": projection_is_a_model,
    "docs/results.md": lambda names: names["row"]["format"] == 1,
    "docs/tracking.md": lambda names: names["result"].exit_code == 0,
    "docs/tutorial.md": lambda names: [round(names["before"]), round(names["after"])] == [210, 214],
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run(page, project):
    shutil.copytree(ROOT / "tests/reports/format1", "results/smoke")
    names = {"__name__": "manual"}
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec"), names)
    # Another release's page may lack an example, but those that it has must give these values.
    with contextlib.nullcontext() if MANUAL == ROOT else contextlib.suppress(KeyError):
        assert CLAIMS.get(page, bool)(names)


def test_no_example_escapes_under_another_label():
    labels = {language for page in PAGES.values() for language, _ in FENCE.findall(page)}
    assert labels <= {"python", "sh", "", "text", "csv", "json", "toml", "yaml", "mermaid"}
    assert all(blocks(page, "python") for page in CLAIMS)
    for page in PAGES:
        unlabelled = "".join(blocks(page, "", "text"))
        assert not re.search(
            r"^(diffapqp-bench|python|make|import|from \S+ import) ", unlabelled, re.M
        )


@contextlib.contextmanager
def parse_only():
    """Typer reads and checks the arguments, but does not call the command."""
    parsed = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(typer.core.TyperCommand, "invoke", lambda _, context: parsed.append(context))
        yield
    assert parsed


def options(command):
    found = typer.main.get_command(cli.app).commands[command]
    return {name for parameter in found.params for name in parameter.opts}


def harness(command, *arguments):
    sys.argv = ["diffapqp-bench", command, *arguments]
    if command == "gate":
        # It has no --dry-run, so it is parsed, and then `run` plans its cells.
        with parse_only():
            assert cli.main() == 0
        given = [shlex.split(each) for each in re.split(" (?=--)", shlex.join(arguments))]
        harness("run", *(word for each in given if each[0] in options("run") for word in each))
    elif command == "report":
        # Drawing takes long, and has tests of its own.
        with parse_only():
            assert cli.main() == 0
        assert any((base / arguments[0] / "plan.json").exists() for base in (Path(), ROOT))
    else:
        if "--dry-run" in options(command) and "--dry-run" not in arguments:
            sys.argv.append("--dry-run")
        assert cli.main() == 0


def python(first, *arguments):
    if first != "-m":
        assert (ROOT / first).is_file()  # tests/examples runs these.
    elif arguments[0] == "diffapqp_bench":
        harness(*arguments[1:])
    else:
        sys.argv = list(arguments)
        with parse_only(), pytest.raises(SystemExit, match=r"^0$"):
            runpy.run_module(arguments[0], run_name="__main__")


def make(target, *settings):
    """The target exists, and what it asks of this project's own commands plans."""
    makefile = (ROOT / "Makefile").read_text()
    recipe = re.search(rf"^{target}:.*\n((?:\t.*\n)*)", makefile, re.M)[1]
    values = dict(re.findall(r"^(\w+) [?:]= (.*)", makefile, re.M))
    values |= dict(setting.split("=") for setting in settings)
    for words in split(re.sub(r"\$\((\w+)\)", lambda name: values.get(name[1], ""), recipe)):
        if words[0] in ("diffapqp-bench", "python"):
            PROGRAMS[words[0]](*words[1:])


def pip(*arguments):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for extras in re.findall(r"\[(.*?)\]", " ".join(arguments)):
        assert set(extras.split(",")) <= project["optional-dependencies"].keys()


def pytest_paths(*arguments):
    assert all((ROOT / word.split("::")[0]).exists() for word in arguments if "/" in word)


def asv(*arguments):
    parser, _ = pytest.importorskip("asv.commands").make_argparser()
    assert parser.parse_args(arguments).func


PROGRAMS = {
    **{"diffapqp-bench": harness, "python": python, "make": make},
    **{"pip": pip, "pytest": pytest_paths, "asv": asv},
}
OTHER_PROGRAMS = ("git", "dask", "cd")  # Their arguments name nothing of this project's.
COMMANDS = {
    shlex.join(words): (page, words)
    for page in PAGES
    for words in commands(page)
    if words[0] not in OTHER_PROGRAMS
}


@pytest.mark.parametrize(("page", "words"), COMMANDS.values(), ids=list(COMMANDS))
def test_the_commands_run_or_plan(page, words, project, monkeypatch):
    monkeypatch.setattr(sys, "argv", [])
    PROGRAMS[words[0]](*(PLACEHOLDERS.get(word, word) for word in words[1:]))
