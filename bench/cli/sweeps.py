"""`run`, `reproduce`, `train` and `evaluate`: plan the cells, measure them, and report."""

import shlex
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.options import public_command, with_spec
from bench.display import plain
from bench.plan import EvaluateSpec, Plan, ReproduceSpec, RunSpec, TrainSpec, plan
from bench.plan.options import Options, option
from generators import InputError
from reports import store
from reports.result import STATUSES


class SweepOptions(Options):
    out: Annotated[Path | None, option("DIR", "The results folder. Use it again to resume.")] = None
    strict: Annotated[bool, option("", "Exit 1 if a cell is not ok, nor skipped.")] = False
    scheduler: Annotated[
        str | None, option("ADDRESS", "Run on this Dask cluster, which you trust.")
    ] = None
    dry_run: Annotated[bool, option("", "Only list the cells, and estimate their time.")] = False
    retry_failed: Annotated[bool, option("", "Run again each cell that left no figures.")] = False
    accept_environment: Annotated[
        bool, option("", "Resume though the machine or software has changed.")
    ] = False

    def plan(self, spec: RunSpec | ReproduceSpec | EvaluateSpec) -> Plan:
        return plan(spec, here=not (self.scheduler or self.dry_run))

    def folder(self, planned: Plan) -> Path:
        return self.out or Path("results", planned.profile or next(iter(planned.experiments)))


@with_spec(RunSpec, SweepOptions)
def run(spec: RunSpec, given: SweepOptions) -> None:
    """Measure every combination of the problems, methods and settings given.

    By default: diffapqp with solver auto, mode wu, the direct backward pass and the linear loss.
    A folder of problems is ranked as a test set, by default from cold (mode cs).
    """
    _sweep(given.plan(spec), given)


@with_spec(ReproduceSpec, SweepOptions)
def reproduce(spec: ReproduceSpec, given: SweepOptions) -> None:
    """Run the paper's experiments, and draw their tables and figures.

    --problem, --method, --solver, --mode, --backward, --regularization and --training narrow the
    experiments, so that a long run can be made in pieces into one folder. A method of your own
    joins every experiment.
    """
    _sweep(given.plan(spec), given)


@with_spec(TrainSpec, SweepOptions)
def train(spec: TrainSpec, given: SweepOptions) -> None:
    """Fine-tune a forecaster through the dispatch problems, and compare it with baselines.

    By default: diffapqp with solver auto in mode wu, on a whole year at the paper's settings.
    """
    _sweep(given.plan(spec), given)


@with_spec(EvaluateSpec, SweepOptions)
def evaluate(spec: EvaluateSpec, given: SweepOptions) -> None:
    """Price forecasts through the dispatch and redispatch, on the test days. Nothing is trained.

    The forecasts are a perfect one, persistence, and any that --forecast or --data gives.
    """
    _sweep(given.plan(spec), given)


def _sweep(planned: Plan, given: SweepOptions) -> None:
    from bench.running import Runner
    from bench.sweep.dry_run import dry_run
    from bench.sweep.joining import as_begun
    from bench.sweep.loop import sweep
    from bench.sweep.schedule import Schedule
    from bench.sweep.writer import ResultsWriter, locked
    from reports.render.folder import check_writable

    folder = given.folder(planned)
    planned = as_begun(planned, public_command(), folder)

    def schedule() -> Schedule:
        writer, runner = ResultsWriter(folder, planned, public_command()), Runner(planned.limits)
        return Schedule(planned, writer, runner, given.retry_failed, given.accept_environment)

    if given.dry_run:
        dry_run(schedule())
        return
    command = shlex.join(["diffapqp-bench", *sys.argv[1:]])
    resume = f"Every finished round is kept in {folder}. To resume, run again: {command}"
    for number in (signal.SIGTERM, signal.SIGHUP):
        # One that is ignored stays so: the sweep was started under nohup.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    check_writable(folder / "report")
    try:
        with locked(folder):
            sweep(schedule(), given.scheduler)
        statuses = _report(folder, planned)
    except KeyboardInterrupt:
        print(plain(f"Interrupted. {resume}"), file=sys.stderr)
        raise typer.Exit(130) from None
    except OSError as error:
        if not store.exists(folder):
            raise
        raise InputError(f"The sweep stopped: {error.strerror or error}. {resume}") from error
    if given.strict and statuses.keys() - {"ok", "skipped"}:
        raise typer.Exit(1)


def _report(folder: Path, planned: Plan) -> Counter[str]:
    """Print the summary and draw the report. Returns the count of each status."""
    from reports.page import write_report
    from reports.terminal import summary

    results = store.read(folder)
    counts = Counter[str](results.by_cell[cell].status for cell in planned.cells)
    print(summary(results))
    print(f"Cells: {', '.join(f'{counts[s]} {s}' for s in STATUSES if counts[s])}.", flush=True)
    print(f"Report: {write_report(folder)}")
    return counts
