"""Which of a plan's cells a folder still lacks, and which of them take turns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field

from bench import environment as environments
from bench import methods
from bench.cells import model_of
from bench.environment import Environment
from bench.plan import Plan
from bench.running import Job, Round, Runner, Series, run_rounds
from bench.running.merging import rounds_in
from bench.sweep.writer import ResultsWriter
from bench.tasks import task_of
from generators import InputError
from reports.cell import Cell
from reports.result import Result


@dataclass
class Schedule:
    plan: Plan
    writer: ResultsWriter
    runner: Runner
    retry_failed: bool = False
    accept_environment: bool = False
    # The cells that lack their row, each with its rounds so far.
    pending: dict[Cell, Series] = field(init=False)

    def __post_init__(self) -> None:
        self.pending = {cell: self._series(cell) for cell in self.plan.cells if self._is_due(cell)}

    def groups(self) -> list[list[Cell]]:
        """The cells that must share a machine, for each problem with work left."""
        groups = _grouped(
            self.plan.cells, lambda c: (model_of(c.problem), task_of(c).name == "timing")
        )
        return [group for group in groups if self.pending.keys() & group]

    def rounds(self, group: list[Cell]) -> Iterator[Round]:
        """The group's remaining rounds. The cells that will be compared take turns in them."""

        def takes_turns_with(cell: Cell) -> Hashable:
            task = task_of(cell)
            return (
                (task_of(cell).comparison_key, cell.size, cell.hours) if task.has_rounds else cell
            )

        # With training's baseline first, each run is compared in its own process, on a cluster too.
        due = sorted(filter(self.pending.get, group), key=lambda c: not task_of(c).is_baseline)
        for series in [[self.pending[c] for c in cs] for cs in _grouped(due, takes_turns_with)]:
            yield from run_rounds(series)

    def record(self, series: Series, environment: Environment) -> Result:
        """Store a series' latest round. A user's mistake stops the sweep, and leaves no row."""
        assert series.result is not None
        if series.bad_input and series.job.cell.problem not in self.plan.test_set:
            raise InputError(series.bad_input)
        if series.bad_input:
            series.result = series.result.replace(status="skipped")
        self.writer.save_round(series.result, series.output, environment)
        return series.result

    def pop_finished(self, cells: Iterable[Cell]) -> list[Result]:
        """The results of those of the cells that have no round left, the baselines' first."""
        over = [c for c in cells if c in self.pending and not self.pending[c].rounds_left]
        over.sort(key=lambda cell: not task_of(cell).is_baseline)
        return [result for cell in over if (result := self.pending.pop(cell).result)]

    def admit(self, environment: Environment, facts: Iterable[str] = environments.FACTS) -> None:
        """Refuse an environment whose `facts` differ from those of the folder's latest figures."""
        measured = {r.cell: r for r in (*self._finished(), *self._begun(self.pending))}
        if self.accept_environment or not measured:
            return
        keys, changes = [result.environment for result in measured.values()], []
        if environments.key(environment) not in keys:
            old = self.writer.environments.get(keys[-1] or "", {})
            changes = environments.differences(old, environment, facts)
        for cell in measured.keys() & self.plan.cells:
            changes += _changed_packages(measured[cell])
        if changes:
            raise InputError(
                f"{self.writer.folder} was measured in another environment: "
                f"{'; '.join(dict.fromkeys(changes))}. "
                "Choose another --out, or add --accept-environment to keep the finished problems "
                "and measure the others here from their start."
            )

    def measured_in(self, group: list[Cell]) -> set[str | None]:
        """The keys of the environments in which a group's figures were measured."""
        return {result.environment for result in (*self._comparable(group), *self._begun(group))}

    def assign(self, group: list[Cell], key: str) -> None:
        """Have a group run in an environment. What was measured in another is measured again."""
        unlike = {result.cell for result in self._comparable(group) if result.environment != key}
        if outside := unlike - set(group):
            raise InputError(
                f"{len(outside)} other cells of {group[0].problem} in {self.writer.folder} were "
                "measured in another environment, and would be compared with these. Ask for them "
                "too, so that they are measured again, or choose another --out."
            )
        for cell in (cell for cell in group if cell in unlike or cell in self.pending):
            series = self.pending[cell] = self._series(cell, key)
            begun = series.result
            if begun and (begun.environment != key or _changed_packages(begun)):
                series.result = None

    def _series(self, cell: Cell, environment: str | None = None) -> Series:
        folder, plan = self.writer.folder.absolute(), self.plan
        job = Job(cell, folder, plan.paths, environment=environment, baselines=plan.baselines)
        rounds = self.plan.rounds if task_of(cell).has_rounds else 1
        return Series(job, self.runner, rounds, self.writer.rounds_so_far(cell))

    def _is_due(self, cell: Cell) -> bool:
        result = self.writer.results.get(cell)
        if result is None or not result.measured:
            return result is None or self.retry_failed
        may_grow = self.plan.add_rounds and task_of(cell).has_rounds
        return may_grow and rounds_in(result) < self.plan.rounds

    def _finished(self) -> list[Result]:
        return [result for result in self.writer.results.values() if result.measured]

    def _begun(self, cells: Iterable[Cell]) -> list[Result]:
        return [each.result for each in map(self.pending.get, cells) if each and each.result]

    def _comparable(self, group: list[Cell]) -> list[Result]:
        """The finished results that would enter a ratio with one of the group's."""
        keys = {task_of(cell).comparison_key for cell in group}
        return [each for each in self._finished() if task_of(each.cell).comparison_key in keys]


def _grouped(cells: Iterable[Cell], key: Callable[[Cell], Hashable]) -> list[list[Cell]]:
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return list(groups.values())


def _changed_packages(result: Result) -> list[str]:
    """A method that is not built in has its packages in its rows, and not in the environment."""
    if not result.packages:
        return []
    now = methods.find(result.cell.method).look(result.cell)
    return environments.differences({"packages": result.packages}, now, ["packages"])
