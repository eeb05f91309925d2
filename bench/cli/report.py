"""`report`: draw a folder's tables and figures."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import reports
from reports import store

Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]


def report(
    folder: Folder,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Draw it here, and not in DIR/report.")
    ] = None,
) -> None:
    """Draw a folder's tables and figures, finished or not. Nothing is solved."""
    results = store.read(folder)
    planned = {cell for cells in results.experiments.values() for cell in cells}
    if missing := planned - results.rows.keys():
        print(f"{len(missing)} of {len(planned)} cells have not run yet; the report lists them.")
    print(f"Report: {reports.write_report(folder, out)}")
