"""The command line's options, and the two things that Typer does not do for them."""

import functools
import inspect
import json
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from bench.profile_options import ProfileOptions
from bench.solvers import MODES

PASSES = ("full", "reduced", "value", "direct")

# Each takes several values: `--mode cs ws`, or `--mode cs --mode ws`.
_MULTI_VALUED = (
    "--problem",
    "--method",
    "--solver",
    "--mode",
    "--backward",
    "--loss",
    "--only",
    "--accept",
    "--options",
    *(f"--{f.name.replace('_', '-')}" for f in fields(ProfileOptions)),
)


def spread(arguments: Sequence[str]) -> list[str]:
    """Repeat a multi-valued option before each of its values, which is the form Typer reads."""
    result: list[str] = []
    option = None
    for argument in arguments:
        if argument.startswith("-"):
            name = argument.partition("=")[0]
            option = name if name in _MULTI_VALUED else None
        elif option and result[-1] != option:
            result.append(option)
        result.append(argument)
    return result


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one parameter."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in parameters.items() if is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in fields(group)})
        command(**values)

    flat = [p for name, p in parameters.items() if name not in groups]
    flat += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    vars(wrapper)["__signature__"] = signature
    wrapper.__annotations__ = {p.name: p.annotation for p in flat}
    return wrapper


def one_of(names: Collection[str], help: str) -> Any:
    """An option whose values are some of `names`, in any letter case."""

    def parse(text: str) -> str:
        if text.lower() not in names:
            raise BadParameter(f"{text!r} is not one of {', '.join(names)}.")
        return text.lower()

    return Option(parser=parse, metavar="NAME", help=f"{help}: {', '.join(names)}.")


def _counts(metavar: str, least: tuple[int, int, int], help: str) -> Any:
    def parse(text: str) -> tuple[int, ...]:
        parts = [part.strip() for part in text.split(",")]
        if len(parts) != len(least) or not all(part.isdecimal() for part in parts):
            raise BadParameter(f"{text!r} is not three whole numbers, {metavar}.")
        counts = tuple(map(int, parts))
        for name, count, bound in zip(metavar.split(","), counts, least, strict=True):
            if count < bound:
                raise BadParameter(f"{name} must be at least {bound}, not {count}.")
        return counts

    return Option(parser=parse, metavar=metavar, help=help)


def amount(metavar: str, help: str, *, zero: bool = False) -> Any:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and (value > 0 or (zero and value == 0))):
            raise BadParameter(f"{text!r} is not a number {'of 0 or more' if zero else 'above 0'}.")
        return abs(value)

    return Option(parser=parse, metavar=metavar, help=help)


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise BadParameter(f"{text!r} is not JSON: {error}.") from error
    if not isinstance(value, dict):
        raise BadParameter(f'{text!r} is not a JSON object, such as {{"eps_abs": 1e-8}}.')
    return value


def _whole(metavar: str, help: str, least: int = 1, most: int | None = None) -> Any:
    return Option(min=least, max=most, metavar=metavar, help=help)


def _file(help: str) -> Any:
    return Option(metavar="FILE", help=help)


Size = Annotated[
    Any, _counts("N,M_IN,M_EQ", (1, 0, 0), "A random problem's variables and rows of each kind.")
]
Days = Annotated[Any, _counts("TRAIN,VAL,TEST", (1, 1, 1), "Days in each part of the split.")]
Batch = Annotated[int | None, _whole("B", "Samples in a batch.", most=1_000_000)]
Repeats = Annotated[int | None, _whole("R", "Timed repeats of each cell.", most=100_000)]
Epochs = Annotated[int | None, _whole("E", "Epochs, of which the first only evaluates.")]
PretrainSteps = Annotated[int | None, _whole("K", "The step budget of pre-training.", least=0)]
Seed = Annotated[int | None, _whole("S", "Seeds the problems, data and forecaster.", least=0)]
Regularization = Annotated[float, amount("EPS", "Add EPS/2 |x|^2 to the cost.", zero=True)]
Drift = Annotated[
    float | None,
    amount("SHARE", "How far the machine's own speed may differ between the runs.", zero=True),
]
MinEffect = Annotated[float, amount("SHARE", "The least change that counts.", zero=True)]
Methods = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Methods, as `list` shows them, or mine.py:Class."),
]
Passes = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Backward passes: direct, full, reduced, value, lpgd or none."),
]
Options = Annotated[
    list[Any] | None,
    Option(
        "--options",
        parser=_json_object,
        metavar="JSON",
        help='Options for the methods, as in {"eps_abs": 1e-8}, or for one, as in {"osqp": {...}}.',
    ),
]
Modes = Annotated[list[str] | None, one_of(MODES, "Cold, warm start, update or both")]
Solvers = Annotated[list[str] | None, Option(metavar="NAME", help="Solvers; `list` shows them.")]


@dataclass(frozen=True)
class DispatchOptions(ProfileOptions):
    """Wherever ED or RD is built."""

    hours: Annotated[int | None, _whole("H", "The dispatch horizon.")] = None
    case: Annotated[Path | None, _file("A MATPOWER case, or a name such as case30.")] = None
    load: Annotated[Path | None, _file("Load profiles, as CSV.")] = None
    solar: Annotated[Path | None, _file("Solar profiles, as CSV.")] = None
    wind: Annotated[Path | None, _file("Wind profiles, as CSV.")] = None
    weather: Annotated[Path | None, _file("Weather features, as CSV.")] = None


@dataclass(frozen=True)
class SweepOptions:
    """Wherever cells run."""

    out: Annotated[
        Path | None, Option(metavar="DIR", help="The results folder. Use it again to resume.")
    ] = None
    timeout: Annotated[float | None, amount("SECONDS", "The time limit of each process.")] = None
    max_memory: Annotated[float | None, amount("GIB", "The memory cap of each process.")] = None
    cores: Annotated[int | None, _whole("N", "Cores for each cell. All, by default.")] = None
    rounds: Annotated[
        int | None, _whole("K", "Spread each cell's repeats over K processes.", most=10_000)
    ] = None
    strict: Annotated[
        bool, Option("--strict", help="Exit 1 if a cell is wrong, fails or passes a limit.")
    ] = False
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, which you trust.")
    ] = None
    dry_run: Annotated[
        bool, Option("--dry-run", help="List the cells, estimate their time, and run none.")
    ] = False
    retry_failed: Annotated[
        bool, Option("--retry-failed", help="Run again each cell that left no figures.")
    ] = False
    accept_environment: Annotated[
        bool,
        Option("--accept-environment", help="Resume though the machine or software has changed."),
    ] = False
