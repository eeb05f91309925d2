"""`python -m tools.budgets`: hold the layer to fixed budgets. This is `make gate`.

A budgets file has a table for each benchmark. In it, `run` gives options of `diffapqp-bench run`,
over the file's `defaults`. `baseline`, if there is one, changes some of them to give a cell that
takes turns with each of the benchmark's own. Every other key limits a figure, with `min`, `max` or
both. These are the figures, and the room that `--propose` leaves:

    iterations       The mean a sample. 15%.
    workspaces, warm_starts, fallbacks
                     The layer's counters over the timed batch. None.
    objective_gap, gradient_error
                     The worst sample's. 30 times, rounded up to a power of ten, from 1e-8 to 5e-3.
    memory_mib, memory_ratio
                     The peak of the process tree, and that over the baseline's. 30%.
    forward_ratio, backward_ratio, total_ratio
                     The fastest repeat over the baseline's fastest whole call. Noise only adds
                     time, so the fastest is the steadiest. 45%, but 80% for the backward pass.
    test_set_ratio   As `total_ratio`, between geometric means over all cells, shifted by 10 ms.
    setup_s          Building the layer. 45%.
    overhead_s       All of a round's time that its result does not list. 45%.
    busiest_share    On two cores, the busiest worker's share of the CPU time. Halfway up to 1.
    cores_busy       CPU time over wall time on two cores, in the best repeat. Halfway down to 1.

A figure that is missing fails, as does a cell that is not ok. A time or a memory that is over its
budget gets further rounds before it fails. `cores_busy` is excused if two cores were not idle.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import re
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import numpy as np
import typer

from bench.plan import RunSpec, plan
from bench.running import Job, Limits, Runner, Series, run_rounds
from generators import InputError
from reports.comparison.judge import Kind, Limit, Regression, Verdict, figures, over_limits
from reports.comparison.summary import Comparison
from reports.statistics.records import Record
from tools.command import run_command

HERE = Path(__file__).parent
BUDGETS = HERE / "budgets.toml"
_TIMED_ROUNDS, _MOST_ROUNDS = 3, 10
_SHIFT_S = 0.01
# Two cores count as idle while two threads that only compute keep at least this many busy.
_IDLE_CORES = 1.85

Figures = dict[str, float | None]


def _room(factor: float) -> Callable[[float], dict[str, float]]:
    return lambda value: {"max": factor * value}


def _error_room(value: float) -> dict[str, float]:
    # Errors differ by orders between processors. None may come near a wrong gradient's, though.
    return {"max": min(max(10.0 ** math.ceil(math.log10(30 * value + 1e-300)), 1e-8), 5e-3)}


# Each figure's kind, and the limits proposed for a measured value. Room of 1.45 lies about halfway,
# as a ratio, between no change and a doubling.
_FIGURES: dict[str, tuple[Kind, Callable[[float], dict[str, float]]]] = {
    "iterations": ("iterations", _room(1.15)),
    **dict.fromkeys(
        ("workspaces", "warm_starts", "fallbacks"), ("iterations", lambda n: {"min": n, "max": n})
    ),
    **dict.fromkeys(("objective_gap", "gradient_error"), ("accuracy", _error_room)),
    **dict.fromkeys(("memory_mib", "memory_ratio"), ("memory", _room(1.3))),
    **dict.fromkeys(
        ("forward_ratio", "total_ratio", "test_set_ratio", "setup_s", "overhead_s"),
        ("time", _room(1.45)),
    ),
    "backward_ratio": ("time", _room(1.8)),
    "busiest_share": ("time", lambda value: {"max": min((1 + value) / 2, 0.9)}),
    "cores_busy": ("time", lambda value: {"min": max((1 + value) / 2, 1.2)}),
}


@dataclass(frozen=True)
class Benchmark:
    name: str
    run: Mapping[str, Any]
    baseline: Mapping[str, Any] | None
    limits: Mapping[str, Limit]


def read_budgets(path: Path, names: Sequence[str] = ()) -> list[Benchmark]:
    """The benchmarks whose names begin with one of `names`, or all. Raises InputError."""
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the budgets in {path}: {error}") from error
    defaults, benchmarks = tables.pop("defaults", {}), []
    for name, table in tables.items():
        if not (isinstance(table, dict) and isinstance(run := table.pop("run", None), dict)):
            raise InputError(f"{path}: '{name}' must be a table that has a table 'run'")
        baseline = table.pop("baseline", None)
        if not table or not all(key in _FIGURES and _is_limit(v) for key, v in table.items()):
            raise InputError(
                f"{path}: '{name}' must give figures a finite 'min', 'max' or both, as in "
                f"iterations = {{ max = 10 }}. The figures are {', '.join(_FIGURES)}."
            )
        limits = {figure: Limit(_FIGURES[figure][0], **ends) for figure, ends in table.items()}
        benchmarks.append(Benchmark(name, defaults | run, baseline, limits))
    for start in names:
        if not any(name.startswith(start) for name in tables):
            raise InputError(f"no name begins with '{start}'; there are: {', '.join(tables)}")
    return [each for each in benchmarks if each.name.startswith(tuple(names or [""]))]


def _is_limit(ends: object) -> bool:
    return (
        isinstance(ends, dict)
        and set() < ends.keys() <= {"min", "max"}
        and all(type(end) in (int, float) and math.isfinite(end) for end in ends.values())
    )


@contextlib.contextmanager
def checker() -> Iterator[Callable[..., Comparison]]:
    """Gives `check(benchmarks, layer="Layer")`, whose calls share a fork server and references.

    `layer` names the class in layers.py that is measured.
    """
    with TemporaryDirectory() as folder, contextlib.closing(Runner(Limits(120))) as runner:

        def check(benchmarks: Sequence[Benchmark], layer: str = "Layer") -> Comparison:
            verdicts = []
            for each in benchmarks:
                print(f"Measuring {each.name}", file=sys.stderr)
                run = {"method": f"layers.py:{layer}", **each.run}
                specs = [run, run | dict(each.baseline)] if each.baseline else [run]
                cells = zip(*(_series(spec, runner, Path(folder)) for spec in specs), strict=True)
                verdicts += _verdicts(each, list(cells))
            return Comparison(verdicts, subject="the layer against its budgets")

        yield check


def _series(options: Mapping[str, Any], runner: Runner, folder: Path) -> list[Series]:
    """Files of methods are relative to this folder, and a problem's path may hold a $VARIABLE."""
    found = {"method": str(HERE / options["method"])} if ".py:" in options["method"] else {}
    if isinstance(problem := options.get("problem"), str):
        found["problem"] = os.path.expandvars(problem)
    planned = plan(RunSpec(**{**options, **found}))
    runner.limits = planned.limits
    return [Series(Job(cell, folder, planned.paths), runner) for cell in planned.cells]


