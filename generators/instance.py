"""What every generator returns, and what it is asked with."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np

PROFILE_KINDS = ("load", "solar", "wind", "weather")
# The role of each kind's given forecast, among a cell's inputs and in `DispatchFiles`.
FORECAST_ROLES = {kind: f"{kind}_forecast" for kind in PROFILE_KINDS[:3]}
PROFILE_ROLES = (*PROFILE_KINDS, *FORECAST_ROLES.values())

_ALLOWED = {
    "time_marks": ("start", "end"),
    "date_order": ("day", "month"),
    "decimal": ("point", "comma"),
}


class InputError(ValueError):
    """A mistake in the user's arguments or files. The message names the cause."""


@dataclass(frozen=True)
class ProfileFile:
    """A profile's path, with choices that say how to read it. It is accepted wherever a path is.

    Each field is the command-line option of that name. One left out is inferred from the file.

    Raises:
        InputError: `time_marks`, `date_order` or `decimal` has a value that is not allowed.
    """

    path: Path
    columns: Sequence[str] = ()  # The columns to use or, in a long layout, the series.
    time_column: str | None = None
    time_zone: str | None = None  # Such as "Europe/Berlin", "UTC" or "UTC+10".
    time_marks: str | None = None  # The "start" or the "end" of each interval.
    date_order: str | None = None  # Whether "day" or "month" comes first in 01/02/2020.
    decimal: str | None = None  # The decimal mark: "point" or "comma".

    def __post_init__(self) -> None:
        # Systems are cached by their files, so the columns must be hashable.
        columns = [self.columns] if isinstance(self.columns, str) else self.columns
        object.__setattr__(self, "columns", tuple(map(str, columns)))
        object.__setattr__(self, "path", Path(self.path))
        for name, allowed in _ALLOWED.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must be {' or '.join(allowed)}, not {value!r}.")

    @property
    def choices(self) -> str:
        """The choices as JSON, for a cell's `inputs`. It is empty if none was made."""
        made = {name: value for name, value in asdict(self).items() if value and name != "path"}
        return json.dumps(made, ensure_ascii=False) if made else ""

    @classmethod
    def of(cls, path: Path, choices: str) -> ProfileFile:
        """The file at `path`, read with the `choices` that a cell stores."""
        return cls(path, **json.loads(choices or "{}"))


@dataclass(frozen=True)
class DispatchFiles:
    """The user's grid and profiles, for `load_system`. Whatever is left out is built in.

    `case` is a MATPOWER file or the name of a case, such as "case30". Each of the others is a CSV
    file or a `ProfileFile`. A path may be given as a `str`. A forecast has the series of
    the profile that it forecasts. `data` names a public data set, "tx123bt" or "rts-gmlc", which
    takes the place of `load`, `solar` and `wind`. The latter also brings a case and forecasts.
    """

    case: Path | None = None
    load: Path | ProfileFile | None = None
    solar: Path | ProfileFile | None = None
    wind: Path | ProfileFile | None = None
    weather: Path | ProfileFile | None = None
    load_forecast: Path | ProfileFile | None = None
    solar_forecast: Path | ProfileFile | None = None
    wind_forecast: Path | ProfileFile | None = None
    data: str | None = None

    def __post_init__(self) -> None:
        for role, path in vars(self).items():
            if isinstance(path, str) and role != "data":
                object.__setattr__(self, role, Path(path))
        brought = [*FORECAST_ROLES, *["case"] * (self.data == "rts-gmlc")] if self.data else []
        if twice := [role for role in brought if getattr(self, role)]:
            raise InputError(f"--data {self.data} brings its own {twice[0]}: drop --{twice[0]}.")
        for kind, role in FORECAST_ROLES.items():
            if getattr(self, role) and not (getattr(self, kind) or self.data):
                raise InputError(f"A forecast of the {kind} needs the real values: give --{kind}.")


@dataclass(frozen=True)
class Instance:
    """A problem and two batches for it, from parameter name to an array with a batch axis.

    A parameter that the batch shares has no batch axis. The base batch primes a method's caches,
    and the perturbed one is timed.
    """

    problem: cp.Problem
    base: dict[str, np.ndarray]
    perturbed: dict[str, np.ndarray]
    base_may_fail: bool = False
    notes: tuple[str, ...] = ()
    # Whether any of its grid profiles is made up.
    synthetic: bool = False
