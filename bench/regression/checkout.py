"""A copy of one commit's files, made by reading the user's repository and never writing to it."""

from __future__ import annotations

import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from generators import InputError

__all__ = ["commit_of", "copy_commit", "import_folders", "top_folder"]

# The modes that git lists for them.
_LINK, _SUBMODULE = "120000", "160000"
# These were built from the working tree's code, so the other side must not have them.
_BUILT = ("__pycache__", ".pyc", ".so", ".dylib")


def top_folder() -> Path:
    """The root of the repository around the current folder. Raises InputError if there is none.

    A git hook inherits variables such as GIT_DIR, which would point every git command at that
    repository and its index, even in a submodule or in the copy. They are dropped for good.
    """
    for name in _git(Path.cwd(), "rev-parse", "--local-env-vars").split():
        if not name.startswith("GIT_CONFIG"):
            os.environ.pop(name, None)
    try:
        return Path(_git(Path.cwd(), "rev-parse", "--show-toplevel").rstrip("\n")).resolve()
    except InputError as error:
        raise InputError(f"--against works inside a git repository. {error}") from error


def commit_of(top: Path, ref: str) -> str:
    """The full hash of a branch, tag or commit. Raises InputError if the repository lacks it."""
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


def copy_commit(top: Path, commit: str, scratch: Path) -> tuple[Path, list[str]]:
    """Copy a commit's files to a new folder under `scratch`.

    The folders above the copy mirror those above `top`, with links to what they hold. A path or a
    tracked link such as `../data` therefore leads to the same place from both.

    Returns the copy, and a note on each file or submodule that it lacks. Raises InputError if a
    submodule's commit has not been fetched.
    """
    for parent in reversed(top.parents):
        mirror = scratch / parent.relative_to(parent.anchor)
        mirror.mkdir(exist_ok=True)
        with contextlib.suppress(PermissionError):
            for entry in parent.iterdir():
                if not top.is_relative_to(entry) and entry.name != ".git":
                    (mirror / entry.name).symlink_to(entry)
    copy = scratch / top.relative_to(top.anchor)
    copy.mkdir(exist_ok=True)
    return copy, list(_export(top, copy, commit, Path()))


def _export(top: Path, copy: Path, commit: str, module: Path) -> Iterator[str]:
    """Write out one repository: the project, or its submodule at the relative path `module`."""
    source, target = top / module, copy / module
    for name, error in _write_files(source, commit, target):
        yield f"The base's {module / name} could not be checked out. {error}"
    for entry in _names(source, "ls-tree", "-r", "-z", commit):
        facts, _, name = entry.partition("\t")
        mode, _, held = facts.split()
        if (link := target / name).is_symlink() and mode == _LINK:
            # An absolute link into the repository would give the base the working tree's code.
            destination = Path(os.path.realpath(link))
            if link.readlink().is_absolute() and destination.is_relative_to(top):
                link.unlink()
                link.symlink_to(copy / destination.relative_to(top))
        elif mode == _SUBMODULE and not (source / name / ".git").exists():
            yield f"The submodule {module / name} is not checked out here, so the base lacks it."
        elif mode == _SUBMODULE:
            try:
                _git(source / name, "cat-file", "-e", held)
            except InputError as error:
                raise InputError(
                    f"The base needs commit {held[:12]} of the submodule {module / name}, which "
                    f"has not been fetched. Run `git -C {shlex.quote(str(source / name))} fetch "
                    f"origin {held}`, or give actions/checkout `fetch-depth: 0`."
                ) from error
            yield from _export(top, copy, held, module / name)
    ignored = ("--others", "--ignored", "--exclude-standard", "--directory")
    for name in _names(source, "ls-files", "-z", *ignored):
        if not Path(name).name.endswith(_BUILT) and not os.path.lexists(target / name):
            _link(target / name, source / name)


def _write_files(source: Path, commit: str, target: Path) -> Iterator[tuple[str, InputError]]:
    """Write the commit's own files. Yields each one whose filter failed, with the error.

    A filter such as Git LFS's may download gigabytes, or need a network that is not there. It is
    run only for files that have changed, and the others are links to the working tree's.
    """
    changed = set(_names(source, "diff-index", "-z", "--name-only", commit, "--"))
    # `git worktree` would leave a record if this process were killed, and `git archive` leaves out
    # the files marked export-ignore. An index of our own does neither.
    with tempfile.TemporaryDirectory() as folder:
        index = os.path.join(folder, "index")
        check_out = ("checkout-index", f"--prefix={target}/")
        _git(source, "-c", "core.splitIndex=false", "read-tree", commit, index=index)
        filtered = set(_names(source, "ls-files", "-z", ":(exclude,attr:!filter)", index=index))
        plain = "\0".join(set(_names(source, "ls-files", "-z", index=index)) - filtered)
        _git(source, *check_out, "-z", "--stdin", index=index, stdin=plain)
        for name in filtered:
            # Python finds a linked file's neighbours in the working tree, so code is never linked.
            own = source / name
            if (
                name not in changed
                and own.is_file()
                and not own.is_symlink()
                and own.suffix != ".py"
            ):
                _link(target / name, own)
                continue
            try:
                _git(source, *check_out, "--", name, index=index)
            except InputError as error:
                yield name, error


def _link(link: Path, destination: Path) -> None:
    link.parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to(destination)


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


def _names(folder: Path, *arguments: str, index: str | None = None) -> list[str]:
    return _git(folder, *arguments, index=index).split("\0")[:-1]


def _git(folder: Path, *arguments: str, index: str | None = None, stdin: str = "") -> str:
    done = subprocess.run(
        ["git", "--no-optional-locks", *arguments],
        cwd=folder,
        env=os.environ | ({"GIT_INDEX_FILE": index} if index else {}),
        input=os.fsencode(stdin),
        capture_output=True,
    )
    if done.returncode:
        raise InputError(f"git says: {' '.join(os.fsdecode(done.stderr).split())}")
    return os.fsdecode(done.stdout)
