"""The cores and memory that this process may use, which in a container is less than the host's."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1 of Linux's control groups: the controller, the files that hold the limit and
# the use, and the part of the use that is only cached files, which the kernel can take back.
_MEMORY_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def cpus() -> list[int]:
    """The processors that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cores() -> int:
    """How many of them it may keep busy."""
    import joblib

    return int(joblib.cpu_count())


def total_memory() -> int:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _limits())])


def free_memory() -> int:
    return min([psutil.virtual_memory().available, *(limit - used for limit, used in _limits())])


def _limits() -> Iterator[tuple[int, int]]:
    """The memory limit and use of this process's control group, and of each group above it."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controller, name = line.split(":", 2)
        if controller not in _MEMORY_FILES:
            continue
        limit, use, cache = _MEMORY_FILES[controller]
        group = Path(name.lstrip("/"))
        for folder in (_CGROUPS / controller / each for each in (group, *group.parents)):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                most, used = (int((folder / file).read_text()) for file in (limit, use))
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield most, used - int(stats.get(cache, 0))
