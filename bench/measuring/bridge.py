# mypy: ignore-errors
"""The calls that came before `Task`, until their callers have moved."""

from dataclasses import dataclass

import generators
from bench.measuring import task


def build_instance(cell, files=generators.DispatchFiles(), source=None):  # noqa: B008
    sizes = {name: getattr(cell, name) for name in ("batch", "seed", "size", "hours")}
    return generators.build(source or cell.problem, **sizes, files=files)


@dataclass(frozen=True)
class _Given(task.Timing):
    files: object = None
    source: object = None

    def instance(self, paths):
        return build_instance(self.cell, self.files or generators.DispatchFiles(), self.source)


def prepare(cell, folder, files=None, source=None):
    _Given(cell, files, source).prepare(folder, {})


def measure(cell, folder, files=None, source=None, rounds=lambda: None):
    if files is None or isinstance(files, dict):
        return task.measure(cell, folder, files)
    given = _Given(cell, files, source)
    row = given.result(**given.run(folder, {}, wait=rounds)).to_row()
    return {key: value for key, value in row.items() if key != "format"}
