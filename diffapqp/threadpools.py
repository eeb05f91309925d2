"""The thread pools of the BLAS and OpenMP libraries in this process."""

from __future__ import annotations

import functools
import sys

from threadpoolctl import ThreadpoolController


def loaded() -> ThreadpoolController:
    """Finding them takes longer than a small solve, so it is done again only after an import."""
    return _found(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _found(_modules: int) -> ThreadpoolController:
    return ThreadpoolController()
