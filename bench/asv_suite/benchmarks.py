"""One asv benchmark for each figure. The harness does the measuring, once for each cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from reports.cell import Cell

from . import selection

Method = TypeVar("Method", bound=Callable[..., Any])

# asv imports this module once, and then forks a process for each benchmark.
selection.load_once()


def _unit(name: str) -> Callable[[Method], Method]:
    def label(method: Method) -> Method:
        method.unit = name  # type: ignore[attr-defined]
        return method

    return label


def _samples(values: list[float]) -> dict[str, Any]:
    """The form in which asv takes repeats, so that it tests a change for significance."""
    return {"samples": values, "number": 1}


class Sweep:
    problems: ClassVar[dict[str, Cell]] = selection.PROBLEMS
    params: ClassVar = [list(problems), selection.VARIANTS]
    param_names: ClassVar = ["problem", "variant"]
    # Raise this when the selection or a figure changes meaning. Other edits keep the history.
    version = "1"
    timeout = 600

    def setup_cache(self) -> str:
        """asv runs this in a folder that lasts for one commit's benchmarks."""
        return str(Path.cwd())

    def setup(self, folder: str, problem: str, variant: str) -> None:
        cell = selection.tracked_cell(self.problems[problem], variant)
        row = selection.row_of(cell, Path(folder))
        if selection.known_failure(row):
            raise NotImplementedError(row["reason"])  # asv's word for a skip
        self.row = selection.accepted(row)

    def _figure(self, name: str) -> float:
        # CvxpyLayers tells no iterations, for one. asv shows NaN as n/a.
        value = selection.figures(self.row)[name]
        return math.nan if value is None else value

    @_unit("seconds")
    def track_forward(self, *_: str) -> dict[str, Any]:
        return _samples(self.row["forward_s"])

    @_unit("seconds")
    def track_backward(self, *_: str) -> dict[str, Any]:
        return _samples(self.row["backward_s"])

    @_unit("seconds")
    def track_cpu_work(self, *_: str) -> dict[str, Any]:
        return _samples(self.row["cpu_s"])

    @_unit("times CvxpyLayers'")
    def track_baseline_ratio(self, folder: str, *_: str) -> dict[str, Any]:
        return _samples(selection.baseline_ratios(self.row, Path(folder)))

    @_unit("iterations")
    def track_iterations(self, *_: str) -> float:
        return self._figure("iterations")

    @_unit("relative error")
    def track_gradient_error(self, *_: str) -> float:
        return self._figure("gradient_error")

    @_unit("1 - cosine")
    def track_cosine_distance(self, *_: str) -> float:
        return self._figure("cosine_distance")

    @_unit("bytes")
    def track_memory(self, *_: str) -> float:
        return self._figure("memory_bytes")


class Large(Sweep):
    problems = selection.LARGE_PROBLEMS
    params: ClassVar = [list(problems), selection.LARGE_VARIANTS]
