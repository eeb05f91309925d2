"""The `diffapqp-bench` command, with a file for each of its commands.

Every file here is imported at each start, so a command imports what is slow inside its function.
"""

import sys

import typer

from bench.cli import compare, gate, inspect, listing, options, report, reproduce, run, train
from bench.cli.sweeping import complain
from generators import InputError
from reports import store

__all__ = ["main"]

app = typer.Typer(
    help="Measure the DiffAPQP layer against CvxpyLayers, and draw the results.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(reproduce.reproduce)
app.command()(run.run)
app.command()(train.train)
app.command()(report.report)
app.command()(compare.compare)
app.command()(gate.gate)
app.command()(inspect.inspect)
app.command("list")(listing.list_all)


def main() -> int:
    """Exit 2 for a mistake or a full disk, and 130 when interrupted. A failed cell is a row."""
    try:
        code = app(
            options.spread(sys.argv[1:]) or ["--help"], "diffapqp-bench", standalone_mode=False
        )
    except typer.TyperException as error:
        message = error.format_message()
    except (InputError, store.ResultsError) as error:
        message = str(error)
    except MemoryError as error:
        message = f"There is not enough memory for this. {error}"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    else:
        return code or 0
    complain(f"Error: {message}")
    return 2
