"""`gate`: measure a change against a commit or another environment, in turns."""

import contextlib
import os
import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from bench.cli.options import amount, one_of, public_command, with_spec
from bench.plan import RunSpec
from generators import InputError

_ACCEPTABLE = ("time", "memory", "iterations", "accuracy", "unchecked", "new", "broken")


@with_spec(RunSpec, without=["rounds"])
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
    spec: RunSpec,
) -> None:
    """Has a change made anything worse? Exit 0: no; 1: a regression; 2: cannot decide.

    Both sides are measured now, in turns, and each runs its own code. --repeats are those of each
    round, and by default suit the cell.
    """
    from bench.regression.gate import check_out_folder, run_gate, save, summarise
    from bench.regression.versions import against_commit, against_environment

    if (against is None) == (against_python is None):
        raise InputError("Give one of --against GIT_REF and --against-python PYTHON.")
    if out:
        check_out_folder(out)
    if markdown and not markdown.parent.is_dir():
        raise InputError(f"--markdown {markdown}: there is no folder {markdown.parent}.")
    # So that the copy of the commit is removed when a CI job is cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="diffapqp-gate-")))
        if against is not None:
            versions = against_commit(against, scratch)
        else:
            versions = against_environment(against_python or "", scratch)
        for version in versions:
            stack.callback(version.runner.close)
        if against_python and not versions[0].environment:
            raise InputError(
                f"--against-python {against_python}: it cannot import all that the harness needs. "
                "Install diffapqp-bench in that environment."
            )
        tests = run_gate(spec, versions, min_effect, accept or (), max_time)

    comparison = summarise(tests, versions, min_effect)
    print(comparison.text())
    if markdown:
        markdown.write_text(comparison.markdown(), encoding="utf-8")
    if step_summary := os.environ.get("GITHUB_STEP_SUMMARY"):
        with open(step_summary, "a", encoding="utf-8") as file:
            print(comparison.markdown(), file=file)
    if out:
        save(tests, versions, out, public_command())
    raise typer.Exit(comparison.exit_code)