def _verdicts(benchmark: Benchmark, cells: list[tuple[Series, ...]]) -> list[tuple[str, Verdict]]:
    """A verdict for each cell, which comes with its baseline, or one for a whole test set."""
    if "test_set_ratio" not in benchmark.limits:
        named = []
        for series in cells:
            cell = series[0].job.cell
            variant = f" {cell.problem} {cell.solver} {cell.mode}" if cells[1:] else ""
            named.append((benchmark.name + variant, _measure(series, benchmark.limits)))
        return named
    each = [_measure(series, {"total_ratio": Limit("time")}) for series in cells]
    # Where the baseline stops short of its tolerance, its time counts all the same.
    results = [[one.result for one in series] for series in cells]
    if failed := [
        (f"{benchmark.name} {series[0].job.cell.problem}", verdict)
        for series, verdict, (ours, theirs) in zip(cells, each, results, strict=True)
        if not (ours and ours.ok and theirs and theirs.measured)
    ]:
        return failed
    seconds = [[Record.of(one).samples("total").min() for one in pair if one] for pair in results]
    ours_s, theirs_s = (geometric_mean(s + _SHIFT_S) - _SHIFT_S for s in np.transpose(seconds))
    values = {"test_set_ratio": ours_s / theirs_s}
    return [(benchmark.name, Verdict(list(over_limits(values, benchmark.limits)), shown=values))]


