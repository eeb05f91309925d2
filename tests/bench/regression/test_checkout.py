import os
import re
import signal
import subprocess
import sys

import pytest

from bench.cli import main
from bench.regression import checkout
from generators import InputError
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
    top, library = tmp_path / "my project", tmp_path / "library"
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
    copy, notes = checkout.copy_commit(top, first, tmp_path / "copy")
    assert snapshot(top) == before and not notes
    assert (copy / "é.py").read_text() == (copy / "library/costs.py").read_text() == "old"
    assert (copy / "data/load.csv").read_text() == "new"
    assert not (copy / "added.py").exists() and not (copy / "built.so").exists()


def test_a_submodule_commit_that_was_not_fetched_is_named_with_a_remedy(tmp_path, git, commit):
    top, library, clone = tmp_path / "top", tmp_path / "library", tmp_path / "a clone"
    commit(library, {"units.txt": "old"})
    commit(top, {"model.py": ""})
    git(top, "submodule", "add", library.as_uri(), "vendor/fleet")
    first = commit(top)
    commit(library, {"units.txt": "new"})
    git(top / "vendor/fleet", "pull")
    commit(top)
    git(tmp_path, "clone", top.as_uri(), clone)
    _, notes = checkout.copy_commit(clone, first, tmp_path / "first")
    assert notes == ["The submodule vendor/fleet is not checked out here, so the base lacks it."]

    git(clone, "submodule", "update", "--init", "--depth=1")
    with pytest.raises(InputError, match="submodule vendor/fleet") as caught:
        checkout.copy_commit(clone, first, tmp_path / "second")
    subprocess.run(re.findall("`(.*?)`", str(caught.value))[0], shell=True, check=True)
    copy, _ = checkout.copy_commit(clone, first, tmp_path / "third")
    assert (copy / "vendor/fleet/units.txt").read_text() == "old"


@pytest.mark.parametrize("online", [True, False])
def test_a_filter_runs_only_on_the_files_that_have_changed(tmp_path, git, commit, online):
    top, log = tmp_path / "top", tmp_path / "smudged.txt"
    commit(top, {".gitattributes": "*.bin filter=lfs"})
    rot13 = "tr a-z n-za-m"
    git(top, "config", "filter.lfs.clean", rot13)
    git(top, "config", "filter.lfs.smudge", f"echo %f >> {log}; {rot13 if online else 'false'}")
    git(top, "config", "filter.lfs.required", "true")
    first = commit(top, dict.fromkeys(["big/same.bin", "committed.bin", "edited.bin"], "old"))
    commit(top, {"committed.bin": "new"})
    (top / "edited.bin").write_text("newer")
    copy, notes = checkout.copy_commit(top, first, tmp_path / "copy")
    assert sorted(log.read_text().split()) == ["committed.bin", "edited.bin"]
    assert (copy / "big/same.bin").read_text() == "old"
    for name in ("committed.bin", "edited.bin"):
        if online:
            assert (copy / name).read_text() == "old" and not notes
        else:
            assert not (copy / name).exists() and any(name in note for note in notes)


def test_links_and_paths_lead_from_the_copy_as_they_do_from_the_repository(tmp_path, commit):
    top = tmp_path / "group/top"
    for folder in (tmp_path / "data", tmp_path / "group/data"):
        folder.mkdir(parents=True)
        (folder / "load.csv").write_text(folder.parent.name)
    commit(top, {"src/costs.py": "old"})
    links = {"near": "../data", "src/far": "../../../data", "own": "src", "absolute": top / "src"}
    for name, destination in links.items():
        (top / name).symlink_to(destination)
    first = commit(top)
    (top / "src/costs.py").write_text("new")
    copy, _ = checkout.copy_commit(top, first, tmp_path / "copy")
    for name in ("near/load.csv", "src/far/load.csv", "../data/load.csv"):
        assert (copy / name).read_text() == (top / name).read_text()
    assert (copy / "own/costs.py").read_text() == (copy / "absolute/costs.py").read_text() == "old"


def test_the_variables_of_a_git_hook_are_not_inherited(tmp_path, git, commit, monkeypatch):
    top, library = tmp_path / "top", tmp_path / "library"
    commit(library, {"costs.py": "old"})
    commit(top, {"src/model.py": ""})
    git(top, "submodule", "add", str(library))
    first = commit(top)
    monkeypatch.chdir(top / "src")
    monkeypatch.setenv("GIT_DIR", str(top / ".git"))
    monkeypatch.setenv("GIT_INDEX_FILE", ".git/index")
    assert checkout.top_folder() == top
    assert not os.environ.keys() & {"GIT_DIR", "GIT_INDEX_FILE"}
    copy, _ = checkout.copy_commit(top, first, tmp_path / "copy")
    assert (copy / "library/costs.py").read_text() == "old"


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
    assert checkout.import_folders(top, copy) == expected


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
        ("full", "--against HEAD --min-effect 0", "greater than 0"),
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
