import os
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
import torch
from threadpoolctl import threadpool_info

from bench import resources
from bench.resources import PeakMemory, limited_threads, tree_cpu_seconds

MIB = 2**20
BURN = "import time\nwhile time.process_time() < 0.3: pass\n"
HOLD = "import sys\nblock = b'x' * ({} * 2**20)\nprint(flush=True)\nsys.stdin.read()"
linux_only = pytest.mark.skipif(not psutil.LINUX, reason="needs Linux's /proc")


@contextmanager
def running(code):
    """A Python process, from when it prints a line until the block ends."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.readline()
        yield process


@linux_only
def test_a_peak_between_two_samples_counts():
    with PeakMemory() as memory:
        np.ones(100 * MIB // 8)
    assert memory.peak_bytes == pytest.approx(100 * MIB, rel=0.1)
    assert (memory.kind, memory.below_resolution) == ("pss", False)


def test_earlier_memory_does_not_count_and_a_small_figure_is_flagged():
    np.ones(100 * MIB // 8)
    with PeakMemory() as memory:
        pass
    assert memory.peak_bytes < 4 * MIB
    assert memory.below_resolution


def test_a_grandchilds_memory_counts():
    child = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {HOLD.format(100)!r}])"
    with PeakMemory() as memory, running(child):
        deadline = time.monotonic() + 20
        while memory.peak_bytes < 100 * MIB and time.monotonic() < deadline:
            time.sleep(0.05)
    assert 100 * MIB <= memory.peak_bytes < 150 * MIB


def test_another_programs_memory_does_not_count():
    watcher = (
        "import sys\nfrom bench.resources import PeakMemory\n"
        "with PeakMemory() as memory:\n    print(flush=True)\n    sys.stdin.read()\n"
        "print(memory.peak_bytes)"
    )
    with running(watcher) as cell, running(HOLD.format(2048)):
        peak, _ = cell.communicate()
    assert int(peak) < 4 * MIB


def test_without_proportional_sizes_it_falls_back_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(resources, "PROC", tmp_path)
    with PeakMemory() as memory:
        held = np.ones(100 * MIB // 8)
    assert memory.kind == "rss"
    assert memory.peak_bytes == pytest.approx(held.nbytes, rel=0.1)


def test_a_childs_cpu_time_counts_once_while_it_runs_and_after_it_ends():
    def of_others():
        return tree_cpu_seconds() - time.process_time()

    before = of_others()
    with running(BURN + HOLD.format(0)):
        during = of_others() - before
    assert 0.29 < during < 0.5
    assert 0.27 < of_others() - before < 0.5


def test_the_thread_limit_reaches_torch_and_blas_and_is_undone():
    before = torch.get_num_threads()
    for cores in (1, min(2, os.cpu_count())):
        with limited_threads(cores):
            assert torch.get_num_threads() == cores
            assert {pool["num_threads"] for pool in threadpool_info()} <= {1, cores}
    assert torch.get_num_threads() == before
