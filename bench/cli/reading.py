"""The commands that measure nothing: `report`, `inspect` and `list`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import generators
from bench import methods
from bench.cli.options import with_spec
from bench.display import plain
from bench.plan.experiments import EXPERIMENTS, PROFILES
from bench.plan.spec import DispatchOptions, Size
from bench.plan.variants import cvxpy_solvers
from generators import PROFILE_KINDS, PROFILE_SUFFIXES, DispatchFiles, InputError, suffix
from reports import store
from reports.cell import Cell


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A results folder.")],
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Draw it here, and not in DIR/report.")
    ] = None,
) -> None:
    """Draw a folder's tables and figures, finished or not. Nothing is solved."""
    from reports.page import write_report

    results = store.read(folder)
    planned = {cell for cells in results.experiments.values() for cell in cells}
    if missing := planned - results.by_cell.keys():
        print(f"{len(missing)} of {len(planned)} cells have not run yet; the report lists them.")
    print(f"Report: {write_report(folder, out)}")


class InspectOptions(DispatchOptions):
    size: Size = None


_AS = f"Read a profile as this option would: {', '.join(PROFILE_KINDS)}."


@with_spec(InspectOptions)
def inspect(
    target: Annotated[str, Argument(metavar="PROBLEM_OR_FILE", help="A problem, grid or profile.")],
    given: InspectOptions,
    kind: Annotated[str | None, Option("--as", metavar="KIND", help=_AS)] = None,
) -> None:
    """Print, as JSON, what is read from a problem, a grid file or a profile file.

    For a profile: the columns that are used, those left out and why, and the clock.
    """
    if kind not in (None, *PROFILE_KINDS):
        raise InputError(f"--as {kind!r} is not one of {', '.join(PROFILE_KINDS)}.")
    if kind or suffix(target) in PROFILE_SUFFIXES:
        (file,) = given.profile_files({kind or "load": Path(target)}).values()
        facts = generators.describe(file, kind=kind)
    else:
        paths: dict[str, Any] = given.files | given.profile_files(given.files)
        files = DispatchFiles(**paths, data=None if given.data == "synthetic" else given.data)
        facts = generators.describe(target, size=given.size, hours=given.hours, files=files)
    print(json.dumps(facts, indent=2))


def list_all() -> None:
    """List the problems, methods, solvers and experiments, and why one is unavailable."""
    from diffapqp import unavailable_reason

    files = ", ".join(f"FILE{each}" for each in generators.PROBLEM_SUFFIXES)
    files += ", a FOLDER of them, model.py:function"
    print("Problems", *generators.BUILT_IN_PROBLEMS, files, sep="\n  ")
    print("Methods")
    found = []
    for name in methods.names():
        try:
            found.append(methods.find(name))
            reason = found[-1].missing()
        except InputError as error:
            reason = str(error)
        print(plain(f"  {name:<12} {f'unavailable: {reason}' if reason else found[-1].label}"))
    print("  mine.py:Class")
    print("Solvers")
    own = [solver for method in found for solver in method.solvers]
    for solver in dict.fromkeys([*own, *cvxpy_solvers()]):
        reasons = {}
        for method in found:
            if solver in method.solvers:
                reasons[method.name] = method.skip_reason(Cell("", method.name, solver))
            elif method.takes_cvxpy_solvers and solver in cvxpy_solvers():
                reasons[method.name] = unavailable_reason(solver) and "not installed"
        users = ", ".join(name for name, reason in reasons.items() if not reason)
        state = f"for {users}" if users else f"unavailable: {next(iter(reasons.values()))}"
        print(plain(f"  {solver:<12} {state}"))
    print("Experiments", *EXPERIMENTS, sep="\n  ")
    print("Profiles", *PROFILES, sep="\n  ")
