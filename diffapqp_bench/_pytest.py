"""A cell as a pytest-benchmark test."""

from __future__ import annotations

from itertools import zip_longest
from statistics import median
from typing import Any

from diffapqp_bench._client import Measurement, MeasurementError, measure


def benchmark_cell(benchmark: Any, problem: str, **options: Any) -> Measurement:
    """`measure` a cell, and give the `benchmark` fixture each call's forward plus backward time.

    `problem` and `options` are those of `measure`, and so are the result and the errors, except
    that a cell which cannot run here skips the test. The other figures go into `extra_info`.
    """
    import pytest

    # The fixture has no public way to take times that were measured in other processes.
    benchmark._mode = "benchmark_cell(...)"
    try:
        found = measure(problem, **options)
    except MeasurementError as error:
        if error.status == "skipped":
            pytest.skip(str(error))
        raise
    if benchmark.enabled:
        stats = benchmark._make_stats(1)
        passes = found.row["forward_s"], found.row["backward_s"] or ()
        for forward, backward in zip_longest(*passes, fillvalue=0.0):
            stats.update(forward + backward)
    for name in ("forward_s", "backward_s", "cpu_s", "baseline_ratio"):
        by_round = getattr(found, name)
        benchmark.extra_info[name] = median(by_round) if by_round else None
    for name in ("iterations", "gradient_error", "cosine_distance", "memory_bytes"):
        benchmark.extra_info[name] = getattr(found, name)
    return found
