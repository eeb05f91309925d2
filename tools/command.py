"""What the tools' command lines share."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

import typer

from generators import InputError

__all__ = ["chosen", "run_command"]

T = TypeVar("T")


def run_command(command: Callable[..., None]) -> None:
    """Run a Typer command. A mistake in its input is one plain line and exit code 2."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def chosen(names: list[str] | None, known: Mapping[str, T]) -> dict[str, T]:
    """The entries whose names begin with one of `names`, or all of them."""
    for name in names or ():
        if not any(key.startswith(name) for key in known):
            raise InputError(f"no name begins with '{name}'; there are: {', '.join(known)}")
    return {key: value for key, value in known.items() if key.startswith(tuple(names or [""]))}
