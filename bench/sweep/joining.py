"""Whether a plan may join the one in a folder: unlike figures must not end up side by side."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from bench import environment
from bench.cells import problem_inputs
from bench.plan import Plan
from bench.tasks import task_of
from generators import InputError
from reports import store
from reports.cell import Cell
from reports.privacy import hide_paths
from reports.store import Results

Scope = Callable[[Cell], Hashable]


def join_plan(old: Results, plan: Plan, command: str, folder: Path) -> Results:
    """The folder's contents with the plan added. A cell that clashes with it is dropped.

    Raises InputError if such a cell has figures.
    """
    measured = {cell for cell, result in old.by_cell.items() if result.measured}
    experiments, changes = dict(old.experiments), []
    if plan.profile and old.profile and plan.profile != old.profile:
        experiments = {}
        changes += [f"profile {old.profile} -> {plan.profile}"] if measured else []
    for name, cells in plan.experiments.items():
        planned = experiments.get(name, [])
        clashes = list(_clashes(name, planned, cells))
        changes += [change for cell, change in clashes if cell in measured]
        dropped = {cell for cell, _ in clashes}
        experiments[name] = list(dict.fromkeys([c for c in planned if c not in dropped] + cells))
    if changes:
        raise InputError(
            f"{folder} was measured with other settings: {'; '.join(dict.fromkeys(changes))}. "
            "Repeat the earlier settings, or choose another --out."
        )
    commands = old.command.splitlines() if measured else []
    if experiments != old.experiments or not commands:
        commands = list(dict.fromkeys([*commands, command]))
    profile = plan.profile or old.profile
    return replace(old, experiments=experiments, profile=profile, command="\n".join(commands))


def as_begun(plan: Plan, command: str, folder: Path) -> Plan:
    """The stored plan, if another version of the harness began the folder with this same command.

    Defaults and profiles change between versions, and a run must end as it began.
    """

    def words(text: str) -> set[str]:
        return set(text.split()) - {"--accept-environment", "--retry-failed", "--dry-run"}

    def not_in_command(cell: Cell) -> Hashable:
        """The contents of the user's files, and the machine's cores."""
        return frozenset(label for label in cell.inputs.values() if "@" in label), cell.cores

    old = store.read(folder) if store.exists(folder) else Results()
    stored = {cell for cells in old.experiments.values() for cell in cells}
    if (
        words(command) not in map(words, old.command.splitlines())
        or stored.issuperset(plan.cells)
        or {each.get("code") for each in old.environments.values()} <= {environment.code_digest()}
    ):
        return plan
    wanted = set(map(not_in_command, plan.cells))
    then = {
        name: [cell for cell in cells if not_in_command(cell) in wanted]
        for name, cells in old.experiments.items()
        if name in plan.experiments
    }
    begun = replace(plan, experiments=then)
    return begun if set(map(not_in_command, begun.cells)) == wanted else plan


def _scopes(experiment: str) -> dict[str, Scope]:
    """For each setting, the cells of an experiment that must agree on it: those of equal scope."""

    def variant(cell: Cell) -> Hashable:
        task = task_of(cell)
        choices = cell.method, cell.solver, cell.mode, cell.backward
        return cell.problem, task.name, task.comparison_key, choices

    scopes: dict[str, Scope] = dict.fromkeys(("cores", "seed", "size"), lambda cell: None)
    # Real training may have a smaller batch and a shorter horizon than the replays beside it.
    scopes |= dict.fromkeys(("batch", "hours"), lambda cell: task_of(cell).name == "replay")
    if experiment == "leaderboard":
        scopes["batch"] = lambda cell: (cell.problem, cell.size)
    scopes |= {"inputs": lambda cell: cell.problem, "method file": lambda cell: cell.method}
    own = "solver_args", "repeats", "days", "n_epochs", "pretrain_steps"
    return scopes | dict.fromkeys(own, variant)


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
    """As it is stored, or None where the setting does not apply to the cell."""
    if setting == "method file":
        return cell.inputs.get("method")
    value = problem_inputs(cell) if setting == "inputs" else hide_paths(getattr(cell, setting))
    if value is None and setting in ("size", "hours"):
        return None
    return json.dumps(value, sort_keys=True, ensure_ascii=False)
