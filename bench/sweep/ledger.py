"""A sweep's books: what is planned, what is done, and what may join the rows already there."""

from __future__ import annotations

import contextlib
import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from filelock import FileLock, Timeout

from bench import environment as environments
from bench import methods
from bench.environment import Environment
from bench.sweep.job import BAD_INPUT, NO_SPACE, Job, Outcome
from generators import InputError
from reports import store
from reports.cell import Cell, Row

MEASURED = ("ok", "wrong")
_FIGURES = (
    *("setup_s", "forward_s", "backward_s", "cpu_s", "peak_memory_bytes", "iterations"),
    *("objective", "violation", "gradient_error", "cosine"),
)

# Within an experiment, cells that agree on the left must not part on the settings on the right.
_SHARED_SETTINGS: tuple[tuple[Callable[[Cell], Hashable], tuple[str, ...]], ...] = (
    (lambda c: None, ("batch", "cores", "seed", "size", "hours")),
    (lambda c: c.problem, ("inputs",)),
    (
        lambda c: (c.problem, c.setting, c.method, c.solver, c.mode, c.backward, c.loss),
        ("solver_args", "repeats", "days", "n_epochs", "pretrain_steps"),
    ),
)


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


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases this lock however its holder dies, so none is ever stale."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is already writing to {folder}. Wait for it, or choose another --out."
        ) from None
    with held:
        yield


class Ledger:
    """Writes nothing until `begin`, so that a refusal leaves the folder as it was."""

    def __init__(self, request: Request) -> None:
        self.request = request
        folder = request.folder
        self._results = _merged(store.read(folder) if store.exists(folder) else None, request)
        self.cells = list(dict.fromkeys(c for cs in request.experiments.values() for c in cs))
        self.pending = {cell for cell in self.cells if self._is_due(cell)}

    def status(self, cell: Cell) -> str | None:
        return self._results.rows.get(cell, {}).get("status")

    def job(self, cell: Cell) -> Job:
        method, paths = methods.find(cell.method), dict(self.request.paths)
        if method.source and method.path:
            paths[method.source] = method.path
        return Job(cell, self.request.folder.absolute(), paths)

    def groups(self) -> list[list[Cell]]:
        """The cells that are compared with each other, for each problem with work left.

        CvxpyLayers comes first, as the others' gradients are compared with its own.
        """
        groups = defaultdict(list)
        for cell in sorted(self.cells, key=lambda cell: cell.method != "cvxpylayers"):
            groups[_group(cell)].append(cell)
        in_order = dict.fromkeys(map(_group, self.cells))
        return [groups[name] for name in in_order if self.pending.intersection(groups[name])]

    def measured_in(self, group: list[Cell]) -> set[str]:
        """The keys of the environments in which a group's figures were measured."""
        return {self._results.rows[cell].get("environment", "") for cell in self._peers(group)}

    def claim(self, group: list[Cell], key: str) -> list[Cell]:
        """What to run of a group in an environment: what is left, and what was run elsewhere."""
        unlike = [c for c in self._peers(group) if self._results.rows[c].get("environment") != key]
        if outside := set(unlike) - set(group):
            raise InputError(
                f"{len(outside)} other cells of {group[0].problem} in {self.request.folder} were "
                "measured in another environment, and would be compared with these. Ask for them "
                "too, so that they are measured again, or choose another --out."
            )
        self.pending.update(unlike)
        return [cell for cell in group if cell in self.pending]

    def admit(self, environment: Environment, *, software_only: bool = False) -> None:
        """Refuse an environment unlike the one that measured the folder's latest figures."""
        keys = [self._results.rows[cell].get("environment") for cell in self._measured()]
        if self.request.accept_environment or not keys:
            return
        if environments.key(environment) in keys:
            return
        old = self._results.environments.get(keys[-1] or "", {})
        changes = (
            environments.differences(old, environment, environments.SOFTWARE)
            if software_only
            else environments.differences(old, environment)
        )
        if changes:
            raise InputError(
                f"{self.request.folder} was measured in another environment: {'; '.join(changes)}. "
                "Choose another --out, or add --accept-environment to keep the finished problems "
                "and measure the others here from their start."
            )

    def begin(self, say: Callable[[str], None]) -> None:
        if done := len(self.cells) - len(self.pending):
            say(f"Resuming: {done} of {len(self.cells)} cells are already done.")
        store.write_plan(self.request.folder, self._results)

    def record(self, cell: Cell, outcome: Outcome, environment: Environment) -> Row:
        if outcome.status == BAD_INPUT:
            raise InputError(outcome.reason)
        if outcome.status == NO_SPACE:
            raise OSError(outcome.reason)
        folder, key = self.request.folder, environments.key(environment)
        if key not in self._results.environments:
            self._results.environments[key] = environment
            store.write_environments(folder, self._results.environments)
        row = {"format": store.FORMAT, **asdict(cell), "status": outcome.status}
        row |= {"reason": outcome.reason, **dict.fromkeys(_FIGURES), **outcome.figures}
        row |= {**asdict(cell), **methods.find(cell.method).look(cell), "environment": key}
        # A figure that is not finite becomes null, as JSON has no word for it.
        row = json.loads(json.dumps(row), parse_constant=lambda _: None)
        store.append(folder, row)
        self._results.rows[cell] = row
        self.pending.discard(cell)
        if outcome.output and outcome.status not in ("ok", "skipped"):
            (folder / "logs").mkdir(exist_ok=True)
            store.write_atomically(folder / "logs" / f"{cell.key}.log", outcome.output.encode())
        return row

    def _is_due(self, cell: Cell) -> bool:
        status = self.status(cell)
        return status is None or (self.request.retry_failed and status not in MEASURED)

    def _measured(self) -> list[Cell]:
        return [cell for cell, row in self._results.rows.items() if row["status"] in MEASURED]

    def _peers(self, group: list[Cell]) -> list[Cell]:
        races = set(map(_race, group))
        return [cell for cell in self._measured() if _race(cell) in races]


def _group(cell: Cell) -> tuple[str, bool]:
    return cell.problem, cell.setting is not None


def _race(cell: Cell) -> Hashable:
    """Cells that differ in this enter no ratio together, so they may come from two machines."""
    return cell.problem, cell.setting, cell.loss, cell.batch, cell.cores


def _merged(old: store.Results | None, request: Request) -> store.Results:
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
        clashes = list(_clashes(planned, cells))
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


def _clashes(planned: list[Cell], requested: list[Cell]) -> Iterator[tuple[Cell, str]]:
    """Each planned cell with a setting that the request changes, and that change in words."""
    for scope, settings in _SHARED_SETTINGS:
        for setting in settings:
            old, new = (_values(cells, scope, setting) for cells in (planned, requested))
            for cell in planned:
                before, after = old.get(scope(cell)), new.get(scope(cell))
                if _applies(cell, setting) and before and after and not before & after:
                    yield cell, f"{setting} {min(before)} -> {min(after)}"


def _values(
    cells: Iterable[Cell], scope: Callable[[Cell], Hashable], setting: str
) -> dict[Hashable, set[str]]:
    values = defaultdict(set)
    for cell in cells:
        if _applies(cell, setting):
            value = getattr(cell, setting)
            values[scope(cell)].add(json.dumps(value, sort_keys=True, ensure_ascii=False))
    return values


def _applies(cell: Cell, setting: str) -> bool:
    return setting not in ("size", "hours") or getattr(cell, setting) is not None
