"""From a command's options to its cells."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bench.cli.options import DispatchOptions, SweepOptions
from bench.environment import cpus, file_label
from bench.experiments import EXPERIMENTS, Profile
from bench.measuring.settings import PAPER_PEERS, PAPER_SOLVERS
from generators import DISPATCH_PROBLEMS, RANDOM_PROBLEMS, InputError, source_file
from reports.cell import Cell

SOLVERS = ("auto", *PAPER_SOLVERS, "moreau")
_DEFAULT_SOLVERS = {
    "diffapqp": ("auto",),
    "cvxpylayers": PAPER_PEERS,
    "cvxpy": ("clarabel",),
}
_FILE_OPTIONS = ("--problem", "--case", "--load", "--solar", "--wind", "--weather")
_PLACEHOLDERS = {"--out": "DIR", "--scheduler": "ADDRESS"}

Paths = dict[str, Path]


def adjusted(
    profile: Profile, dispatch: DispatchOptions, sweep: SweepOptions, **changes: Any
) -> tuple[Profile, Paths]:
    """The profile with each option that was given, and the file behind each input label."""
    available = len(cpus())
    if sweep.cores and sweep.cores > available and not (sweep.scheduler or sweep.dry_run):
        raise InputError(f"--cores {sweep.cores}: this machine has only {available}.")
    files = asdict(dispatch)
    changes |= {"hours": files.pop("hours"), "timeout_s": sweep.timeout}
    changes["training_batch"] = changes.get("batch")
    inputs, paths = dict(profile.inputs), {}
    for role, path in files.items():
        if path is None:
            continue
        # A name such as case30 is looked up among the built-in grids.
        if role == "case" and str(path).isalnum() and not path.exists():
            inputs[role] = str(path)
        else:
            inputs[role] = file_label(path)
            paths[inputs[role]] = path.absolute()
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(profile, **given, inputs=inputs, cores=sweep.cores or available), paths


def problems(given: Sequence[str]) -> tuple[dict[str, dict[str, str]], Paths]:
    """Each problem's name in the rows with its inputs, and the file behind each label."""
    named: dict[str, dict[str, str]] = {}
    paths = {}
    for problem in given:
        if (path := source_file(problem)) is None:
            named[problem.lower()] = {}
            continue
        name, inputs = os.path.basename(problem), {"problem": file_label(path)}
        if named.setdefault(name, inputs) != inputs:
            raise InputError(f"Two different problems are both named {name}. Rename one file.")
        paths[inputs["problem"]] = path.absolute()
    return named, paths


def refuse_unused(names: Sequence[str], size: object, dispatch: DispatchOptions) -> None:
    """An option that nothing reads would pass for one that had been applied."""
    if size and not set(names) & set(RANDOM_PROBLEMS):
        raise InputError("--size applies to the random problems only, and none was asked for.")
    given = [name for name, value in asdict(dispatch).items() if value is not None]
    if given and not set(names) & set(DISPATCH_PROBLEMS):
        raise InputError(f"--{given[0]} applies to ed and rd only, and neither was asked for.")


def variants(
    methods: Sequence[str] | None,
    solvers: Sequence[str] | None,
    modes: Sequence[str] | None,
    backward: Sequence[str],
) -> list[dict[str, tuple[str | None, ...]]]:
    """The axes of a grid for each method and solver. A baseline takes only those that it has."""
    chosen = tuple(modes or ["wu"])
    passes = tuple(None if name == "none" else name for name in backward)
    result = []
    for method in methods or [_default_method(solvers)]:
        for solver in solver_names(solvers) or _DEFAULT_SOLVERS[method]:
            axes: dict[str, tuple[str | None, ...]] = {"mode": chosen, "backward": passes}
            if method == "cvxpy":
                axes["backward"] = (None,)
            elif method == "cvxpylayers":
                axes["mode"] = tuple(m if (solver, m) == ("moreau", "wu") else None for m in chosen)
                axes["backward"] = tuple(name and "default" for name in passes)
            result.append({"method": (method,), "solver": (solver,), **axes})
    return result


def solver_names(given: Sequence[str] | None) -> list[str]:
    names = [name.lower() for name in given or ()]
    if unusual := [name for name in names if name not in SOLVERS]:
        known = dict.fromkeys([*SOLVERS, *cvxpy_solvers()])
        if unknown := [name for name in unusual if name not in known]:
            raise InputError(f"Unknown solver {unknown[0]!r}. Give one of {', '.join(known)}.")
    return names


def cvxpy_solvers() -> list[str]:
    """Every QP solver that CVXPY knows, installed or not."""
    from cvxpy.reductions.solvers.defines import QP_SOLVERS

    return [name.lower() for name in QP_SOLVERS]


def experiments(
    profile: Profile, only: Sequence[str] | None, filters: Mapping[str, Sequence[str] | None]
) -> dict[str, list[Cell]]:
    """The experiments' cells that pass every filter. CvxpyLayers' own mode counts as cs."""

    def wanted(cell: Cell) -> bool:
        values = vars(cell) | {"mode": cell.mode or "cs", "backward": cell.backward or "none"}
        return all(not allowed or values[name] in allowed for name, allowed in filters.items())

    chosen = {
        name: cells
        for name, declare in EXPERIMENTS.items()
        if (not only or name in only) and (cells := list(filter(wanted, declare(profile))))
    }
    if not chosen:
        given = " ".join(f"--{name} {' '.join(v)}" for name, v in filters.items() if v)
        raise InputError(f"No cell of {', '.join(only or EXPERIMENTS)} matches {given}.")
    return chosen


def public_command(arguments: Sequence[str]) -> str:
    """The command as typed, less the local paths and the cluster's address."""
    words, option = ["diffapqp-bench"], ""
    for argument in arguments:
        value = argument
        if argument.startswith("--"):
            option, equals, value = argument.partition("=")
            words.append(option)
            if not equals:
                continue
        name = os.path.basename(value) if option in _FILE_OPTIONS else value
        words.append(_PLACEHOLDERS.get(option, name))
    return shlex.join(words)


def _default_method(solvers: Sequence[str] | None) -> str:
    return "cvxpylayers" if solvers and {s.lower() for s in solvers} == {"moreau"} else "diffapqp"