def _measure(series: Sequence[Series], limits: Mapping[str, Limit]) -> Verdict:
    """Add rounds until the noisy figures are within their limits, or have had enough tries."""
    fewest = _TIMED_ROUNDS if any(limit.kind == "time" for limit in limits.values()) else 1
    wall_s, idle = [], []
    for number, due in enumerate(run_rounds(series), start=1):
        idle.append("cores_busy" in limits and _two_cores_are_idle())
        started = time.perf_counter()
        results = due.results()
        wall_s.append(time.perf_counter() - started)
        if failed := [each for each in results if not each.ok]:
            text = f"{failed[0].label} is {failed[0].status}: {failed[0].reason}"
            return Verdict([Regression("status", text)])
        values = _figures(min(wall_s), *map(Record.of, results))
        found = list(over_limits(values, limits))
        is_noisy = any(each.kind in ("time", "memory") for each in found)
        if number >= (_MOST_ROUNDS if is_noisy else fewest):
            break
    if sum(idle) < len(idle) / 2:
        excuse = {"kind": "unchecked", "text": "cores busy not checked, as two cores were not idle"}
        found = [replace(r, **excuse) if r.figure == "cores_busy" else r for r in found]  # type: ignore[arg-type]
    shown = {name: values.get(name) for name in limits}
    return Verdict(found, ["unchecked"], "within its budgets", shown=shown)


def _figures(wall_s: float, record: Record, baseline: Record | None = None) -> Figures:
    counters = record.result.counters or {}
    work = [seconds for name, seconds in counters.items() if name.startswith("cpu ")]
    setup_s = record.value("setup_s") or 0.0
    values = figures(record) | {
        **{name: counters.get(name) for name in ("workspaces", "warm_starts", "fallbacks")},
        "setup_s": setup_s,
        "overhead_s": wall_s - setup_s - record.samples("total").sum() / record.round_count,
        "busiest_share": max(work) / sum(work) if any(work) else None,
        "cores_busy": record.worst("mean_cores"),
    }
    if baseline:
        for part in ("forward", "backward", "total"):
            if (seconds := record.samples(part)).size:
                values[f"{part}_ratio"] = seconds.min() / baseline.samples("total").min()
        if (ours := values["memory_mib"]) and (theirs := figures(baseline)["memory_mib"]):
            values["memory_ratio"] = ours / theirs
    return values


def _two_cores_are_idle(seconds: float = 0.05) -> bool:
    def compute() -> None:
        while time.perf_counter() < started + seconds:
            hashlib.sha256(block)  # releases the GIL

    block, cpu, started = bytes(2**20), time.process_time(), time.perf_counter()
    other = threading.Thread(target=compute)
    other.start()
    compute()
    other.join()
    return (time.process_time() - cpu) / (time.perf_counter() - started) >= _IDLE_CORES


def propose(text: str, comparison: Comparison) -> str:
    """The budgets file `text` with new limits, for the benchmarks of one cell that have figures."""
    verdicts, lines, verdict = dict(comparison.verdicts), [], Verdict()
    for line in text.splitlines():
        if heading := re.fullmatch(r"\[(.+)\]", line):
            verdict = verdicts.get(heading[1], Verdict())
        figure = line.partition(" = ")[0]
        excused = {each.figure for each in verdict.regressions if each.kind == "unchecked"}
        if (value := verdict.shown.get(figure)) is not None and figure not in excused:
            ends = ", ".join(f"{end} = {x:.3g}" for end, x in _FIGURES[figure][1](value).items())
            line = f"{figure} = {{ {ends} }}  # measured {value:.3g}"
        lines.append(line)
    return "\n".join(lines)


def budgets(
    names: Annotated[
        list[str] | None, typer.Argument(help="Only the benchmarks whose names begin so.")
    ] = None,
    file: Annotated[Path, typer.Option(help="The budgets.", show_default=False)] = BUDGETS,
    proposing: Annotated[
        bool, typer.Option("--propose", help="Print the file with new limits, for review.")
    ] = False,
) -> None:
    """Check the layer against its performance budgets. Exit 1 if one is missed."""
    with checker() as check:
        comparison = check(read_budgets(file, names or ()))
    print(comparison.text(), file=sys.stderr if proposing else sys.stdout)
    if proposing:
        print(propose(file.read_text(encoding="utf-8"), comparison))
    else:
        raise typer.Exit(comparison.exit_code)


if __name__ == "__main__":
    run_command(budgets)
