"""From a method's name to its class: a file here, a user's file, or an installed entry point."""

from __future__ import annotations

import inspect
import pkgutil
from dataclasses import replace
from importlib import import_module, metadata
from pathlib import Path

from bench.methods._method import Method
from bench.sources import source_label
from generators import InputError
from reports.cell import Cell

ENTRY_POINTS = "diffapqp_bench.methods"

_loaded: dict[str, Method] = {}


def built_in() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if not module.name.startswith("_")]


def names() -> list[str]:
    """The built-in methods, and those that installed packages offer."""
    return list(dict.fromkeys([*built_in(), *_offered()]))


def find(name: str) -> Method:
    """The method that a cell names. A file that was loaded is known by its bare name."""
    return _loaded.get(name) or load(name)


def load(given: str) -> Method:
    """The method that a user names: `diffapqp`, say, or `path/to/mine.py:Class`."""
    script, _, attribute = given.rpartition(":")
    name = given.lower()
    if script.lower().endswith(".py") and attribute:
        method = _from_file(Path(script), attribute)
    elif name.rstrip(":").endswith(".py"):
        raise InputError(f"{given}: name the class too, as in mine.py:Class.")
    elif name in built_in():
        method = Method.of(name, import_module(f"bench.methods.{name}").METHOD)
    elif name in _offered():
        method = _from_entry_point(name, _offered()[name])
    else:
        raise InputError(
            f"Unknown method {given!r}. Give one of {', '.join(names())}; or mine.py:Class."
        )
    _loaded[method.name] = method
    return method


def skip_reason(cell: Cell) -> str | None:
    return find(cell.method).skip_reason(cell)


def _from_file(path: Path, attribute: str) -> Method:
    from generators.user_model import run_file

    source, defined = source_label(path), run_file(path)
    if attribute not in defined:
        raise InputError(f"{path} has no class named {attribute!r}.")
    return Method.of(f"{path.name}:{attribute}", defined[attribute], path.absolute(), source)


def _offered() -> dict[str, metadata.EntryPoint]:
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=ENTRY_POINTS)}


def _from_entry_point(name: str, entry: metadata.EntryPoint) -> Method:
    try:
        factory = entry.load()
        # An editable installation changes without a new version.
        source = source_label(Path(inspect.getfile(import_module(entry.module))))
    except Exception as error:
        raise InputError(
            f"The method {name} ({entry.value}) failed to import: {type(error).__name__}: {error}"
        ) from error
    method = Method.of(name, factory, source=source)
    return replace(method, packages=[*method.packages, *([entry.dist.name] if entry.dist else [])])
