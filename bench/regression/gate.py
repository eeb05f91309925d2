"""The gate from start to finish: plan, measure both versions, and sum up."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from bench import environment, methods
from bench.plan import Plan, RunSpec, plan
from bench.regression.sequential import SequentialTest, decide
from bench.regression.versions import Version
from generators import InputError
from reports import store
from reports.comparison.judge import ALPHA
from reports.comparison.summary import Comparison, cell_names
from reports.result import Result
from reports.statistics.records import load

SECONDS_A_CELL = 60
_FOLDERS = ("base", "new")


def run_gate(
    spec: RunSpec,
    versions: Sequence[Version],
    min_effect: float,
    accept: Collection[str] = (),
    seconds: float | None = None,
) -> list[SequentialTest]:
    """Test each of the spec's cells in the base version and the new one, for up to `seconds`."""
    planned = _plan(spec, versions[0])
    for version in versions:
        version.runner.limits = planned.limits
    # Both fork servers start at once, as each imports for some seconds and nothing is timed yet.
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda version: version.environment, versions))
    tests = [SequentialTest(c, versions, planned.paths, spec.repeats) for c in planned.cells]
    decide(tests, min_effect, accept, seconds or SECONDS_A_CELL * len(tests))
    return tests


def _plan(spec: RunSpec, base: Version) -> Plan:
    """A method that the change broke is a regression, so its cells are planned as they were."""
    named, originals = list(spec.method), {}
    for index, name in enumerate(named):
        script, _, attribute = name.rpartition(":")
        import_path = list(sys.path)
        try:
            methods.load(name)
        except InputError:
            # Restore sys.path, so that the base version imports its own sibling modules.
            sys.path[:] = import_path
            with contextlib.suppress(InputError):
                if Path(script).is_file():
                    old = methods.load(f"{base.locate(Path(script))}:{attribute}")
                    named[index] = f"{old.path}:{attribute}"
                    originals[str(old.source)] = Path(script).absolute()
    planned = plan(spec.model_copy(update={"method": named}))
    return replace(planned, paths={**planned.paths, **originals})


def summarise(
    tests: Sequence[SequentialTest], versions: Sequence[Version], min_effect: float
) -> Comparison:
    """The tests' verdicts, with what changed and what the user can do about each kind."""
    base, new = versions
    notes = list(base.notes)
    changed = environment.differences(base.environment, new.environment, ("python", "packages"))
    if base.environment and new.environment and changed:
        notes.append(f"What changed: {', '.join(changed)}.")
    notes.append(
        f"A slow-down counts from {min_effect * 100:g}%. The intervals of all cells hold together "
        f"at {1 - ALPHA:.0%}."
    )
    if not all(test.is_decided or test.verdict.outcome != "undecided" for test in tests):
        notes.append("The time was up. Raise --max-time or --min-effect, or use --cores 1.")
    kinds = dict.fromkeys(each.kind for test in tests for each in test.verdict.refused)
    if "unchecked" in kinds:
        notes.append("No wrong gradient could fail a cell that is not checked: try --loss linear.")
    if acceptable := [kind for kind in kinds if kind != "status"]:
        notes.append(f"If all this is intended, add --accept {' '.join(acceptable)}.")
    # The reports' own names tell apart cells that differ only in an option.
    cells = [test.cell for test in tests]
    looks = {c: Result.of(c, "ok", **methods.find(c.method).look(c)) for c in cells}
    names = cell_names(load(store.Results(by_cell=looks, experiments={"run": cells}))["run"])
    verdicts = [(name, test.verdict) for name, test in zip(names, tests, strict=True)]
    return Comparison(verdicts, notes, subject=f"{new.name} against {base.name}")


def check_out_folder(out: Path) -> None:
    """Raise InputError if saving in `out` would replace what the gate did not write."""
    out.mkdir(parents=True, exist_ok=True)
    for folder in (out / name for name in _FOLDERS):
        ours = store.exists(folder) and store.read(folder).command.startswith("diffapqp-bench gate")
        if not ours and folder.exists() and (folder.is_file() or any(folder.iterdir())):
            raise InputError(f"{folder} holds other results or files. Choose another --out.")


def save(
    tests: Sequence[SequentialTest], versions: Sequence[Version], out: Path, command: str
) -> None:
    """Write a results folder for each version, which `report` and `compare` open."""
    for index, (name, version) in enumerate(zip(_FOLDERS, versions, strict=True)):
        folder, key = out / name, environment.key(version.environment)
        folder.mkdir(exist_ok=True)
        known = store.read(folder).environments if store.exists(folder) else {}
        store.write_environments(folder, known | {key: version.environment})
        commit = version.environment.get("user_commit")
        results = [
            each.replace(cell=replace(each.cell, repeats=len(each.forward_s or [0])))
            for each in filter(None, (test.series[index].result for test in tests))
        ]
        cells = {"run": [each.cell for each in results]}
        store.write_plan(folder, store.Results(experiments=cells, command=command))
        for each in results:
            store.append(folder, each.replace(environment=key, user_commit=commit))
