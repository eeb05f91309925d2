"""Keeps BLAS to one thread."""

from __future__ import annotations

import functools
import sys
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager:
    """The samples run side by side already, and BLAS's own threads would only compete with them."""
    return _blas(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _blas(_modules: int) -> ThreadpoolController:
    """Finding them takes longer than a small solve, so it is done again only after an import."""
    return ThreadpoolController().select(user_api="blas")
