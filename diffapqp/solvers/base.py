"""What every solver's adapter shares."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from ..apqp import APQP, Restart, Solution, Vectors

if TYPE_CHECKING:
    from ..auto.reduction import Reduction


class Backend:
    """A workspace for one APQP and one set of options, set up at its first solve."""

    reusable = True  # whether a later solve builds on the first one's set-up

    def __init__(
        self, apqp: APQP, name: str, options: dict[str, Any], reduction: Reduction | None = None
    ) -> None:
        self.apqp, self.name, self.options, self.reduction = apqp, name, options, reduction

    @staticmethod
    def interruptible() -> AbstractContextManager[None]:
        """Wraps a whole batch, for a solver that would otherwise swallow Ctrl-C."""
        return nullcontext()

    def solve(self, data: Vectors, start: Restart | None) -> Solution:
        raise NotImplementedError

    def answer(self, status: str, iterations: int, x: Any, y: Any, *more: Any) -> Solution:
        """From the solver's own arrays, which its next solve may overwrite. y is (nu, lam)."""
        if status not in ("optimal", "inaccurate"):
            return self.apqp.failure(status, iterations)
        restart = tuple(np.array(part, dtype=float) for part in (x, y, *more))
        p, m = self.apqp.A.shape[0], self.apqp.G.shape[0]
        x, y = restart[:2]
        return Solution(status, x, y[:p], y[p : p + m], iterations, restart)

    def configure(self, settings: Any, defaults: dict[str, Any]) -> Any:
        """Set the options as attributes of the solver's settings object."""
        try:
            for name, value in (defaults | self.options).items():
                setattr(settings, name, value)
        except (AttributeError, TypeError) as error:
            raise self.bad_option(error) from error
        return settings

    def bad_option(self, cause: object) -> ValueError:
        return ValueError(f"{self.name} refused solver_args {self.options}: {cause}")
