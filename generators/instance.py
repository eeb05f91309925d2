"""What every generator returns, and what it is asked with."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cvxpy as cp
    import numpy as np

    from generators.profile_file import ProfileFile


class InputError(ValueError):
    """A mistake in the user's arguments or files. The message names the cause."""


@dataclass(frozen=True)
class DispatchFiles:
    """The user's grid and profiles. Whatever is left out is built in."""

    case: Path | None = None
    load: Path | ProfileFile | None = None
    solar: Path | ProfileFile | None = None
    wind: Path | ProfileFile | None = None
    weather: Path | ProfileFile | None = None

    def __post_init__(self) -> None:
        for role, path in vars(self).items():
            if isinstance(path, str):
                object.__setattr__(self, role, Path(path))


@dataclass(frozen=True)
class Instance:
    """A problem and two batches for it, from parameter name to an array with a batch axis.

    The base batch primes a method's caches, and the perturbed one is timed.
    """

    problem: cp.Problem
    base: dict[str, np.ndarray]
    perturbed: dict[str, np.ndarray]
    base_may_fail: bool = False
    notes: tuple[str, ...] = ()
    # Whether any of its grid profiles is made up.
    synthetic: bool = False
