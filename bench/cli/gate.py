"""`gate`: measure a change against a commit or another environment, in turns."""

import contextlib
import os
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.options import public_command, with_spec
from bench.plan import RunSpec
from bench.plan.options import Many, Options, names, one_of, option
from generators import InputError

_ACCEPTABLE = ("time", "memory", "iterations", "accuracy", "unchecked", "new", "broken")


class GateOptions(Options):
    against: Annotated[str | None, option("GIT_REF", "Compare the working tree with this.")] = None
    against_python: Annotated[
        str | None, option("PYTHON", "Compare this environment with that one.")
    ] = None
    min_effect: Annotated[float, option("SHARE", "The least slow-down that counts.", gt=0)] = 0.05
    max_time: Annotated[
        float | None, option("SECONDS", "When to give up. By default, a minute a cell.", gt=0)
    ] = None
    accept: Annotated[
        Many[Annotated[str, one_of(_ACCEPTABLE)]], names(_ACCEPTABLE, "What is intended")
    ] = ()
    markdown: Annotated[Path | None, option("FILE", "Also write the table as Markdown.")] = None
    out: Annotated[Path | None, option("DIR", "Keep the results, in DIR/base and DIR/new.")] = None


@with_spec(GateOptions, RunSpec, without=["rounds"])
def gate(spec: RunSpec, given: GateOptions) -> None:
    """Has a change made anything worse? Exit 0: no; 1: a regression; 2: cannot decide.

    Both sides are measured now, in turns, and each runs its own code. --repeats are those of each
    round, and by default suit the cell.
    """
    from bench.regression.gate import check_out_folder, run_gate, save, summarise
    from bench.regression.versions import against_commit, against_environment

    if (given.against is None) == (given.against_python is None):
        raise InputError("Give one of --against GIT_REF and --against-python PYTHON.")
    if given.out:
        check_out_folder(given.out)
    if given.markdown and not given.markdown.parent.is_dir():
        raise InputError(
            f"--markdown {given.markdown}: there is no folder {given.markdown.parent}."
        )
    # So that the copy of the commit is removed when a CI job is cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="diffapqp-gate-")))
        if given.against is not None:
            versions = against_commit(given.against, scratch)
        else:
            versions = against_environment(given.against_python or "", scratch)
        for version in versions:
            stack.callback(version.runner.close)
        if given.against_python and not versions[0].environment:
            raise InputError(
                f"--against-python {given.against_python}: it cannot import all that the harness "
                "needs. Install diffapqp-bench in that environment."
            )
        tests = run_gate(spec, versions, given.min_effect, given.accept, given.max_time)

    comparison = summarise(tests, versions, given.min_effect)
    print(comparison.text())
    if given.markdown:
        given.markdown.write_text(comparison.markdown(), encoding="utf-8")
    if step_summary := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(step_summary, "a", encoding="utf-8") as file:
            print(comparison.markdown(), file=file)
    if given.out:
        save(tests, versions, given.out, public_command())
    raise typer.Exit(comparison.exit_code)
