"""A sweep's books: which rounds are due, and the rows that come of them.

A cell's rounds wait in DIR/rounds/ until the last, so that results.jsonl has finished cells only.
"""

from __future__ import annotations

import contextlib
import json
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock, Timeout

from bench import environment as environments
from bench import methods
from bench.cells import model_of, reference_key
from bench.environment import Environment
from bench.measuring import cosines
from bench.sweep.job import BAD_INPUT, NO_SPACE, Job, Limits, Outcome, has_rounds
from bench.sweep.merging import joined, rounds_in
from bench.sweep.plan import MEASURED, Request, merged
from bench.sweep.rounds import share
from generators import InputError
from reports import store
from reports.cell import Cell, Row

_FIGURES = (
    *("setup_s", "forward_s", "backward_s", "cpu_s", "peak_memory_bytes", "iterations"),
    *("objective", "violation", "gradient_error", "cosine"),
)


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

    def __init__(self, request: Request, limits: Limits | None = None) -> None:
        self.request, self._limits = request, limits
        self._user_commit = environments.user_commit()
        folder = request.folder
        self._results = merged(store.read(folder) if store.exists(folder) else None, request)
        self.cells = list(dict.fromkeys(c for cs in request.experiments.values() for c in cs))
        self.pending = {cell for cell in self.cells if self._is_due(cell)}
        # The rounds so far of each pending cell that has any.
        self._begun = {cell: row for cell in self.pending if (row := self._rounds_so_far(cell))}
        # The occasion on which each cell's current round takes place.
        self._turns: dict[Cell, str] = {}
        # Told of each row as it is written.
        self.finished: Callable[[Cell, Row], None] = lambda cell, row: None

    def rounds_left(self, cell: Cell) -> int:
        if cell not in self.pending:
            return 0
        wanted = self.request.rounds if has_rounds(cell) else 1
        left = max(0, wanted - rounds_in(self._begun.get(cell)))
        # A run that is resumed with fewer rounds still owes all its repeats.
        return left or int(self._repeats_left(cell) > 0)

    def _repeats_left(self, cell: Cell) -> int:
        timed = self._begun.get(cell, {}).get("forward_s")
        return cell.repeats - len(timed) if timed else 0

    def status(self, cell: Cell) -> str | None:
        return self._results.rows.get(cell, {}).get("status")

    def job(self, cell: Cell) -> Job:
        """The cell's next round."""
        method, paths = methods.find(cell.method), dict(self.request.paths)
        if method.source and method.path:
            paths[method.source] = method.path
        number = rounds_in(self._begun.get(cell))
        repeats = share(cell.repeats, self.request.rounds, number)
        if self.rounds_left(cell) == 1 and self._repeats_left(cell) > 0:
            repeats = self._repeats_left(cell)
        return Job(cell, self.request.folder.absolute(), paths, number, repeats)

    def groups(self) -> list[list[Cell]]:
        """The cells that must share a machine, for each problem with work left."""
        groups = _grouped(self.cells, lambda c: (model_of(c.problem), c.setting is not None))
        return [group for group in groups if self.pending.intersection(group)]

    def next_round(self, group: list[Cell]) -> list[Job]:
        """The jobs that take turns next. Empty once the group is finished."""
        self._settle(group)
        due = [cell for cell in group if self.rounds_left(cell)]
        if not due:
            return []
        # With training's baseline first, each run is compared in its own process, on a cluster too.
        due.sort(key=lambda c: bool(c.setting) and c.solver not in methods.find(c.method).baselines)
        rivals = _grouped(due, lambda c: (_race(c), c.size, c.hours) if has_rounds(c) else c)[0]
        jobs = [self.job(cell) for cell in rivals]
        number, turn = min(job.round for job in jobs), uuid.uuid4().hex[:12]
        jobs = [job for job in jobs if job.round == number]
        self._turns |= {job.cell: turn for job in jobs}
        return jobs

    def measured_in(self, group: list[Cell]) -> set[str]:
        """The keys of the environments in which a group's figures were measured."""
        rows = [self._results.rows[cell] for cell in self._rivals(group)]
        rows += [self._begun[cell] for cell in group if cell in self._begun]
        return {row.get("environment", "") for row in rows}

    def claim(self, group: list[Cell], key: str) -> list[Cell]:
        """What to run of a group in an environment: what is left, and what was run elsewhere."""
        unlike = [c for c in self._rivals(group) if self._results.rows[c].get("environment") != key]
        if outside := set(unlike) - set(group):
            raise InputError(
                f"{len(outside)} other cells of {group[0].problem} in {self.request.folder} were "
                "measured in another environment, and would be compared with these. Ask for them "
                "too, so that they are measured again, or choose another --out."
            )
        self.pending.update(unlike)
        for cell in self.pending.intersection(group):
            self._begun.pop(cell, None)
            row = self._rounds_so_far(cell)
            if row and row.get("environment") == key and not _changed_packages(cell, row):
                self._begun[cell] = row
        return [cell for cell in group if cell in self.pending]

    def admit(self, environment: Environment, *, software_only: bool = False) -> None:
        """Refuse an environment unlike the one that measured the folder's latest figures."""
        rows = {cell: self._results.rows[cell] for cell in self._measured()} | self._begun
        if self.request.accept_environment or not rows:
            return
        keys = [row.get("environment") for row in rows.values()]
        changes = []
        if environments.key(environment) not in keys:
            old = self._results.environments.get(keys[-1] or "", {})
            names = environments.SOFTWARE if software_only else environments.FACTS
            changes = environments.differences(old, environment, names)
        for cell in self.cells:
            changes += _changed_packages(cell, rows.get(cell, {}))
        if changes:
            raise InputError(
                f"{self.request.folder} was measured in another environment: "
                f"{'; '.join(dict.fromkeys(changes))}. "
                "Choose another --out, or add --accept-environment to keep the finished problems "
                "and measure the others here from their start."
            )

    def begin(self, say: Callable[[str], None]) -> None:
        if done := len(self.cells) - len(self.pending):
            say(f"Resuming: {done} of {len(self.cells)} cells are already done.")
        store.write_plan(self.request.folder, self._results)

    def record(self, cell: Cell, outcome: Outcome, environment: Environment) -> None:
        """Keep a round's outcome. A failure ends the cell, and is its row."""
        if outcome.status == BAD_INPUT and cell.problem in self.request.test_set:
            name = str(self.request.paths[cell.inputs["problem"]])
            outcome = Outcome("skipped", str(outcome.reason).replace(name, cell.problem))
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
        # A folder's environment is stored once, and the user may have committed since.
        row["user_commit"] = self._user_commit
        if (model := model_of(cell.problem)) != cell.problem:
            row["spelling_of"] = model
        if self._limits:
            row["timeout_s"] = self._limits.seconds
        # A figure that is not finite becomes null, as JSON has no word for it.
        row = json.loads(json.dumps(row), parse_constant=lambda _: None)
        if outcome.output and outcome.status not in ("ok", "skipped"):
            _write(folder / "logs" / f"{cell.key}.log", outcome.output)
        if outcome.status not in MEASURED:
            self._finish(cell, row)
        else:
            turn = self._turns.get(cell) or uuid.uuid4().hex[:12]
            self._begun[cell] = joined(self._begun.get(cell), row, turn)
        self._settle([other for other in self._begun if other.problem == cell.problem])
        if cell in self._begun:
            _write(self._rounds_file(cell), json.dumps(self._begun[cell]))

    def _settle(self, cells: list[Cell]) -> None:
        """Write the rows whose rounds are over, once those of their baselines are too."""
        over = [cell for cell in cells if cell in self._begun and not self.rounds_left(cell)]
        if not over:
            return
        problems = {cell.problem for cell in over}
        baselines = [c for c in self.pending if c.problem in problems and cosines.baseline_name(c)]
        awaited = {_question(cell) for cell in baselines if self.rounds_left(cell)}
        for cell in sorted(over, key=lambda cell: cell not in baselines):
            if _question(cell) not in awaited:
                self._finish(cell, self._begun[cell])

    def _finish(self, cell: Cell, row: Row) -> None:
        folder, is_baseline = self.request.folder, cosines.baseline_name(cell)
        if is_baseline and row["status"] != "ok":
            cosines.gradient_file(folder, cell).unlink(missing_ok=True)
        elif is_baseline or (cell.setting and cell.solver in methods.find(cell.method).baselines):
            # The rows of earlier commands gain their cosines with this baseline.
            for other, old in list(self._results.rows.items()):
                if other.problem != cell.problem or other in self.pending:
                    continue
                is_like = _question(other) == _question(cell)
                if is_like and (new := cosines.related(old, folder, other)) != old:
                    self._append(other, new)
        self._append(cell, cosines.related(row, folder, cell))
        self.pending.discard(cell)
        self._begun.pop(cell, None)
        self._rounds_file(cell).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._rounds_file(cell).parent.rmdir()
        self.finished(cell, row)

    def _append(self, cell: Cell, row: Row) -> None:
        store.append(self.request.folder, row)
        self._results.rows[cell] = row

    def _rounds_file(self, cell: Cell) -> Path:
        return self.request.folder / "rounds" / f"{cell.key}.json"

    def _rounds_so_far(self, cell: Cell) -> Row | None:
        # Rounds whose file is damaged are measured again.
        with contextlib.suppress(OSError, ValueError, TypeError):
            row = json.loads(self._rounds_file(cell).read_bytes())
            return row if Cell.of(row) == cell else None
        finished = self._results.rows.get(cell, {})
        return finished if finished.get("turns") else None

    def _is_due(self, cell: Cell) -> bool:
        request, row = self.request, self._results.rows.get(cell)
        if row is None or row["status"] not in MEASURED:
            return row is None or request.retry_failed
        return request.add_rounds and has_rounds(cell) and rounds_in(row) < request.rounds

    def _measured(self) -> list[Cell]:
        return [cell for cell, row in self._results.rows.items() if row["status"] in MEASURED]

    def _rivals(self, group: list[Cell]) -> list[Cell]:
        races = set(map(_race, group))
        return [cell for cell in self._measured() if _race(cell) in races]


def _race(cell: Cell) -> Hashable:
    """Cells that differ in this enter no ratio together, so they may come from two machines."""
    return model_of(cell.problem), cell.setting, cell.loss, cell.batch, cell.cores


def _question(cell: Cell) -> Hashable:
    """Equal for the cells that should find the same gradient."""
    return reference_key(cell), cell.loss, cell.setting


def _grouped(cells: Iterable[Cell], key: Callable[[Cell], Hashable]) -> list[list[Cell]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return list(groups.values())


def _changed_packages(cell: Cell, row: Row) -> list[str]:
    """A method that is not built in has its packages in its rows, and not in the environment."""
    if not row.get("packages"):
        return []
    return environments.differences(row, methods.find(cell.method).look(cell), ["packages"])


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(exist_ok=True)
    store.write_atomically(path, text.encode())
