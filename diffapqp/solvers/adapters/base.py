"""What every solver's adapter shares."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.apqp import APQP, Vectors

Restart = tuple[np.ndarray, ...]  # what a solver needs to start from an earlier answer


@dataclass(frozen=True)
class SolverOutput:
    """What a solver says of one sample. Only "optimal" and "inaccurate" come with a point."""

    status: str
    iterations: int = 0
    point: tuple[np.ndarray, np.ndarray] | None = None  # x and y
    restart: Restart | None = None


class SolverAdapter:
    """A workspace for one APQP and one set of options, set up at its first solve."""

    reusable = True  # whether a later solve builds on the first one's set-up
    row_vectors = 1  # in a restart, after x

    def __init__(self, apqp: APQP, name: str, options: dict[str, Any]) -> None:
        self.apqp, self.name, self.options = apqp, name, options

    @staticmethod
    def interruptible() -> AbstractContextManager[None]:
        """Wraps a whole batch, for a solver that would otherwise swallow Ctrl-C."""
        return nullcontext()

    def solve(self, data: Vectors, start: Restart | None) -> SolverOutput:
        raise NotImplementedError

    def answer(self, status: str, iterations: int, x: Any, y: Any, *more: Any) -> SolverOutput:
        """From the solver's own arrays, which its next solve may overwrite. y is (nu, lam)."""
        if status not in ("optimal", "inaccurate"):
            return SolverOutput(status, iterations)
        rows = self.apqp.p + self.apqp.G.shape[0]
        restart = (np.array(x, float), *(np.array(part, float)[:rows] for part in (y, *more)))
        return SolverOutput(status, iterations, (restart[0], restart[1]), restart)

    def configure(self, settings: Any, defaults: dict[str, Any]) -> Any:
        """Set the options as attributes of the solver's settings object."""
        try:
            for name, value in (defaults | self.options).items():
                setattr(settings, name, value)
        except (AttributeError, OverflowError, TypeError, ValueError) as error:
            raise self.bad_option(error) from error
        return settings

    def bad_option(self, cause: object) -> ValueError:
        return ValueError(f"{self.name} refused solver_args {self.options}: {cause}")
