"""Validated options, which the command line and the Python API share.

A field's `title` is the placeholder that `--help` shows for its value.
"""

import json
from collections.abc import Collection, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from generators import InputError

T = TypeVar("T")
# Any number of values. A single one need not be in a list.
Many = Annotated[Sequence[T], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])]


class Options(BaseModel):
    """Takes values, or their text from the command line. None stands for an option's default.

    Raises:
        InputError: An option is unknown, missing or invalid.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**{name: v for name, v in values.items() if v is not None})
        except ValidationError as error:
            first = error.errors()[0]
            name, fault = flag(str(first["loc"][0])), first["msg"].removeprefix("Value error, ")
            messages = {"extra_forbidden": f"No such option: {name}", "missing": f"Give {name}."}
            invalid = f"Invalid value for {name}: {fault}."
            raise InputError(messages.get(first["type"], invalid)) from error


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(metavar: str, help: str, **bounds: Any) -> Any:
    return Field(title=metavar, description=help, **bounds)


def names(known: Collection[str], help: str) -> Any:
    """An option whose values are among `known`."""
    return option("NAME", f"{help}: {', '.join(known)}.")


def one_of(known: Collection[str]) -> AfterValidator:
    """Accepts the names in any letter case."""

    def parse(text: str) -> str:
        if text.lower() not in known:
            raise ValueError(f"{text!r} is not one of {', '.join(known)}")
        return text.lower()

    return AfterValidator(parse)


def counts(metavar: str, least: tuple[int, int, int], help: str) -> Any:
    """The type of an option of three whole numbers, given as a sequence or as "1,2,3"."""

    def parse(value: Any) -> tuple[int, ...]:
        given = value if isinstance(value, list | tuple) else str(value).split(",")
        parts = [str(part).strip() for part in given]
        if len(parts) != len(least) or not all(part.isdecimal() for part in parts):
            raise ValueError(f"{value!r} is not three whole numbers, {metavar}")
        for name, count, bound in zip(metavar.split(","), map(int, parts), least, strict=True):
            if count < bound:
                raise ValueError(f"{name} must be at least {bound}, not {count}")
        return tuple(map(int, parts))

    return Annotated[tuple[int, int, int] | None, BeforeValidator(parse), option(metavar, help)]


def _json_object(given: Any) -> dict[str, Any]:
    """As it will be after it is stored, since a cell must equal its stored self."""
    try:
        value = json.loads(given) if isinstance(given, str) else given
        value = json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{given!r} is not JSON: {error}") from error
    if not isinstance(value, dict):
        raise ValueError(f'{given!r} is not a JSON object, such as {{"eps_abs": 1e-8}}')
    return value


JsonObject = Annotated[dict[str, Any], BeforeValidator(_json_object)]
