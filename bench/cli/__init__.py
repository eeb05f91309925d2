"""The `diffapqp-bench` command. It only parses: `bench.plan` decides what is measured.

Every file here is imported at each start, so a command imports what is slow inside its function.
"""

import sys

import typer

from bench.cli import compare, gate, reading, sweeps
from bench.cli.options import Command
from bench.display import plain
from generators import InputError
from reports.result import ResultsError

app = typer.Typer(
    help="Measure the DiffAPQP layer against CvxpyLayers, and draw the results.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=Command)(sweeps.reproduce)
app.command(cls=Command)(sweeps.run)
app.command(cls=Command)(sweeps.train)
app.command(cls=Command)(sweeps.evaluate)
app.command(cls=Command)(reading.report)
app.command(cls=Command)(compare.compare)
app.command(cls=Command)(gate.gate)
app.command(cls=Command)(reading.inspect)
app.command("list")(reading.list_all)


def main() -> int:
    """Exit 2 for a mistake or a full disk, and 130 when interrupted. A failed cell is a row."""
    try:
        return app(sys.argv[1:] or ["--help"], "diffapqp-bench", standalone_mode=False) or 0
    except typer.TyperException as error:
        message = error.format_message()
    except (InputError, ResultsError) as error:
        message = str(error)
    except MemoryError as error:
        message = f"There is not enough memory for this. {error}"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    print(plain(f"Error: {message}"), file=sys.stderr)
    return 2
