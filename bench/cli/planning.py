"""From a command's options to its cells."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bench import methods
from bench.cells import model_of
from bench.cli.options import DispatchOptions, SweepOptions
from bench.experiments import EXPERIMENTS, Profile, with_guests
from bench.machine import cores
from bench.methods import Method
from bench.sources import file_label, source_label
from generators import (
    BUILT_IN_PROBLEMS,
    DISPATCH_PROBLEMS,
    RANDOM_PROBLEMS,
    InputError,
    source_file,
)
from generators.catalogue import PROBLEM_SUFFIXES, suffix
from reports.cell import Cell
from reports.paper import OUTPUTS

_FILES = ("case", "load", "solar", "wind", "weather")
_FILE_OPTIONS = tuple(
    f"--{name}" for name in ("problem", "method", "forecaster", "dispatch", *_FILES)
)
_PLACEHOLDERS = {"--out": "DIR", "--scheduler": "ADDRESS"}

Paths = dict[str, Path]


def adjusted(
    profile: Profile, dispatch: DispatchOptions, sweep: SweepOptions, **changes: Any
) -> tuple[Profile, Paths]:
    """The profile with each option that was given, and the file behind each input label."""
    available = cores()
    if sweep.cores and sweep.cores > available and not (sweep.scheduler or sweep.dry_run):
        raise InputError(f"--cores {sweep.cores}: this machine has only {available}.")
    files = {role: getattr(dispatch, role) for role in _FILES}
    changes |= {"hours": dispatch.hours, "timeout_s": sweep.timeout}
    if batch := changes.get("batch"):
        board = replace(profile.board, tiny_batch=batch, small_batch=batch, large_batch=batch)
        changes |= {"training_batch": batch, "board": board}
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
    inputs |= dispatch.choice_inputs(files)
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(profile, **given, inputs=inputs, cores=sweep.cores or available), paths


def test_set(given: Sequence[str]) -> dict[str, list[str]]:
    """The problem files in each folder that was given."""
    found = {}
    for folder in given:
        if folder.lower() not in BUILT_IN_PROBLEMS and os.path.isdir(folder):
            files = (path for path in sorted(Path(folder).iterdir()) if _is_problem_file(path))
            found[folder] = list(map(str, files))
            if not found[folder]:
                raise InputError(f"The folder {folder} holds no .mat, .qps or .mps file.")
    return found


def _is_problem_file(path: Path) -> bool:
    # Archives made on macOS hold a hidden twin of each file.
    return path.is_file() and suffix(path.name) in PROBLEM_SUFFIXES and path.name[0] != "."


def problems(given: Sequence[str]) -> tuple[dict[str, dict[str, str]], Paths]:
    """Each problem's name in the rows with its inputs, and the file behind each label."""
    named: dict[str, dict[str, str]] = {}
    paths = {}
    for problem in given:
        if (path := source_file(problem)) is None:
            named[problem.lower()] = {}
            continue
        name, inputs = os.path.basename(problem), {"problem": source_label(path)}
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
        flag = given[0].replace("_", "-")
        raise InputError(f"--{flag} applies to ed and rd only, and neither was asked for.")


def chosen_methods(given: Sequence[str] | None) -> list[Method]:
    """Loaded now, so that a file that cannot be imported stops the command at its start."""
    chosen: dict[str, Method] = {}
    for method in map(methods.load, given or ()):
        if chosen.setdefault(method.name, method).source != method.source:
            raise InputError(f"Two different methods are both named {method.name}. Rename one.")
    return list(chosen.values())


def variants(
    given: Sequence[str] | None,
    solvers: Sequence[str] | None,
    modes: Sequence[str] | None,
    backward: Sequence[str] | None,
    options: Sequence[dict[str, Any]] | None = None,
) -> list[dict[str, Any]]:
    """The cell fields of each method, with each of the choices that it has."""
    chosen = chosen_methods(given)
    solvers, backward = solver_names(solvers, chosen), pass_names(backward, chosen)
    chosen = chosen or [_default_method(solvers, backward)]
    # The layer's passes stand for another method's own, and no other name can be replaced unseen.
    known = {"none", "default", *(p for m in (_known([])[0], *chosen) for p in m.passes)}
    if lacking := [name for name in backward if name not in known]:
        raise InputError(f"None of the methods asked for has the backward pass {lacking[0]}.")
    passes = [None if name == "none" else name for name in backward]
    return [
        variant | {"options": _options_of(method, each, chosen)}
        for method in chosen
        for variant in method.variants(solvers, modes, passes)
        for each in options or [{}]
    ]


