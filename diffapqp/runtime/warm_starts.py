"""Each sample's last answer, within a limit on memory."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import repeat

import numpy as np

from .solver import Starts

WARM_START_BYTES = 512 * 2**20
_OVERHEAD = 150  # Python's own, for each id


class WarmStarts:
    """A table of at most WARM_START_BYTES. When it is full, it forgets its older half."""

    def __init__(self) -> None:
        self._places: dict[Hashable, int] = {}
        self._table = np.zeros((0, 0))
        self._calls, self._written = 0, np.zeros(0, int)  # the call that last wrote each row

    def get(self, ids: Sequence[Hashable]) -> Starts | None:
        if not self._places:
            return None
        places = self._find(ids)
        return Starts(self._table[places], places >= 0)

    def put(self, ids: Sequence[Hashable], starts: Starts) -> None:
        rows, known = starts
        if not known.all():
            ids, rows = [ids[i] for i in known.nonzero()[0].tolist()], rows[known]
        capacity = WARM_START_BYTES // (starts.rows[0].nbytes + _OVERHEAD)
        ids, rows = ids[:capacity], rows[:capacity]
        if not self._places:
            self._table = rows[:0]
        places = self._find(ids)
        if (new := np.count_nonzero(places < 0)) and len(self._places) + new > capacity:
            self._keep_newest(min(capacity // 2, capacity - len(ids)))
        if new:
            for key in ids:
                self._places.setdefault(key, len(self._places))
            self._grow(capacity)
            places = self._find(ids)
        self._calls += 1
        self._table[places], self._written[places] = rows, self._calls

    def _find(self, ids: Sequence[Hashable]) -> np.ndarray:
        return np.fromiter(map(self._places.get, ids, repeat(-1)), int, len(ids))

    def _grow(self, capacity: int) -> None:
        if (size := len(self._table)) < len(self._places):
            table = np.empty_like(
                self._table, shape=(min(2 * len(self._places), capacity), self._table.shape[1])
            )
            table[:size] = self._table
            self._table, self._written = table, np.resize(self._written, len(table))

    def _keep_newest(self, count: int) -> None:
        ids = list(self._places)
        kept = np.argsort(-self._written[: len(ids)], kind="stable")[:count]
        self._places = {ids[old]: new for new, old in enumerate(kept)}
        self._table[: len(kept)], self._written[: len(kept)] = (
            self._table[kept],
            self._written[kept],
        )
