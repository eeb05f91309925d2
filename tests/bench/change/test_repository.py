import signal
import sys

import pytest

from bench.change import repository
from bench.cli import main
from reports import store


@pytest.fixture(autouse=True)
def signal_handlers():
    """The commands set their own."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_the_copy_has_the_commit_with_its_submodules_and_the_ignored_data(
    tmp_path, git, commit, snapshot
):
    top, library, copy = tmp_path / "my project", tmp_path / "library", tmp_path / "copy"
    commit(library, {"costs.py": "old"})
    files = {".gitignore": "data/\n*.so\n", ".gitattributes": "*.py export-ignore", "é.py": "old"}
    commit(top, files)
    git(top, "submodule", "add", str(library))
    first = commit(top)
    commit(top / "library", {"costs.py": "new"})
    (top / "data").mkdir()
    for name in ("é.py", "added.py", "data/load.csv", "built.so"):
        (top / name).write_text("new")
    before = snapshot(top)
    repository.export(top, first, copy)
    assert snapshot(top) == before
    assert (copy / "é.py").read_text() == (copy / "library/costs.py").read_text() == "old"
    assert (copy / "data/load.csv").read_text() == "new"
    assert not (copy / "added.py").exists() and not (copy / "built.so").exists()


def test_an_installed_project_is_imported_from_the_sides_own_tree(tmp_path, monkeypatch):
    top, copy = tmp_path / "top", tmp_path / "copy"
    for name in ("src", "lib", "python", ".venv/site"):
        (top / name).mkdir(parents=True)
        (copy / name).mkdir(parents=True)
    record = top / ".venv/site/mine-1.dist-info"
    record.mkdir()
    (record / "direct_url.json").write_text(f'{{"url": "{(top / "python").as_uri()}"}}')
    monkeypatch.setattr(sys, "prefix", str(top / ".venv"))
    monkeypatch.setattr(sys, "path", [str(top / "lib"), str(record.parent), *sys.path])
    expected = [copy / name for name in ("", "src", "python", "lib")]
    assert repository.import_folders(top, copy) == expected


@pytest.mark.parametrize(
    ("folder", "arguments", "message"),
    [
        ("full", "", "Give one of --against"),
        ("full", "--against HEAD --against-python python", "Give one of --against"),
        ("full", "--against mian", "mian: this repository has no such commit. Give a branch"),
        ("full", "--against=--all", "no such commit"),
        ("shallow", "--against HEAD^", "shallow clone"),
        (".", "--against HEAD", "inside a git repository"),
        ("full", "--against-python old/bin/python", "no such program"),
        ("full", "--against HEAD --problem gone.py:model", "gone.py: no such file"),
        ("full", "--against HEAD --min-effect 0", "not a number above 0"),
        ("full", "--against HEAD --markdown nowhere/a.md", "no folder nowhere"),
        ("full", "--against HEAD --out .", "holds other results"),
    ],
)
def test_a_mistake_is_named_and_exits_2(
    tmp_path, git, commit, monkeypatch, capsys, folder, arguments, message
):
    for text in ("", "\n"):
        commit(tmp_path / "full", {"new/results.jsonl": text})
    git(tmp_path, "clone", "--depth=1", (tmp_path / "full").as_uri(), "shallow")
    monkeypatch.chdir(tmp_path / folder)
    monkeypatch.setattr(sys, "argv", ["", "gate", "--problem", "mpc", *arguments.split()])
    assert main() == 2
    assert message in capsys.readouterr().err


def test_each_row_records_the_users_commit_at_the_time(tmp_path, commit, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commits = []
    # These cells are skipped, which leaves rows without measuring anything.
    for mode in ("ws", "up"):
        commits.append(commit(tmp_path, {"notes.txt": mode})[:12])
        line = f"run --problem mpc --solver clarabel --mode {mode} --out results"
        monkeypatch.setattr(sys, "argv", ["", *line.split()])
        (tmp_path / ".git/info/exclude").write_text("results")
        assert main() == 0
    assert [row["user_commit"] for row in store.read("results").rows.values()] == commits
