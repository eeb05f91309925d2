"""Names that change when a user's file or an installed package does."""

from __future__ import annotations

import ast
import functools
import hashlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from generators import check_file
from generators.user_imports import project_folders

_DIGITS = 12


@functools.cache
def version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def file_label(path: Path) -> str:
    """A file's name in a row. The digest tells a changed file from the one that was measured."""
    check_file(path)
    stat = path.stat()
    return f"{path.name}@{_digest(path.absolute(), stat.st_mtime_ns, stat.st_size)}"


def source_label(path: Path) -> str:
    """As `file_label`, but a Python file's digest also covers the neighbours that it imports."""
    label = file_label(path)
    if not (imported := neighbours(path)):
        return label
    together = " ".join([label, *map(file_label, imported)])
    return f"{path.name}@{hashlib.sha256(together.encode()).hexdigest()[:_DIGITS]}"


def neighbours(path: Path) -> list[Path]:
    """The files of a Python file's folder or project that it imports, directly or not."""
    path = path.resolve()
    found, queue = {path}, [path] if path.suffix.lower() == ".py" else []
    roots = project_folders(path) if queue else []
    while queue:
        importer = queue.pop()
        new = {file for root in roots for file in _imported(importer, root)} - found
        found |= new
        queue += new
    return sorted(found - {path})


def bundle(path: Path) -> dict[str, bytes]:
    """A file and then the neighbours that it imports, by their places within its project."""
    folder, imported = path.resolve().parent, neighbours(path)
    home = min(project_folders(path) if imported else [folder], key=lambda each: len(each.parts))
    files = {str(folder.relative_to(home) / path.name): path.read_bytes()}
    files |= {str(other.relative_to(home)): other.read_bytes() for other in imported}
    # By these empty files, another machine finds the same folders to import from.
    places = [each for each in (folder, *folder.parents) if each.is_relative_to(home)]
    marks = [each / "__init__.py" for each in places if (each / "__init__.py").exists()]
    for mark in [*marks, home / "pyproject.toml"] if imported else ():
        files.setdefault(str(mark.relative_to(home)), b"")
    return files


def _imported(path: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return  # Running the file will report this, with its line.
    for node in ast.walk(tree):
        folder, names = root, []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
            if 0 < node.level <= len(path.parents):
                folder = path.parents[node.level - 1]
        elif isinstance(node, ast.Call) and node.args and "import" in ast.unparse(node.func):
            # As in importlib.import_module("costs").
            names = [str(getattr(node.args[0], "value", ""))]
        for name in names:
            place = folder
            for part in filter(str.isidentifier, name.split(".")):
                place /= part
                files = (place.with_suffix(".py"), place / "__init__.py")
                yield from (file for file in files if file.is_relative_to(root) and file.is_file())


@functools.cache
def _digest(path: Path, *_version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGITS]
