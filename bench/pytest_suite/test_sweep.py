"""The tracked cells. pytest-benchmark's own figure is the forward plus the backward pass."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import pytest

from bench.asv_suite import selection
from bench.measuring import measure
from reports.cell import Cell

CELLS = {
    f"{prefix}{name}-{variant}": selection.tracked_cell(problem, variant)
    for prefix, problems, variants in (
        ("", selection.PROBLEMS, selection.VARIANTS),
        ("large-", selection.LARGE_PROBLEMS, selection.LARGE_VARIANTS),
    )
    for name, problem in problems.items()
    for variant in variants
}


@pytest.fixture(scope="session")
def folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    selection.load_once()
    return tmp_path_factory.mktemp("cells")


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_cell(benchmark: Any, cell: Cell, folder: Path) -> None:
    def rounds(prime: Callable[[], None], timed: Callable[[], None], count: int) -> None:
        benchmark.pedantic(timed, setup=prime, rounds=count)

    benchmark.group = f"{cell.problem} {cell.size or cell.inputs.get('case', 'case118')}"
    row = measure(cell, folder, selection.files_of(cell), rounds=rounds)
    if selection.known_failure(row):
        pytest.xfail(row["reason"])
    benchmark.extra_info.update(
        selection.figures(selection.accepted(row)),
        baseline_ratio=median(selection.baseline_ratios(row, folder)),
        **{name: median(row[name]) for name in ("forward_s", "backward_s", "cpu_s")},
    )
