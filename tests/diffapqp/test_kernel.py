"""The compiled kernel: what it finishes alone, its threads, and its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import diffapqp
from diffapqp import SolMapLayer, kernel
from diffapqp.auto import solver
from diffapqp.problem.graphs import linked


def gradient(layer, params, ids=None):
    out = layer(params, ids)
    return out, torch.autograd.grad(out.primal["x"].sin().sum(), list(params.values()))


@pytest.mark.parametrize("kind", ["curved", "linear", "lasso", "tall", "degenerate", "interior"])
def test_it_finishes_ordinary_problems_alone(leaves, monkeypatch, kind):
    rng, n = np.random.default_rng(0), 9
    x, t = cp.Variable(n, name="x"), cp.Parameter(n, name="t")
    G = rng.standard_normal((3000 if kind == "tall" else 40, n))
    cost, rows = cp.sum_squares(x - t), [G @ x <= 1]
    if kind == "linear":
        cost, rows = np.arange(n) @ x, [G @ (x - t) <= 1]
    if kind == "interior":
        rows = [G @ x <= 100]
    if kind == "lasso":
        cost += cp.norm1(x)
    if kind == "degenerate":  # more rows meet at the origin than there are variables
        rows = [x >= 0, cp.cumsum(x) >= 0]
    layer, values = SolMapLayer(cp.Problem(cp.Minimize(cost), rows)), rng.standard_normal((20, n))
    monkeypatch.setattr(solver.AutoSolver, "_share", None)
    _, (found,) = gradient(layer, leaves(t=values))
    change = 1e-6 * rng.standard_normal(values.shape)
    up, down = (layer({t: values + way * change}).primal["x"].sin().sum(1) for way in (1, -1))
    assert_allclose((found * torch.tensor(change)).sum(1), (up - down) / 2, atol=1e-11)


def test_threads_change_no_bit(random_qp, leaves):
    problem, values = random_qp(n=30, m=60, p=5, batch=101)
    one, two = (gradient(SolMapLayer(problem, cores), leaves(**values)) for cores in (1, 2))
    assert_array_equal(one[0].primal["x"].detach(), two[0].primal["x"].detach())
    assert_array_equal(torch.cat(one[1], 1), torch.cat(two[1], 1))


def test_the_workers_keep_to_a_containers_quota(two_units, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which joblib treats as it does the quota
    assert SolMapLayer(two_units())._engine.pool.cores == joblib.cpu_count() == 1


def test_info_is_built_when_it_is_read(two_units):
    out = SolMapLayer(two_units())({"d": [3, 9], "u": 4})
    assert "data" not in vars(out.info)
    assert [info.status for info in out.info[1:] + out.info] == ["optimal"] * 3


def test_an_array_that_is_not_contiguous_is_refused():
    matrix, rows = kernel.CSR.of(sp.csr_array(np.eye(2))), np.ones((2, 2))
    for strided in (np.ones((2, 4))[:, ::2], np.ones((2, 4))[:, :2], rows.T):
        with pytest.raises(TypeError, match="contiguous"):
            kernel.multiply_rows(matrix, strided, rows)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("size", [1e-310, 1e200, 1.7e308])
def test_extreme_numbers_get_a_right_answer_or_none(two_units, size):
    out = SolMapLayer(two_units(row=10.0))({"d": [size, 3], "u": [size, 4]}, on_failure="nan")
    assert_allclose(out.primal["g"][1], [2, 1])
    assert out.info[0].status != "optimal" or out.primal["g"][0].sum() == pytest.approx(size)


def test_components_are_scipys():
    rng = np.random.default_rng(0)
    for count, edges in rng.integers(1, 60, (200, 2)):
        one, other = rng.integers(0, count, (2, edges))
        graph = sp.coo_array((np.ones(edges), (one, other)), (count, count))
        assert_array_equal(
            linked(one, other, count), connected_components(graph, directed=False)[1]
        )


def test_a_copy_elsewhere_loads_the_cache_and_importing_loads_no_numba(tmp_path):
    diffapqp.compile_kernel()
    shutil.copytree(
        Path(diffapqp.__file__).parent, tmp_path / "diffapqp", ignore=lambda *_: ["__pycache__"]
    )
    script = f"""
import sys, diffapqp
assert diffapqp.__file__.startswith({str(tmp_path)!r}) and "numba" not in sys.modules
diffapqp.compile_kernel()
from diffapqp.kernel.jit import _loaded
assert _loaded and all(each.stats.cache_hits and not each.stats.cache_misses for each in _loaded)
"""
    environ = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run([sys.executable, "-P", "-c", script], env=environ, check=True)
    assert not list(tmp_path.rglob("__pycache__"))
