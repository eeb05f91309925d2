"""What a training cell may ask for, and how it names the user's files. Imports nothing heavy."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from bench.sources import source_label
from generators import DISPATCH_PROBLEMS, InputError
from reports.cell import Cell

__all__ = ["DISPATCHES", "SETTINGS", "function_label", "users_function"]

SETTINGS = ("closed-loop", "counterfactual")
# Each stands for an economic dispatch together with its redispatch.
DISPATCHES = tuple(name for name in DISPATCH_PROBLEMS if name.startswith("ed"))


def function_label(path: Path, function: str) -> str:
    """As in "net.py:forecaster@digest". The digest changes with the file and its neighbours."""
    name, _, digest = source_label(path).rpartition("@")
    return f"{name}:{function}@{digest}"


def users_function(cell: Cell, role: str, paths: Mapping[str, Path]) -> tuple[Path, str] | None:
    """The file and the function's name behind the cell's forecaster or dispatch, if its own."""
    if (label := cell.inputs.get(role)) is None:
        return None
    if label not in paths:
        raise InputError(f"The {role} {label} needs the path of its file.")
    function = label.rpartition("@")[0].rpartition(":")[2]
    if function_label(paths[label], function) != label:
        raise InputError(f"{paths[label]} was changed while the run went on. Run it again.")
    return paths[label], function
