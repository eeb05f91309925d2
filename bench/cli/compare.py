"""`compare`: look for regressions between two folders."""

from pathlib import Path
from typing import Annotated

import typer

import reports
from bench.cli.options import with_spec
from bench.plan.options import Options, option


class CompareOptions(Options):
    markdown: Annotated[Path | None, option("FILE", "Also write the table as Markdown.")] = None
    min_effect: Annotated[float, option("SHARE", "The least slow-down that counts.", ge=0)] = 0.1
    drift: Annotated[
        float | None, option("SHARE", "How far the machine's speed may differ between runs.", ge=0)
    ] = None
    accept_model: Annotated[bool, option("", "Compare though an input file has changed.")] = False
    accept_packages: Annotated[bool, option("", "Compare though a version has changed.")] = False
    accept_unchecked: Annotated[bool, option("", "Pass a gradient that is not checked.")] = False


@with_spec(CompareOptions)
def compare(
    base: Annotated[Path, typer.Argument(metavar="BASE_DIR", help="The earlier results.")],
    new: Annotated[Path, typer.Argument(metavar="NEW_DIR", help="The later results.")],
    given: CompareOptions,
) -> None:
    """Compare two folders. Exit 0: no regression; 1: a regression; 2: cannot compare."""
    accept = [k for k in ("model", "packages", "unchecked") if getattr(given, f"accept_{k}")]
    limits = given.model_dump(include={"min_effect", "drift"}, exclude_none=True)
    comparison = reports.compare(base, new, accept=accept, **limits)
    print(comparison.text())
    if given.markdown:
        given.markdown.write_text(comparison.markdown(), encoding="utf-8")
    raise typer.Exit(comparison.exit_code)
