import io
import os

import joblib  # noqa: F401  (loaded before `open` is replaced)
import psutil
import pytest

from bench import machine

MIB = 2**20
VERSION_2 = "0::/jobs/one", "", "memory.max", "memory.current", "inactive_file", "max"
VERSION_1 = (
    *("3:cpu:/\n4:memory:/jobs/one", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    *("total_inactive_file", 2**63),
)


@pytest.mark.parametrize("layout", [VERSION_2, VERSION_1])
def test_a_containers_memory_limit_counts_wherever_it_is_set(tmp_path, monkeypatch, layout):
    membership, controller, limit, use, cache, unlimited = layout
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    assert machine.total_memory() == psutil.virtual_memory().total
    (tmp_path / "cgroup").write_text(membership)
    for group, most in (("jobs", 100 * MIB), ("jobs/one", unlimited)):
        (folder := tmp_path / controller / group).mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / use).write_text(f"{70 * MIB}\n")
        (folder / "memory.stat").write_text(f"anon 5\n{cache} {10 * MIB}\n")
    assert (machine.total_memory(), machine.free_memory()) == (100 * MIB, 40 * MIB)


def test_a_containers_cpu_quota_limits_the_cores(monkeypatch):
    quota = "/sys/fs/cgroup/cpu.max"
    exists, real_open = os.path.exists, open
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda path, *more: (
            io.StringIO("300000 100000") if path == quota else real_open(path, *more)
        ),
    )
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (len(machine.cpus()), machine.cores()) == (64, 3)
