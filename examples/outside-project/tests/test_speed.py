import pytest

from diffapqp_bench import benchmark_cell


@pytest.mark.parametrize("method", ["diffapqp", "bench/merit_order.py:MeritOrder"])
def test_dispatch(benchmark, pytestconfig, method):
    options = {"method": method, "batch": 4, "loss": "linear", "root": pytestconfig.rootpath}
    found = benchmark_cell(benchmark, "model.py:dispatch", **options)
    assert found.gradient_error < 1e-6
