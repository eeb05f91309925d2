"""PyTorch's tracers, hooks and wrappers give the values of `backward`, or refuse."""

import copy
import pickle

import pytest
import torch
from numpy.testing import assert_allclose
from torch import func

from diffapqp import SolMapLayer, ValueFuncLayer

DEMAND = torch.tensor([1.5, 12.0], dtype=torch.float64)
PRICES = [-1, -16]
SLOPES = {"solution": [2 / 3, 0], "value": [1, 16]}


@pytest.fixture(params=SLOPES)
def case(request, two_units):
    """A function of each sample's demand, and its slope."""
    layer = ValueFuncLayer(two_units())

    def function(d):
        out = layer({"d": d, "u": 4.0})
        return out.value if request.param == "value" else out.primal["g"][..., 0]

    return function, torch.tensor(SLOPES[request.param], dtype=torch.float64)


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
def test_linearize(case):
    function, slopes = case
    linear = func.linearize(function, DEMAND)[1]
    function(2 + DEMAND)
    for change in (torch.ones_like(DEMAND), DEMAND):
        assert_allclose(linear(change), slopes * change, atol=1e-12)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_jacobian(case, strategy):
    function, slopes = case
    found = torch.autograd.functional.jacobian(function, DEMAND, vectorize=True, strategy=strategy)
    assert_allclose(found, slopes.diag(), atol=1e-12)


def test_a_vectorised_hessian(two_units):
    layer = ValueFuncLayer(two_units())
    found = torch.autograd.functional.hessian(
        lambda d: layer({"d": d, "u": 4.0}).value.sum(), DEMAND, vectorize=True
    )
    assert_allclose(found, [[2 / 3, 0], [0, 2]], atol=1e-12)


def test_compiled_transforms(case):
    function, slopes = case

    def with_backward(d):
        d = d.clone().requires_grad_()
        return torch.autograd.grad(function(d).sum(), d)[0]

    gradients = [
        func.grad(lambda d: function(d).sum()),
        func.vmap(func.grad(function)),
        lambda d: func.jacfwd(function)(d).diagonal(),
        with_backward,
    ]
    for gradient in gradients:
        torch.compiler.reset()
        assert_allclose(torch.compile(gradient, backend="aot_eager")(DEMAND), slopes, atol=1e-12)
    compiled = torch.compile(func.vmap(function), backend="aot_eager")
    for demand in (DEMAND, DEMAND + 1):
        assert_allclose(compiled(demand), function(demand))


def test_a_trace_solves_again_and_an_export_is_refused(case):
    from torch.fx.experimental.proxy_tensor import make_fx

    function, _ = case
    assert_allclose(make_fx(function)(DEMAND)(DEMAND + 1), function(DEMAND + 1))
    module = type("Module", (torch.nn.Module,), {"forward": lambda self, d: function(d)})()
    with pytest.raises(NotImplementedError, match="cannot be exported"):
        torch.export.export(module, (DEMAND,))


def test_the_duals_outlive_whatever_rebuilds_an_output(two_units):
    problem = two_units()
    layer = SolMapLayer(problem)
    layer.register_full_backward_hook(lambda *_: None)
    out = layer({"d": DEMAND.clone().requires_grad_(), "u": 4.0})
    plain = torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, out)
    for rebuilt in (
        out,
        out._replace(),
        plain,
        copy.deepcopy(plain),
        pickle.loads(pickle.dumps(plain)),
    ):
        assert_allclose(rebuilt.dual(problem.constraints[0]).detach(), PRICES)
        assert [info.status for info in rebuilt.info] == ["optimal"] * 2


def test_another_default_device(case):
    function, slopes = case
    demand = DEMAND.clone().requires_grad_()
    with torch.device("meta"):
        function(demand).sum().backward()
        forward = func.jvp(function, (DEMAND,), (DEMAND / DEMAND,))[1]
    assert_allclose(torch.stack([demand.grad, forward]), torch.stack([slopes, slopes]), atol=1e-12)
