"""The two versions that the gate compares, and how a cell is run with each one's own files."""

from __future__ import annotations

import contextlib
import os
import shutil
import symtable
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from bench import environment
from bench.regression import checkout
from bench.running import Job, Limits, Outcome, Runner, Series
from bench.sources import source_label
from generators import InputError
from reports.cell import Cell

# Neither version leaves compiled files in the user's tree, and both order their sets alike.
_ENVIRON = {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONHASHSEED": os.getenv("PYTHONHASHSEED", "0")}
# For starting a fork server. The plan's limits then take their place.
_LIMITS = Limits(600)


@dataclass(frozen=True)
class Version:
    """A source tree in a Python environment."""

    name: str
    runner: Runner
    # Where its exact references are kept.
    folder: Path
    # The repository, and this version's copy of it. They are equal for the working tree.
    top: Path = Path("/")
    tree: Path = Path("/")
    # What its fork server cannot find out, since a copy of a commit is no repository.
    facts: environment.Environment = field(default_factory=dict)
    notes: Sequence[str] = ()

    @cached_property
    def environment(self) -> environment.Environment:
        """Its machine and software, or nothing if its fork server cannot start."""
        described = self.runner.describe()
        return described | self.facts if described else {}

    def locate(self, path: Path) -> Path:
        """This version of a file. One outside the repository, or data that it lacks, is shared."""
        path = path.absolute().parent.resolve() / path.name
        own = self.tree / path.relative_to(self.top) if path.is_relative_to(self.top) else path
        return own if own.exists() or path.suffix.lower() == ".py" else path

    def lacks(self, cell: Cell, paths: Mapping[str, Path]) -> str | None:
        """The cell's model or method, if this version does not define it."""
        for role, name in (("problem", cell.problem), ("method", cell.method)):
            if ".py:" in name.lower():
                path = self.locate(paths[cell.inputs[role]])
                if not path.is_file():
                    return name
                with contextlib.suppress(SyntaxError, ValueError):
                    # Bytes are accepted too, and decoded as Python does.
                    defined = symtable.symtable(path.read_bytes(), path.name, "exec")  # type: ignore[arg-type]
                    if name.rpartition(":")[2] not in defined.get_identifiers():
                        return name
        return None

    def series(self, cell: Cell, paths: Mapping[str, Path]) -> Series:
        """The cell with this version's files and defaults. If it cannot run, that is its result."""
        series = Series(Job(cell, self.folder, {}), self.runner)
        own = {role: self.locate(paths[key]) for role, key in cell.inputs.items() if key in paths}
        if not self.environment:
            outcome = Outcome("failed", "the layer or a package that it needs fails to import")
        elif missing := [path for path in own.values() if not path.is_file()]:
            outcome = Outcome("failed", f"there is no {missing[0]}")
        else:
            labels = {role: source_label(path) for role, path in own.items()}
            cell = replace(cell, inputs=cell.inputs | labels)
            job = Job(cell, self.folder, {labels[role]: path for role, path in own.items()})
            outcome = self.runner.check(job)
            args = outcome.figures.get("solver_args", cell.solver_args)
            series.job = replace(job, cell=replace(cell, solver_args=args))
        if outcome.status != "ok":
            series.add(outcome)
        return series


def runner_in(top: Path, tree: Path, limits: Limits) -> Runner:
    """A runner whose cells see `tree` wherever this process sees `top`."""
    inherited = (
        Path(each).resolve() for each in os.getenv("PYTHONPATH", "").split(os.pathsep) if each
    )
    outside = [folder for folder in inherited if not folder.is_relative_to(top)]
    path = os.pathsep.join(map(str, [*checkout.import_folders(top, tree), *outside]))
    # A model may open its data by a relative path.
    cwd = tree / Path.cwd().resolve().relative_to(top)
    cwd.mkdir(parents=True, exist_ok=True)
    return Runner(limits, environ=_ENVIRON | {"PYTHONPATH": path}, cwd=cwd)


def against_commit(ref: str, scratch: Path) -> tuple[Version, Version]:
    """A copy of the commit, made under `scratch`, and the working tree."""
    top = checkout.top_folder()
    commit = checkout.commit_of(top, ref)
    copy, notes = checkout.copy_commit(top, commit, scratch.resolve() / "tree")
    name = commit[:7] if commit.startswith(ref) else f"{ref} ({commit[:7]})"
    facts = {"user_commit": commit[:12]}
    if (copy / "diffapqp").is_dir():
        facts["commit"] = commit[:12]
    return (
        Version(name, runner_in(top, copy, _LIMITS), scratch / "base", top, copy, facts, notes),
        Version("the working tree", runner_in(top, top, _LIMITS), scratch / "new", top, top),
    )


def against_environment(python: str, scratch: Path) -> tuple[Version, Version]:
    """Another environment and this one, on the same files."""
    if (found := shutil.which(python)) is None:
        raise InputError(
            f"--against-python {python}: there is no such program. Give an environment's "
            "interpreter, such as old-venv/bin/python."
        )
    # Not resolved: an environment's interpreter is a link, and is known by where the link is.
    other = Runner(_LIMITS, python=os.path.abspath(found), environ=_ENVIRON)
    return (
        Version("the other environment", other, scratch / "base"),
        Version("this environment", Runner(_LIMITS, environ=_ENVIRON), scratch / "new"),
    )
