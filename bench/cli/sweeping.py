"""What the commands that run cells share: the sweep, its summary and its report."""

import os
import shlex
import signal
import sys
from collections.abc import Collection
from pathlib import Path

import typer

import reports
from bench.cli import planning
from bench.cli.options import SweepOptions
from bench.experiments import Profile
from generators import InputError
from reports import store
from reports.cell import Cell


def run_sweep(
    experiments: dict[str, list[Cell]],
    sizes: Profile,
    paths: planning.Paths,
    given: SweepOptions,
    profile: str | None = None,
    test_set: Collection[str] = (),
) -> None:
    from bench.sweep import Limits, Request, display, dry_run, sweep

    folder = given.out or Path("results", profile or next(iter(experiments)))
    request = Request(
        {name: list(dict.fromkeys(cells)) for name, cells in experiments.items()},
        folder,
        planning.public_command(sys.argv[1:]),
        profile,
        paths,
        given.retry_failed,
        given.accept_environment,
        rounds=given.rounds or min(sizes.rounds, sizes.repeats),
        add_rounds=given.rounds is not None,
        test_set=test_set,
    )
    limits = Limits(sizes.timeout_s, given.max_memory)
    if given.dry_run:
        dry_run(request, limits)
        return
    if not hasattr(os, "fork"):
        raise InputError("Cells run on Linux and macOS only. On Windows, use WSL.")
    command = shlex.join(["diffapqp-bench", *sys.argv[1:]])
    resume = f"Every finished round is kept in {folder}. To resume, run again: {command}"
    for number in (signal.SIGTERM, signal.SIGHUP):
        # One that is ignored stays so: the sweep was started under nohup.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        counts = sweep(request, limits, given.scheduler)
        print(display.table(reports.summary(store.read(folder))))
        tally = ", ".join(
            f"{counts[status]} {status}" for status in store.STATUSES if counts[status]
        )
        print(f"Cells: {tally}.", flush=True)
        print(f"Report: {reports.write_report(folder)}")
    except KeyboardInterrupt:
        complain(f"Interrupted. {resume}")
        raise typer.Exit(130) from None
    except OSError as error:
        if not store.exists(folder):
            raise
        raise InputError(f"The sweep stopped: {error.strerror or error}. {resume}") from error
    if given.strict and counts.keys() - {"ok", "skipped"}:
        raise typer.Exit(1)


def complain(message: str) -> None:
    print(plain(message), file=sys.stderr)


def plain(text: object) -> str:
    """With control characters, which could steer the terminal, turned into spaces."""
    return "".join(c if c.isprintable() else " " for c in str(text))
