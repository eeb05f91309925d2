"""From a command line to specs. The options themselves are declared in `bench.plan.spec`."""

import functools
import inspect
import os
import shlex
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, get_origin

from typer import Option
from typer.core import TyperCommand

from bench.plan.options import Options, flag
from generators import InputError
from reports.privacy import hide_paths

_PLACEHOLDERS = {"--out": "DIR", "--scheduler": "ADDRESS"}
_FILE_OPTIONS = (
    *("--problem", "--method", "--forecaster", "--dispatch"),
    *("--case", "--load", "--solar", "--wind", "--weather"),
)


class Command(TyperCommand):
    """Reads `--mode cs ws` as `--mode cs --mode ws`, and refuses `--seed 1 --seed 2`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        several = {name for param in self.params if param.multiple for name in param.opts}
        spread: list[str] = []
        option = ""
        for word in args:
            if word.startswith("-"):
                option = word.partition("=")[0]
            elif option in several and spread[-1] != option:
                spread.append(option)
            spread.append(word)
        given = self.make_parser(ctx).parse_args(list(spread))[2]
        for param in given:
            if given.count(param) > 1 and not (param.multiple or getattr(param, "is_flag", False)):
                raise InputError(f"{param.opts[0]} is given more than once, and takes one value.")
        return super().parse_args(ctx, spread)


def with_spec(
    *specs: type[Options], without: Collection[str] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command an option for each field of `specs`, which it takes as typed parameters."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command, eval_str=True).parameters
        taken = {name: p.annotation for name, p in own.items() if p.annotation in specs}

        @functools.wraps(command)
        def wrapper(**values: Any) -> None:
            for name, spec in taken.items():
                values[name] = spec(**{key: values.pop(key, None) for key in spec.model_fields})
            command(**values)

        flat = [p.replace(kind=p.KEYWORD_ONLY) for name, p in own.items() if name not in taken]
        flat += [p for spec in specs for p in _parameters(spec) if p.name not in without]
        vars(wrapper)["__signature__"] = inspect.Signature(flat)
        wrapper.__annotations__ = {p.name: p.annotation for p in flat}
        return wrapper

    return decorate


def _parameters(spec: type[Options]) -> list[inspect.Parameter]:
    """Typer passes the values on as text. A spec's own options come before those it inherits."""
    names = dict.fromkeys(name for cls in spec.mro() for name in inspect.get_annotations(cls))
    parameters = []
    for name in filter(spec.model_fields.__contains__, names):
        field = spec.model_fields[name]
        kind = list[str] if get_origin(field.annotation) is Sequence else str
        option = Option(flag(name), metavar=field.title, help=field.description)
        annotation: Any = Annotated[bool if field.annotation is bool else kind | None, option]
        default = inspect.Parameter.empty if field.is_required() else field.default or None
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
            )
        )
    return parameters


def public_command() -> str:
    """The command as typed, for a results folder: less any local path, and a cluster's address."""
    words, option = ["diffapqp-bench"], ""
    for value in sys.argv[1:]:
        if value.startswith("--"):
            option, equals, value = value.partition("=")
            words.append(option)
            if not equals:
                continue
        if option in _FILE_OPTIONS:
            value = os.path.basename(value.rstrip("/"))
        elif option == "--forecast":
            kind, equals, path = value.partition("=")
            value = kind + equals + os.path.basename(path)
        # The cells store these two as they are.
        shown = value if option in ("--time-zone", "--columns") else hide_paths(value)
        words.append(_PLACEHOLDERS.get(option, shown))
    return shlex.join(words)
