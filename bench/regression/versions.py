"""The two sides of the gate: whose code each runs, and how a cell is placed on one."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from bench.environment import Environment
from bench.regression import checkout
from bench.sources import source_label
from bench.sweep.job import Job, Limits, Outcome
from bench.sweep.runner import Runner
from generators import InputError
from reports.cell import Cell

__all__ = ["ABSENT", "Side", "against_commit", "against_python", "runner_in", "started"]

# The status of a cell on a side that lacks one of its files.
ABSENT = "absent"
# Neither side leaves compiled files in the user's tree, and both lay out their sets alike.
_ENVIRON = {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONHASHSEED": os.getenv("PYTHONHASHSEED", "0")}


@dataclass(frozen=True)
class Side:
    name: str
    runner: Runner
    # For the side's own references.
    folder: Path
    # The repository, and where this side has its files. They are equal for the working tree.
    top: Path = Path("/")
    tree: Path = Path("/")
    # What the side's server cannot find out, as a copy of a commit is no repository.
    facts: Environment = field(default_factory=dict)
    # Known once the side has started, and None if it could not.
    environment: Environment | None = None

    def place(self, path: Path) -> Path:
        """This side's version of a file. One from outside the repository is the same for both."""
        path = path.absolute().parent.resolve() / path.name
        return self.tree / path.relative_to(self.top) if path.is_relative_to(self.top) else path

    def job(self, cell: Cell, paths: Mapping[str, Path]) -> Job | Outcome:
        """The cell with this side's files and its method's own defaults, or why there is none."""
        if self.environment is None:
            return Outcome(
                "failed", "the layer or a package that the harness needs fails to import"
            )
        inputs, own = dict(cell.inputs), {}
        for role, label in cell.inputs.items():
            if label in paths:
                path = self.place(paths[label])
                if not path.is_file():
                    return Outcome(ABSENT, f"it has no {self.shorten(str(path))}")
                inputs[role] = source_label(path)
                own[inputs[role]] = path
        job = Job(replace(cell, inputs=inputs), self.folder, own)
        if (checked := self.runner.check(job)).status != "ok":
            return checked
        return replace(job, cell=replace(job.cell, solver_args=checked.figures["solver_args"]))

    def shorten(self, text: str) -> str:
        """With paths as the repository knows them."""
        return text.replace(f"{self.tree}/", "")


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


def against_commit(ref: str, limits: Limits, scratch: Path) -> tuple[Side, Side]:
    """A copy of the commit, and the working tree."""
    top = checkout.top_folder()
    commit = checkout.commit_of(top, ref)
    copy, _ = checkout.copy_commit(top, commit, scratch.resolve() / "tree")

    def side(name: str, tree: Path, folder: str) -> Side:
        return Side(name, runner_in(top, tree, limits), scratch / folder, top, tree)

    name = commit[:7] if commit.startswith(ref) else f"{ref} ({commit[:7]})"
    facts = {"user_commit": commit[:12]}
    if (copy / "diffapqp").is_dir():
        facts |= {"commit": commit[:12], "code": f"layer of {commit[:12]}"}
    return replace(side(name, copy, "base"), facts=facts), side("the working tree", top, "new")


def against_python(python: str, limits: Limits, scratch: Path) -> tuple[Side, Side]:
    """Another environment and this one, on the same files."""
    if (found := shutil.which(python)) is None:
        raise InputError(
            f"--against-python {python}: there is no such program. Give an environment's "
            "interpreter, such as old-venv/bin/python."
        )

    def side(name: str, python: str, folder: str) -> Side:
        # Not resolved: an environment's interpreter is a link, and is known by where the link is.
        runner = Runner(limits, python=os.path.abspath(python), environ=_ENVIRON)
        return Side(name, runner, scratch / folder)

    return side("the other environment", found, "base"), side(
        "this environment", sys.executable, "new"
    )


def started(sides: Sequence[Side]) -> list[Side]:
    """Both at once, as each imports for some seconds and nothing is being timed yet."""

    def start(side: Side) -> Side:
        outcome = side.runner.describe()
        found = outcome.figures | side.facts
        return replace(side, environment=found) if outcome.status == "ok" else side

    with ThreadPoolExecutor() as pool:
        return list(pool.map(start, sides))