def solver_names(given: Sequence[str] | None, chosen: Sequence[Method]) -> list[str]:
    known = [name for method in _known(chosen) for name in method.solvers]
    if any(name.lower() not in known for name in given or ()):
        known += cvxpy_solvers()
    return _among(given, known, "solver")


def pass_names(given: Sequence[str] | None, chosen: Sequence[Method]) -> list[str]:
    known = [name for method in _known(chosen) for name in method.passes]
    return _among(given, [*known, "none"], "backward pass")


def cvxpy_solvers() -> list[str]:
    """Every QP solver that CVXPY knows, installed or not."""
    from cvxpy.reductions.solvers.defines import QP_SOLVERS

    return [name.lower() for name in QP_SOLVERS]


def experiments(
    profile: Profile, only: Sequence[str] | None, filters: Mapping[str, Sequence[str] | None]
) -> dict[str, list[Cell]]:
    """The cells that pass every filter, of the experiments or of the paper's outputs in `only`.

    A method that is named, and that none of the paper's experiments has, joins them all.
    """
    named = tuple(filters.get("method") or ())
    profile = replace(profile, board=replace(profile.board, methods=named))
    asked = {name for each in only or EXPERIMENTS for name in OUTPUTS.get(each, [each])}
    papers = {name: make(profile) for name, make in EXPERIMENTS.items() if name != "leaderboard"}
    usual = {cell.method for cells in papers.values() for cell in cells}
    guests = [methods.find(name) for name in named if name not in usual]

    def wanted(cell: Cell, problems: set[str]) -> bool:
        values = vars(cell) | {
            "mode": cell.mode or "cs",
            "backward": cell.backward or "none",
            "regularization": f"{cell.regularization_eps:g}",
            "training": cell.setting and ("replay" if cell.replay_days else "real"),
        }
        return all(
            problems.intersection(allowed) if name == "problem" else values[name] in allowed
            for name, allowed in filters.items()
            if allowed
        )

    chosen = {}
    for name in filter(asked.__contains__, EXPERIMENTS):
        if name in papers:
            cells = [c for c in with_guests(papers[name], guests) if wanted(c, {c.problem})]
        else:
            # There a problem stands for all its spellings.
            cells = EXPERIMENTS[name](profile)
            cells = [c for c in cells if wanted(c, {c.problem, model_of(c.problem)})]
        if cells:
            chosen[name] = cells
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
        name = os.path.basename(value.rstrip("/")) if option in _FILE_OPTIONS else value
        words.append(_PLACEHOLDERS.get(option, name))
    return shlex.join(words)


def _known(chosen: Sequence[Method]) -> list[Method]:
    """The default method first."""
    names = sorted(methods.built_in(), key=lambda name: name != Cell.method)
    return [*map(methods.find, names), *chosen]


def _among(given: Sequence[str] | None, known: Sequence[str], what: str) -> list[str]:
    spelled = {name.lower(): name for name in known}
    for name in given or ():
        if name.lower() not in spelled:
            raise InputError(f"Unknown {what} {name!r}. Give one of {', '.join(spelled)}.")
    return [spelled[name.lower()] for name in given or ()]


def _default_method(solvers: Sequence[str], passes: Sequence[str]) -> Method:
    """The layer, unless all the solvers or all the passes asked for are another method's."""
    layer, *others = _known([])
    for asked, kind in ((solvers, "solvers"), (passes, "passes")):
        if asked and not set(asked) & set(getattr(layer, kind)):
            return next((m for m in others if set(asked) <= set(getattr(m, kind))), layer)
    return layer


def _options_of(
    method: Method, options: dict[str, Any], chosen: Sequence[Method]
) -> dict[str, Any]:
    """An object under a method's name, or under its class's, is for that method alone."""
    owners = {name: m for m in chosen for name in (m.name, m.name.rpartition(":")[2])}
    own = {}
    for key, value in options.items():
        if key not in owners or not isinstance(value, dict):
            own[key] = value
        elif owners[key] is method:
            own |= value
    return own
