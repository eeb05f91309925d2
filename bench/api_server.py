"""The process that measures for asv and pytest-benchmark, on behalf of `diffapqp_bench`.

Their own processes may have a project's `bench` package loaded, so they ask this one. It keeps one
fork server for all their cells.
"""

import contextlib
import os
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from bench.plan import Plan, RunSpec, plan
from bench.regression.checkout import import_folders
from bench.regression.versions import runner_in
from bench.resources import RESOLUTION_BYTES
from bench.running import Job, Limits, Runner, Series, run_rounds
from bench.running.job import receive, send
from generators import InputError
from reports.result import Result
from reports.statistics.ratios import matched
from reports.statistics.records import Record

# Below this, an error is rounding noise, whose changes would read as regressions.
_ERROR_FLOOR = 1e-10
_ROUNDS = 5
# These choose a method's variant, so a baseline does not inherit them.
_VARIANT_OPTIONS = ("method", "solver", "mode", "backward", "options")


def main() -> None:
    """The arguments are the connection, the project, and the copy of it that is to be measured."""
    client, top, tree = Connection(int(sys.argv[1])), *map(Path, sys.argv[2:])
    runner = runner_in(top, tree, Limits(0))
    runner.cancelled = client.poll
    sys.path[:0] = map(str, import_folders(top, tree))
    os.chdir(tree / Path.cwd().resolve().relative_to(top))
    with (
        tempfile.TemporaryDirectory(prefix="diffapqp-") as folder,
        contextlib.closing(runner),
        contextlib.suppress(EOFError, ConnectionError),
    ):
        while True:
            request = receive(client)
            try:
                reply = _measure(runner, Path(folder), request["options"], request["baseline"])
            except InputError as error:
                reply = {"mistake": str(error)}
            except InterruptedError:
                continue
            send(client, reply | {"id": request["id"]})


def _measure(
    runner: Runner, folder: Path, options: dict[str, Any], baseline: dict[str, Any] | None
) -> dict[str, Any]:
    plans = [plan_cell(options)]
    if baseline:
        (cell,) = plans[0].cells
        shared = {name: value for name, value in options.items() if name not in _VARIANT_OPTIONS}
        if cell.backward in (None, "value"):
            shared |= {"loss": cell.loss} if cell.backward else {"backward": "none"}
        plans.append(plan_cell(shared | baseline))
    runner.limits, rounds = plans[0].limits, plans[0].rounds
    # A cell that is its own baseline is measured once.
    paths = {each.cells[0]: each.paths for each in plans}
    series = [Series(Job(c, folder, paths[c], c.repeats), runner, rounds) for c in paths]
    for round in run_rounds(series):
        results = round.results()
        if mistake := next(filter(None, (each.bad_input for each in series)), None):
            raise InputError(mistake)
        if not all(result.measured for result in results):
            break
    result, other = results[0], results[-1]
    if result.ok and not other.ok:
        reason = f"its baseline, {other.cell.method}, is {other.status}: {other.reason}"
        result = result.replace(status="failed", reason=reason)
    return _figures(result, other if baseline else None) if result.ok else {"row": result.to_row()}


def plan_cell(options: dict[str, Any]) -> Plan:
    """The plan of the one cell that these options of `run` describe."""
    spec = RunSpec(**options)
    planned = plan(spec.model_copy(update={"rounds": spec.rounds or _ROUNDS}))
    if (count := len(planned.cells)) != 1:
        raise InputError(f"These options give {count} cells, and one is needed: {options}.")
    return planned


def _figures(result: Result, baseline: Result | None) -> dict[str, Any]:
    """The fields of a `diffapqp_bench.Measurement`."""
    record = Record.of(result)
    total, other = matched(record, Record.of(baseline or result), "total")
    error = record.gradient_error
    cosines = [record.cosine(parameter, ["exact"]) for parameter in result.cosine or ()]
    distances = [1 - cosine for cosine in cosines if cosine is not None]
    return {
        "row": result.to_row() | {"repeats": len(result.forward_s or ())},
        "total_s": list(record.rounds("total").values()),
        "forward_s": list(record.rounds("forward").values()),
        "backward_s": list(record.rounds("backward").values()),
        "cpu_s": list(record.rounds("cpu_s").values()),
        "baseline_ratio": [total[turn] / other[turn] for turn in total] if baseline else [],
        "iterations": result.iterations,
        "gradient_error": max(error, _ERROR_FLOOR) if isinstance(error, float) else None,
        "cosine_distance": max(*distances, _ERROR_FLOOR) if distances else None,
        "memory_bytes": float(max(result.peak_memory_bytes or 0, RESOLUTION_BYTES)),
    }
