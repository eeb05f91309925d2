"""`compare`: look for regressions between two folders."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import reports
from bench.cli import options


def compare(
    base: Annotated[Path, Argument(metavar="BASE_DIR", help="The earlier results.")],
    new: Annotated[Path, Argument(metavar="NEW_DIR", help="The later results.")],
    markdown: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the comparison as Markdown.")
    ] = None,
    min_effect: options.MinEffect = 0.1,
    accept_model: Annotated[
        bool, Option("--accept-model", help="Compare though a model or method file has changed.")
    ] = False,
    accept_packages: Annotated[
        bool, Option("--accept-packages", help="Compare though a package's version has changed.")
    ] = False,
    accept_unchecked: Annotated[
        bool, Option("--accept-unchecked", help="Pass a gradient that could not be checked.")
    ] = False,
    drift: options.Drift = None,
) -> None:
    """Compare two folders. Exit 0: no regression; 1: a regression; 2: cannot compare."""
    flags = {"model": accept_model, "packages": accept_packages, "unchecked": accept_unchecked}
    accept = [name for name, is_set in flags.items() if is_set]
    given: dict[str, Any] = {} if drift is None else {"drift": drift}
    comparison = reports.compare(base, new, min_effect, accept=accept, **given)
    print(comparison.text())
    if markdown:
        markdown.write_text(comparison.markdown(), encoding="utf-8")
    raise typer.Exit(comparison.exit_code)
