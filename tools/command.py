"""What the tools' command lines share."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator

import typer

from generators import InputError

# It ends by itself if the tool is killed, since it then gets another parent.
_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**5))"


def run_command(command: Callable[..., None]) -> None:
    """Run a Typer command. A mistake in its input is one plain line and exit code 2."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(command)
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


@contextlib.contextmanager
def busy_core(wanted: bool) -> Iterator[None]:
    """If wanted, keep one core busy during the block."""
    with contextlib.ExitStack() as stack:
        if wanted:
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", _SPIN]))
            stack.callback(process.kill)
        yield
