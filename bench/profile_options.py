"""The options that settle how profiles are read, and their place in a cell's `inputs`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from generators.instance import DispatchFiles, InputError
from generators.profile_file import PROFILE_KINDS, ProfileFile

_SUFFIX = "_options"
Values = list[str] | None


def _option(metavar: str, help: str) -> Any:
    return Option(metavar=f"[KIND=]{metavar}", help=help)


@dataclass(frozen=True, kw_only=True)
class ProfileOptions:
    """A value holds for every profile or, written as in `load=VALUE`, for that one."""

    columns: Annotated[
        Values, _option("NAME", "The columns to use. load=NAME is for the load's file alone.")
    ] = None
    time_column: Annotated[Values, _option("NAME", "The column that holds the times.")] = None
    time_zone: Annotated[Values, _option("ZONE", "Such as Europe/Berlin, UTC or UTC+10.")] = None
    time_marks: Annotated[Values, _option("start|end", "Which end of its interval.")] = None
    date_order: Annotated[Values, _option("day|month", "Which is first in 01/02/2020.")] = None
    decimal: Annotated[Values, _option("point|comma", "The decimal mark.")] = None

    def profile_files(self, paths: Mapping[str, Path | None]) -> dict[str, ProfileFile]:
        """Each profile among `paths`, which go by kind, with the choices made for it."""
        given = {kind: path for kind in PROFILE_KINDS if (path := paths.get(kind))}
        choices: dict[str, dict[str, Any]] = {kind: {} for kind in given}
        for field in fields(ProfileOptions):
            flag = "--" + field.name.replace("_", "-")
            values = _by_kind(getattr(self, field.name) or [])
            if unused := [kind for kind in values if not given or kind not in ("", *given)]:
                needed = f"--{unused[0]}" if unused[0] else "--load, --solar, --wind or --weather"
                raise InputError(f"{flag} needs a profile to apply to: give {needed}.")
            for kind in given:
                if not (own := values.get(kind) or values.get("")):
                    continue
                if field.name != "columns" and len(own) > 1:
                    raise InputError(f"{flag} has {len(own)} values for the {kind}: give one.")
                choices[kind][field.name] = own if field.name == "columns" else own[0]
        return {kind: ProfileFile(path, **choices[kind]) for kind, path in given.items()}

    def choice_inputs(self, paths: Mapping[str, Path | None]) -> dict[str, str]:
        """Entries for a cell's `inputs`: other columns or another clock make another cell."""
        files = self.profile_files(paths)
        return {kind + _SUFFIX: file.choices for kind, file in files.items() if file.choices}


def dispatch_files(inputs: Mapping[str, str], paths: Mapping[str, Path]) -> DispatchFiles:
    """The files that a cell's `inputs` label. A label with no path is a built-in grid's name."""
    files: dict[str, Any] = {}
    for role in inputs.keys() & {"case", *PROFILE_KINDS}:
        path = paths.get(inputs[role], Path(inputs[role]))
        choices = inputs.get(role + _SUFFIX)
        files[role] = ProfileFile.of(path, choices) if choices else path
    return DispatchFiles(**files)


def _by_kind(values: list[str]) -> dict[str, list[str]]:
    """The values for each kind of profile, and under "" those for all."""
    found: dict[str, list[str]] = {}
    for value in values:
        kind, equals, rest = value.partition("=")
        if equals and kind in PROFILE_KINDS:
            found.setdefault(kind, []).append(rest)
        else:
            found.setdefault("", []).append(value)
    return found
