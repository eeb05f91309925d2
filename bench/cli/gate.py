"""`gate`: measure a change against a commit or another environment, in turns."""

import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from bench import methods
from bench.cli import planning
from bench.cli.options import DispatchOptions, SweepOptions, amount, flattened, one_of
from bench.cli.run import CellOptions, cells_of
from generators import InputError
from reports.cell import Cell

_ACCEPTABLE = ("time", "memory", "iterations", "accuracy", "new")


@flattened
def gate(
    *,
    against: Annotated[
        str | None, Option(metavar="GIT_REF", help="Compare the working tree with this commit.")
    ] = None,
    against_python: Annotated[
        str | None, Option(metavar="PYTHON", help="Compare this environment with that one.")
    ] = None,
    min_effect: Annotated[float, amount("SHARE", "The least slow-down that counts.")] = 0.05,
    max_time: Annotated[
        float | None, amount("SECONDS", "When to give up. By default, a minute for each cell.")
    ] = None,
    accept: Annotated[list[str] | None, one_of(_ACCEPTABLE, "What is intended")] = None,
    markdown: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the table as Markdown.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the rows, in DIR/base and DIR/new.")
    ] = None,
    given: CellOptions,
    dispatch: DispatchOptions,
    cores: Annotated[
        int | None, Option(min=1, metavar="N", help="Cores for each cell. All, by default.")
    ] = None,
    timeout: Annotated[float | None, amount("SECONDS", "The time limit of each process.")] = None,
    max_memory: Annotated[float | None, amount("GIB", "The memory cap of each process.")] = None,
) -> None:
    """Has a change made anything worse? Exit 0: no; 1: a regression; 2: cannot decide.

    Both sides are measured now, in turns, and each runs its own code. --repeats are those of each
    round, and by default suit the cell.
    """
    from bench.regression import versions as sides
    from bench.regression.sequential import SECONDS_A_CELL, Contest, decide
    from bench.regression.summary import Summary, check_folder
    from bench.regression.verdict import Terms
    from bench.sweep import Limits

    if (against is None) == (against_python is None):
        raise InputError("Give one of --against GIT_REF and --against-python PYTHON.")
    if not hasattr(os, "fork"):
        raise InputError("Cells run on Linux and macOS only. On Windows, use WSL.")
    if out:
        check_folder(out)
    if markdown and not markdown.parent.is_dir():
        raise InputError(f"--markdown {markdown}: there is no folder {markdown.parent}.")
    # So that the copy of the commit is removed when a CI job is cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    terms, limits = Terms(min_effect, accept or ()), Limits(timeout or 3600, max_memory)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="diffapqp-gate-")))
        if against is not None:
            base, new = sides.against_commit(against, limits, scratch)
        else:
            base, new = sides.against_python(against_python or "", limits, scratch)
        for side in (base, new):
            stack.callback(side.runner.close)
        cells, paths = _plan(given, dispatch, SweepOptions(cores=cores), base.place)
        both = sides.started([base, new])
        if against_python and both[0].environment is None:
            raise InputError(
                f"--against-python {against_python}: it cannot import all that the harness needs. "
                "Install diffapqp-bench in that environment."
            )
        contests = [Contest(cell, both, paths, given.repeats) for cell in cells]
        decide(contests, terms, max_time or SECONDS_A_CELL * len(cells))

    summary = Summary(contests, both, terms)
    print(summary.text())
    if markdown:
        markdown.write_text(summary.markdown(), encoding="utf-8")
    if step_summary := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(step_summary, "a", encoding="utf-8") as file:
            print(summary.markdown(), file=file)
    if out:
        summary.save(out, planning.public_command(sys.argv[1:]))
    raise typer.Exit(summary.exit_code)


def _plan(
    given: CellOptions,
    dispatch: DispatchOptions,
    sweep: SweepOptions,
    in_base: Callable[[Path], Path],
) -> tuple[list[Cell], planning.Paths]:
    """The cells, and the working tree's file behind each of their labels."""
    named, method_files = [], {}
    for name in given.method or ():
        method = _loaded(name, in_base)
        script, _, attribute = name.rpartition(":")
        named.append(f"{method.path}:{attribute}" if method.path else name)
        if method.path and method.source:
            method_files[method.source] = Path(script).absolute()
    cells, _, paths = cells_of(replace(given, method=named), dispatch, sweep)
    return cells, paths | method_files


def _loaded(name: str, in_base: Callable[[Path], Path]) -> methods.Method:
    """A method that the change broke is a regression, so its cells are planned as they were."""
    script, _, attribute = name.rpartition(":")
    path = list(sys.path)
    try:
        return methods.load(name)
    except InputError:
        # Or the old file would import its new neighbours.
        sys.path[:] = path
        if Path(script).is_file():
            with contextlib.suppress(InputError):
                return methods.load(f"{in_base(Path(script))}:{attribute}")
        raise
