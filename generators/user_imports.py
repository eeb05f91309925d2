"""Lets a project import its own `bench`, `generators` and `reports` in a process that has ours.

Python keeps one module for each name. So the second owner's packages are loaded under a prefix, and
the imports in that owner's files are sent there. Nothing is changed until two names really collide.
This file imports only the standard library, as `diffapqp_bench` also loads it by its path.
"""

from __future__ import annotations

import builtins
import functools
import importlib
import os
import sys
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

__all__ = ["claim_names", "load_apart", "project_folders"]

_NAMES = ("bench", "generators", "reports")


def project_folders(path: Path) -> list[Path]:
    """Where a user's file imports from: its folder, the one above its package, and its project."""
    folders = path.resolve().parents
    above_package = (f for f in folders if not (f / "__init__.py").exists())
    project = (f for f in folders if (f / ".git").exists() or (f / "pyproject.toml").exists())
    found = [folders[0], next(above_package, None), next(project, None)]
    return [folder for folder in dict.fromkeys(found) if folder and not _is_the_harness(folder)]


def claim_names(folders: Sequence[Path]) -> None:
    """From now on, the files in these folders, or on PYTHONPATH, get those folders' packages."""
    listed = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    every = dict.fromkeys([*folders, *(Path(each).resolve() for each in listed)])
    theirs = tuple(folder for folder in every if not _is_the_harness(folder))
    if any(_holds(folder, name) for folder in theirs for name in _NAMES):
        _redirect(theirs, theirs)


def load_apart(home: Path, name: str) -> ModuleType:
    """A module of the harness at `home`, for a process in which a project has taken the names."""
    prefix = _redirect((home,), tuple(home / package for package in _NAMES))
    return importlib.import_module(f"{prefix}.{name}")


def _is_the_harness(folder: Path) -> bool:
    """This copy or another, such as the commit that the gate compares with."""
    return all((folder / part / "__init__.py").exists() for part in ("bench/measuring", "diffapqp"))


def _holds(folder: Path, name: str) -> bool:
    """To the second level, so that a script called bench.py does not hide `bench.methods`."""
    place = folder.joinpath(*name.split(".")[:2])
    return place.with_suffix(".py").is_file() or any(place.rglob("*.py"))


@functools.cache
def _redirect(sources: tuple[Path, ...], importers: tuple[Path, ...]) -> str:
    """Make the files under `importers` find the names in `sources`. Returns the prefix."""
    prefix = f"diffapqp_apart_{uuid.uuid5(uuid.NAMESPACE_URL, str(sources)).hex[:8]}"
    sys.modules[prefix] = ModuleType(prefix)
    sys.modules[prefix].__path__ = list(map(str, sources))
    plain_import: Callable[..., ModuleType] = builtins.__import__
    plain_import_module = importlib.import_module

    # Cached, because an import inside a method runs while the method is timed.
    @functools.cache
    def applies(name: str, module: str, file: str | None) -> bool:
        # A module that has one of the plain names is the first owner's, wherever it is installed.
        if file is None or module.partition(".")[0] in (*_NAMES, "diffapqp_bench"):
            return False
        inside = any(map(Path(file).resolve().is_relative_to, importers))
        return inside and any(_holds(folder, name) for folder in sources)

    def redirected(name: str, scope: dict[str, Any] | None) -> bool:
        if name.partition(".")[0] not in _NAMES or not scope:
            return False
        return applies(name, scope.get("__name__", ""), scope.get("__file__"))

    def import_statement(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        if level or not redirected(name, globals):
            return plain_import(name, globals, locals, fromlist, level)
        module = plain_import(f"{prefix}.{name}", globals, locals, fromlist, 0)
        return module if fromlist else sys.modules[f"{prefix}.{name.partition('.')[0]}"]

    def import_module(name: str, package: str | None = None) -> ModuleType:
        caller = sys._getframe(1)
        # Another redirection may have been laid over this one.
        while caller.f_code.co_filename == __file__ and caller.f_back:
            caller = caller.f_back
        if redirected(name, caller.f_globals):
            name = f"{prefix}.{name}"
        return plain_import_module(name, package)

    vars(builtins)["__import__"] = import_statement
    vars(importlib)["import_module"] = import_module
    return prefix
