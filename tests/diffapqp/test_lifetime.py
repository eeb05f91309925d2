"""The layer as a torch module, and its workers and stores."""

import contextlib
import copy
import gc
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch
from numpy.testing import assert_allclose

from diffapqp import SolMapLayer, ValueFuncLayer
from diffapqp.auto import analysis
from diffapqp.runtime import warm_starts
from diffapqp.solvers import backward


def test_float32_in_and_out(two_units, leaves):
    params = leaves(torch.float32, d=(3, 9), u=4)
    out = ValueFuncLayer(two_units())(params)
    out.value.sum().backward()
    tensors = (out.value, out.primal["g"], out.dual_eq, out.dual_ineq, params["d"].grad)
    assert {tensor.dtype for tensor in tensors} == {torch.float32}
    assert params["d"].grad.tolist() == [2, 10]
    assert max(info.residual for info in out.info) < 1e-12


@pytest.mark.parametrize("solver", ["auto", "OSQP"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), None])
def test_interleaved_calls_on_copies(two_units, leaves, solver, clone):
    problem = two_units()
    layer = SolMapLayer(problem)
    with torch.no_grad():
        out = layer(leaves(d=(12, 12), u=4), [0, 1], solver=solver)
        assert not out.primal["g"].requires_grad
    layer = clone(layer) if clone else layer
    calls = [leaves(d=(3, 9), u=4), leaves(d=(9, 3), u=4)]
    outs = [layer(params, [0, 1], solver=solver) for params in calls]
    layer.close()
    for out in outs:
        out.primal["g"][:, 0].mul_(3).sum().backward()
    assert_allclose([params["d"].grad for params in calls], [(2, 0), (0, 2)], atol=1e-6)
    assert_allclose(outs[0].dual(problem.constraints[0]).detach(), (-2, -10), atol=1e-3)


def children():
    return set(psutil.Process().children())


def test_worker_processes_agree_recover_and_end(random_qp, leaves, monkeypatch):
    monkeypatch.setattr(analysis, "DENSE_ENTRIES", 0)
    problem, values = random_qp(n=60, m=80, p=20, batch=7)

    def run(layer):
        params = leaves(**values)
        x = layer(params, range(7)).primal["x"]
        x.sum().backward()
        return torch.cat([x.detach(), params["h"].grad], dim=1)

    before = children()
    expected = run(SolMapLayer(problem, max_n_cores=1))
    assert children() == before
    with SolMapLayer(problem, max_n_cores=2) as layer:
        assert_allclose(run(layer), expected, atol=1e-9)
        (worker,) = children() - before
        worker.kill()
        with pytest.raises(RuntimeError, match="worker process ended"):
            run(layer)
        assert_allclose(run(layer), expected, atol=1e-9)
    assert children() == before
    run(layer)
    assert len(children() - before) == 1
    del layer
    gc.collect()
    assert children() == before


def test_memory_stays_flat_over_a_long_training(two_units, leaves, monkeypatch):
    monkeypatch.setattr(warm_starts, "WARM_START_BYTES", 50_000)
    layer, params = SolMapLayer(two_units()), leaves(d=3, u=4)
    for step in range(1000):
        if step == 600:
            tracemalloc.start()
        if step == 800:
            gc.collect()
            settled = tracemalloc.get_traced_memory()[0]
        layer(params, [step], solver="OSQP", reduced_kkt=True).primal["g"].sum().backward()
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept - settled < 80_000  # Python's own caches are still filling
    assert [layer(params, [key], solver="OSQP").info[0].warm_started for key in (999, 0)] == [1, 0]


@pytest.mark.parametrize("solver", ["auto", "OSQP", "SCS"])
def test_ctrl_c_stops_a_training_loop(random_qp, solver):
    script = (
        "import pickle, sys, signal, diffapqp\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "layer, values = pickle.load(sys.stdin.buffer)\n"
        "for step in range(10**6):\n"
        f"    layer(values, solver={solver!r})\n"
        "    if step == 5: print(flush=True)\n"
    )
    problem, values = random_qp(n=60, m=80, p=20, batch=8)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            pickle.dump((SolMapLayer(problem, max_n_cores=2), values), child.stdin)
            child.stdin.flush()
            child.stdout.readline()
            # OSQP and SCS can each miss a signal that comes in a solve's last microseconds.
            for _ in range(10):
                child.send_signal(signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(2)
            assert child.poll() is not None
            assert b"KeyboardInterrupt" in child.stderr.read()
        finally:
            child.kill()


@pytest.mark.parametrize(("n", "threads"), [(8, 1), (130, 2)])
@pytest.mark.parametrize("reduced", [False, True])
def test_iterative_backward_passes_take_threads_only_on_large_problems(
    random_qp, leaves, monkeypatch, n, threads, reduced
):
    problem, values = random_qp(n=n, m=n, p=3, batch=2)
    differentiate, seen, together = backward._solve, set(), threading.Barrier(threads)

    def watched(*arguments):
        seen.add(threading.get_ident())
        together.wait(30)
        return differentiate(*arguments)

    monkeypatch.setattr(backward, "_solve", watched)
    params = leaves(**values)
    with SolMapLayer(problem, max_n_cores=2) as layer:
        layer(params, solver="clarabel", reduced_kkt=reduced).primal["x"].sum().backward()
    assert len(seen) == threads
    assert (threading.get_ident() in seen) == (threads == 1)


def test_a_fork_or_a_close_while_another_thread_solves(random_qp):
    problem, values = random_qp(n=60, m=80, p=20, batch=200)
    layer, done, results = SolMapLayer(problem, max_n_cores=2), threading.Event(), []
    expected = layer(values).primal["x"]

    def keep_solving():
        while not done.is_set():
            results.append(np.allclose(layer(values).primal["x"], expected))

    def in_child():
        torch.set_num_threads(1)  # torch's own threads do not survive a fork
        sys.exit(not np.allclose(layer(values).primal["x"], expected))

    with ThreadPoolExecutor(1) as thread:
        solving, child = (
            thread.submit(keep_solving),
            multiprocessing.get_context("fork").Process(target=in_child),
        )
        try:
            time.sleep(0.05)
            child.start()
            layer.close()
            child.join(60)
        finally:
            done.set()
            child.kill()
        solving.result()
    layer.close()
    assert child.exitcode == 0 and results and all(results)


def test_a_blas_that_is_imported_later_is_limited_too():
    script = """
from diffapqp.runtime.threadpools import one_blas_thread
from threadpoolctl import threadpool_info, threadpool_limits
import numpy
with one_blas_thread():
    before = len(threadpool_info())
import scipy.linalg
with threadpool_limits(2), one_blas_thread():
    assert [pool["num_threads"] for pool in threadpool_info()] == [1] * (before + 1)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
