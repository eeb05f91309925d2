"""What a cell's fields say about its problem: which files it reads, and which cells share it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import generators
from generators import PROFILE_ROLES, DispatchFiles, ProfileFile
from reports.cell import Cell

# From each label in a cell's `inputs` to the file on this machine.
Paths = Mapping[str, Path]
# Some of a result's fields, by name.
Figures = dict[str, Any]
# After a profile's kind, the key in `inputs` of the options with which it is read.
OPTIONS_SUFFIX = "_options"


def problem_inputs(cell: Cell) -> dict[str, str]:
    """The cell's inputs without its method's file, on which the problem does not depend."""
    return {role: label for role, label in cell.inputs.items() if role != "method"}


@functools.cache
def reference_key(cell: Cell) -> str:
    """Equal for the cells that solve the same data, and so share an exact reference."""
    names = "problem", "regularization_eps", "size", "hours", "batch", "seed"
    return Cell(**{name: getattr(cell, name) for name in names}, inputs=problem_inputs(cell)).key


def model_of(problem: str) -> str:
    """The problem that this one is a spelling of: "ed" for "ed-angles", and else itself."""
    return next((m for m, names in generators.SPELLINGS.items() if problem in names), problem)


def dispatch_files(inputs: Mapping[str, str], paths: Paths) -> DispatchFiles:
    """The files that a cell's `inputs` label. A label with no path is a built-in grid's name."""
    files: dict[str, Any] = {}
    for role in inputs.keys() & {"case", *PROFILE_ROLES}:
        path = paths.get(inputs[role], Path(inputs[role]))
        choices = inputs.get(role + OPTIONS_SUFFIX)
        files[role] = ProfileFile.of(path, choices) if choices else path
    return DispatchFiles(**files, data=inputs.get("data"))
