"""The tracked cells. pytest-benchmark's own figure is the forward plus the backward pass."""

from __future__ import annotations

from typing import Any

import pytest

from bench.asv_suite import selection
from diffapqp_bench import MeasurementError, benchmark_cell

CELLS = {
    f"{prefix}{name}-{label}": selection.OPTIONS | problem | variant
    for prefix, problems, variants in (
        ("", selection.PROBLEMS, selection.VARIANTS),
        ("large-", selection.LARGE_PROBLEMS, selection.LARGE_VARIANTS),
    )
    for name, problem in problems.items()
    for label, variant in variants.items()
}


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_cell(benchmark: Any, cell: dict[str, Any]) -> None:
    benchmark.group = f"{cell['problem']} {cell.get('size') or cell.get('case', 'case118')}"
    try:
        benchmark_cell(benchmark, **cell)
    except MeasurementError as error:
        if selection.known_failure(cell | {"status": error.status}):
            pytest.xfail(str(error))
        raise
