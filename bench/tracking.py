"""The process that measures for asv and pytest-benchmark, on behalf of `diffapqp_bench`.

Their own processes may have a project's `bench` package loaded, so they ask this one. It keeps one
fork server for all their cells.
"""

import contextlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import typer

from bench import methods
from bench.cli.options import DispatchOptions, SweepOptions, flattened
from bench.cli.run import CellOptions, cells_of
from bench.regression.checkout import import_folders
from bench.regression.versions import runner_in
from bench.resources import RESOLUTION_BYTES
from bench.sweep.duel import Duel
from bench.sweep.job import Job, Limits, receive, send
from bench.sweep.runner import Runner
from generators import InputError
from reports.statistics.ratios import matched
from reports.statistics.records import Record

# Below this, an error is rounding noise, whose changes would read as regressions.
_ERROR_FLOOR = 1e-10
_ROUNDS = 5
# Of the options that `run` has for its sweep, only these mean something for one cell.
_SWEEP_OPTIONS = ("cores", "rounds", "timeout", "max_memory")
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
    job, rounds, runner.limits = planned(options, folder)
    jobs = [job]
    if baseline:
        shared = {name: value for name, value in options.items() if name not in _VARIANT_OPTIONS}
        if job.cell.backward is None:
            shared["backward"] = "none"
        jobs.append(planned(shared | baseline, folder)[0])
    # A cell that is its own baseline is measured once.
    jobs = list({each.cell: each for each in jobs}.values())
    duel = Duel([(runner, each) for each in jobs]).play(rounds)
    row, other = duel.rows[0], duel.rows[-1]
    if row["status"] != "ok":
        return {"row": row}
    if other["status"] != "ok":
        reason = f"its baseline, {other['method']}, is {other['status']}: {other['reason']}"
        return {"row": row | {"status": "failed", "reason": reason}}
    record = Record.of(row)
    total, yardstick = matched(record, Record.of(other), "total")
    error = record.gradient_error
    cosines = [record.cosine(parameter, ["exact"]) for parameter in row["cosine"] or ()]
    distances = [1 - cosine for cosine in cosines if cosine is not None]
    return {
        "row": row | {"repeats": len(row["forward_s"])},
        "total_s": list(record.rounds("total").values()),
        "forward_s": list(record.rounds("forward").values()),
        "backward_s": list(record.rounds("backward").values()),
        "cpu_s": list(record.rounds("cpu_s").values()),
        "baseline_ratio": [total[turn] / yardstick[turn] for turn in total] if baseline else [],
        "iterations": row["iterations"],
        "gradient_error": max(error, _ERROR_FLOOR) if isinstance(error, float) else None,
        "cosine_distance": max(*distances, _ERROR_FLOOR) if distances else None,
        "memory_bytes": float(max(row["peak_memory_bytes"], RESOLUTION_BYTES)),
    }


def planned(options: Mapping[str, Any], folder: Path) -> tuple[Job, int, Limits]:
    """The options go through the command line's own parser, so they mean what they do in `run`."""
    if unused := options.keys() & vars(SweepOptions()).keys() - set(_SWEEP_OPTIONS):
        raise InputError(f"The option {min(unused)} belongs to a sweep, and not to one cell.")
    parsed = []

    @flattened
    def parse(*, given: CellOptions, dispatch: DispatchOptions, sweep: SweepOptions) -> None:
        parsed.append((given, dispatch, sweep))

    app = typer.Typer(add_completion=False)
    app.command()(parse)
    try:
        app(list(_arguments(options)), standalone_mode=False)
    except typer.TyperException as error:
        raise InputError(error.format_message()) from error
    given, dispatch, sweep = parsed[0]
    cells, sizes, paths = cells_of(given, dispatch, sweep)
    if len(cells) != 1:
        raise InputError(f"These options give {len(cells)} cells, and one is needed: {options}.")
    method = methods.find(cells[0].method)
    if method.path and method.source:
        paths[method.source] = method.path
    job = Job(cells[0], folder, paths)
    return job, sweep.rounds or _ROUNDS, Limits(sizes.timeout_s, sweep.max_memory)


def _arguments(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if name == "size" and isinstance(value, list):
            value = ",".join(map(str, value))
        for each in value if isinstance(value, list) else [value]:
            if each is not None:
                text = json.dumps(each) if isinstance(each, dict) else each
                yield f"--{name.replace('_', '-')}={text}"
