"""`compare`: look for regressions between two folders."""

from pathlib import Path
from typing import Annotated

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
) -> None:
    """Compare two folders. Exit 0: no regression; 1: a regression; 2: cannot compare."""
    comparison = reports.compare(base, new, min_effect=min_effect)
    print(comparison.text())
    if markdown:
        markdown.write_text(comparison.markdown(), encoding="utf-8")
    raise typer.Exit(comparison.exit_code)
