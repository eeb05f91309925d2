"""What solving a batch leaves behind, as arrays with a row for each sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .apqp import APQP


class Answers(NamedTuple):
    """The numbers of a sample that has no answer are NaN."""

    status: np.ndarray
    iterations: np.ndarray
    residual: np.ndarray
    warm_started: np.ndarray
    reused_workspace: np.ndarray
    route: np.ndarray
    value: np.ndarray
    x: np.ndarray
    y: np.ndarray
    held: np.ndarray  # true for the rows that are taken to be active
    restart: np.ndarray  # what the solver needs to start from this answer, or None

    @classmethod
    def blank(cls, apqp: APQP, count: int, route: str) -> Answers:
        rows = apqp.p + apqp.G.shape[0]
        texts = np.empty((3, count), object)
        texts[0], texts[1] = "failed", route
        return cls(
            status=texts[0],
            iterations=np.zeros(count, int),
            residual=np.full(count, np.nan),
            warm_started=np.zeros(count, bool),
            reused_workspace=np.zeros(count, bool),
            route=texts[1],
            value=np.full(count, np.nan),
            x=np.full((count, apqp.n), np.nan),
            y=np.full((count, rows), np.nan),
            held=np.zeros((count, rows), bool),
            restart=texts[2],
        )

    def put(self, where: int | slice | np.ndarray, **fields: object) -> None:
        for name, value in fields.items():
            getattr(self, name)[where] = value
