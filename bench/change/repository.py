"""A copy of one commit's files, made by reading the user's repository and never writing to it."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from generators import InputError

__all__ = ["commit_of", "export", "import_folders", "top_folder"]

_SUBMODULE = "160000"
# These were built from the working tree's code, so the other side must not have them.
_BUILT = ("__pycache__", ".pyc", ".so", ".dylib")


def top_folder() -> Path:
    try:
        return Path(_git(Path.cwd(), "rev-parse", "--show-toplevel").rstrip("\n")).resolve()
    except InputError as error:
        raise InputError(f"--against works inside a git repository. {error}") from error


def commit_of(top: Path, ref: str) -> str:
    try:
        return _git(top, "rev-parse", "--verify", "--end-of-options", f"{ref}^{{commit}}").strip()
    except InputError as error:
        advice = "Give a branch, a tag or a commit, and fetch it first if it is a remote's."
        if _git(top, "rev-parse", "--is-shallow-repository").strip() == "true":
            advice = (
                "This is a shallow clone, which may lack it: run `git fetch --unshallow`, or give "
                "actions/checkout `fetch-depth: 0`."
            )
        raise InputError(
            f"--against {ref}: this repository has no such commit. {advice}"
        ) from error


def export(top: Path, commit: str, copy: Path) -> None:
    """Write the commit's files under `copy`, with links to the data that git ignores."""
    copy.mkdir(exist_ok=True)
    # `git worktree` would leave a record if this process were killed, and `git archive` leaves out
    # the files marked export-ignore. An index of our own does neither.
    with tempfile.TemporaryDirectory() as folder:
        index = {"GIT_INDEX_FILE": os.path.join(folder, "index")}
        _git(top, "-c", "core.splitIndex=false", "read-tree", commit, **index)
        _git(top, "checkout-index", "--all", f"--prefix={copy}/", **index)
    for entry in _git(top, "ls-tree", "-r", "-z", commit).split("\0"):
        facts, _, name = entry.partition("\t")
        if facts.startswith(_SUBMODULE) and (top / name / ".git").exists():
            export(top / name, facts.split()[-1], copy / name)
    ignored = _git(
        top, "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory"
    )
    for name in filter(None, ignored.split("\0")):
        link = copy / name
        if not link.name.endswith(_BUILT) and not os.path.lexists(link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(top / name)


def import_folders(top: Path, tree: Path) -> list[Path]:
    """The folders of `tree`, a copy of `top`, that must come first on the path.

    Otherwise a project that is installed would be imported from the same place on both sides.
    """
    projects = [top]
    for distribution in metadata.distributions():
        origin = urlparse(json.loads(distribution.read_text("direct_url.json") or "{}").get("url"))
        if origin.scheme == "file":
            projects.append(Path(url2pathname(origin.path)))
    folders = [project / part for project in projects for part in ("", "src")]
    folders += map(Path, sys.path)
    inside = [
        tree / folder.relative_to(top)
        for folder in dict.fromkeys(each.resolve() for each in folders)
        # An environment that is kept inside the repository is not a part of it.
        if folder.is_relative_to(top) and not _is_installed(folder, top)
    ]
    return [folder for folder in inside if folder.is_dir()]


def _is_installed(folder: Path, top: Path) -> bool:
    prefixes = (Path(prefix).resolve() for prefix in (sys.prefix, sys.base_prefix))
    return any(folder.is_relative_to(p) and not top.is_relative_to(p) for p in prefixes)


def _git(folder: Path, *arguments: str, **environ: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    done = subprocess.run(command, cwd=folder, env=os.environ | environ, capture_output=True)
    if done.returncode:
        raise InputError(f"git says: {os.fsdecode(done.stderr).strip()}")
    return os.fsdecode(done.stdout)
