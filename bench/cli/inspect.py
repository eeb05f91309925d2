"""`inspect`: show what is read from a problem or a data file."""

import json
from typing import Annotated

from typer import Argument

import generators
from bench.cli import options
from bench.cli.options import (
    DispatchOptions,
    flattened,
)
from generators import DispatchFiles


@flattened
def inspect(
    *,
    target: Annotated[str, Argument(metavar="PROBLEM_OR_FILE", help="A problem, grid or profile.")],
    size: options.Size = None,
    dispatch: DispatchOptions,
) -> None:
    """Print, as JSON, what is read from a problem, a grid file or a profile file."""
    paths = {role: getattr(dispatch, role) for role in ("case", "load", "solar", "wind", "weather")}
    files = DispatchFiles(**paths | dispatch.profile_files(paths))
    facts = generators.describe(target, size=size, hours=dispatch.hours, files=files)
    print(json.dumps(facts, indent=2))
