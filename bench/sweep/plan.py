"""A folder's plan: what a command asks for, and whether that may join what is there."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from bench.cells import problem_inputs
from generators import InputError
from reports import store
from reports.cell import Cell

MEASURED = ("ok", "wrong")

Scope = Callable[[Cell], Hashable]


@dataclass(frozen=True)
class Request:
    """The cells that one command asks for. `paths` leads from their input labels to files."""

    experiments: Mapping[str, list[Cell]]
    folder: Path
    command: str
    profile: str | None = None
    paths: Mapping[str, Path] = field(default_factory=dict)
    retry_failed: bool = False
    accept_environment: bool = False
    # The processes that share a cell's repeats, and whether a finished cell with fewer gets more.
    rounds: int = 1
    add_rounds: bool = False
    # The problems that came from a folder. One that cannot be read is skipped, and no mistake.
    test_set: Collection[str] = ()


def merged(old: store.Results | None, request: Request) -> store.Results:
    """The folder's plan with the request added. Unlike cells leave it, unless they have figures."""
    old = old or store.Results()
    measured = {cell for cell, row in old.rows.items() if row["status"] in MEASURED}
    advice = "Repeat the earlier settings, or choose another --out."
    experiments = dict(old.experiments)
    if request.profile and old.profile and request.profile != old.profile:
        if measured:
            raise InputError(
                f"{request.folder} was measured with other settings: "
                f"profile {old.profile} -> {request.profile}. {advice}"
            )
        experiments = {}
    for name, cells in request.experiments.items():
        planned = experiments.get(name, [])
        clashes = list(_clashes(name, planned, cells))
        if changes := dict.fromkeys(text for cell, text in clashes if cell in measured):
            raise InputError(
                f"{request.folder} was measured with other settings: {'; '.join(changes)}. {advice}"
            )
        dropped = {cell for cell, _ in clashes}
        experiments[name] = list(dict.fromkeys([c for c in planned if c not in dropped] + cells))
    commands = old.command.splitlines() if measured else []
    if experiments != old.experiments or not commands:
        commands = list(dict.fromkeys([*commands, request.command]))
    profile = request.profile or old.profile
    return replace(old, experiments=experiments, profile=profile, command="\n".join(commands))


def _scopes(experiment: str) -> dict[str, Scope]:
    """For each setting, the cells of an experiment that must agree on it: those of equal scope."""
    scopes: dict[str, Scope] = dict.fromkeys(("cores", "seed", "size", "hours"), lambda cell: None)
    # A replay keeps the paper's batch, whatever that of the real training beside it.
    scopes["batch"] = lambda cell: cell.replay_days is None
    if experiment == "leaderboard":
        scopes["batch"] = lambda cell: (cell.problem, cell.size)
    scopes |= {"inputs": lambda cell: cell.problem, "method file": lambda cell: cell.method}
    for setting in ("solver_args", "repeats", "days", "n_epochs", "pretrain_steps"):
        scopes[setting] = lambda c: (
            *(c.problem, c.setting, c.replay_days is None),
            *(c.method, c.solver, c.mode, c.backward, c.loss),
        )
    return scopes


def _clashes(name: str, planned: list[Cell], requested: list[Cell]) -> Iterator[tuple[Cell, str]]:
    """Each planned cell with a setting that the request changes, and that change in words."""
    for setting, scope in _scopes(name).items():
        old, new = (_values(cells, scope, setting) for cells in (planned, requested))
        for cell in planned:
            before, after = old.get(scope(cell)), new.get(scope(cell))
            if _value(cell, setting) and before and after and not before & after:
                yield cell, f"{setting} {min(before)} -> {min(after)}"


def _values(cells: Iterable[Cell], scope: Scope, setting: str) -> dict[Hashable, set[str]]:
    values = defaultdict(set)
    for cell in cells:
        if value := _value(cell, setting):
            values[scope(cell)].add(value)
    return values


def _value(cell: Cell, setting: str) -> str | None:
    """As text, or None where the setting does not apply to the cell."""
    if setting == "method file":
        return cell.inputs.get("method")
    value = problem_inputs(cell) if setting == "inputs" else getattr(cell, setting)
    if value is None and setting in ("size", "hours"):
        return None
    return json.dumps(value, sort_keys=True, ensure_ascii=False)
