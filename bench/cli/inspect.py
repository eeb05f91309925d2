"""`inspect`: show what is read from a problem or a data file."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import generators
from bench.cli import options
from bench.cli.options import DispatchOptions, flattened
from generators import DispatchFiles, InputError
from generators.catalogue import PROFILE_SUFFIXES
from generators.input_file import suffix
from generators.profile_file import PROFILE_KINDS

_AS = f"Read a profile as this option would: {', '.join(PROFILE_KINDS)}."


@flattened
def inspect(
    *,
    target: Annotated[str, Argument(metavar="PROBLEM_OR_FILE", help="A problem, grid or profile.")],
    kind: Annotated[str | None, Option("--as", metavar="KIND", help=_AS)] = None,
    size: options.Size = None,
    dispatch: DispatchOptions,
) -> None:
    """Print, as JSON, what is read from a problem, a grid file or a profile file.

    For a profile: the columns that are used, those left out and why, and the clock.
    """
    if kind not in (None, *PROFILE_KINDS):
        raise InputError(f"--as {kind!r} is not one of {', '.join(PROFILE_KINDS)}.")
    if kind or suffix(target) in PROFILE_SUFFIXES:
        from generators.power import describe_profile

        (file,) = dispatch.profile_files({kind or "load": Path(target)}).values()
        facts = describe_profile(file, kind)
    else:
        paths = {role: getattr(dispatch, role) for role in ("case", *PROFILE_KINDS)}
        paths.update(dispatch.profile_files(paths))
        files = DispatchFiles(**paths)
        facts = generators.describe(target, size=size, hours=dispatch.hours, files=files)
    print(json.dumps(facts, indent=2))
