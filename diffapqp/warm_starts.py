"""Each sample's last answer, within a limit on memory."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

WARM_START_BYTES = 512 * 2**20
_OVERHEAD = 256  # Python's own, for each object


class WarmStarts:
    """Holds at most WARM_START_BYTES, and forgets the sample solved longest ago first."""

    def __init__(self) -> None:
        self._starts: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0

    def get(self, keys: Sequence[Hashable]) -> np.ndarray:
        """None where there is none."""
        find, missing = self._starts.get, (None, 0)
        return np.fromiter((find(key, missing)[0] for key in keys), object, len(keys))

    def put(self, keys: Sequence[Hashable], restarts: np.ndarray) -> None:
        starts, size = self._starts, 0
        for key, restart in zip(keys, restarts.tolist(), strict=True):
            if restart is not None:
                size = size or _size(restart)  # they are alike within a batch
                self._bytes += size - starts.pop(key, (None, 0))[1]
                starts[key] = (restart, size)
        while self._bytes > WARM_START_BYTES:
            self._bytes -= starts.popitem(last=False)[1][1]


def _size(restart: Any) -> int:
    own = sum(map(_size, restart)) if isinstance(restart, tuple) else memoryview(restart).nbytes
    return own + _OVERHEAD
