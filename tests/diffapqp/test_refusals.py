"""Bad problems, parameters and options get an error that names the cause."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from diffapqp import ConvergenceWarning, NotAPQPError, SolMapLayer, SolverUnavailableError

x, y = cp.Variable(2, name="charge"), cp.Parameter(name="efficiency", nonneg=True)
z = cp.Parameter(name="price")
cost = cp.sum_squares(x)
saddle = cp.quad_form(x, cp.psd_wrap(np.array([[1.0, 2], [2, 1]])))


@pytest.mark.parametrize(
    ("objective", "constraints", "message"),
    [
        (
            cost,
            [y * z * x <= 1],
            "constraint 0 .* not affine in the parameters 'efficiency', 'price'",
        ),
        (y * cp.norm(x), [], "the objective .* cone"),
        (cost, [cp.exp(y * x) <= 2], r"constraint 0 \(exp.* cone"),
        (cost, [x >= y * z], "constraint 0 .* not affine in the parameters .*'price'"),
        (cost + cp.Variable(name="on", boolean=True), [], "'on' is integer"),
        (cost + cp.Variable(name="units", integer=True), [], "'units' is integer"),
        (cost, [x >= 0, cp.norm(x) <= y], "constraint 1 .* cone"),
        (cp.norm(x), [], "the objective .* cone"),
        (cp.trace(cp.Variable((2, 2), PSD=True, name="S")), [], "'S' is semidefinite"),
        (-cost, [], "the objective .* not convex"),
        (saddle, [cp.abs(x) <= 1], "not convex"),
        (cost, [cp.square(x) >= 1], "constraint 0 .* not convex"),
        (cost, [x <= -np.inf], "infinite"),
        (z, [], "no variable"),
    ],
)
def test_not_an_apqp(objective, constraints, message):
    with pytest.raises(NotAPQPError, match=message):
        SolMapLayer(cp.Problem(cp.Minimize(objective), constraints))


GOOD = {"efficiency": torch.ones(3), "price": torch.ones(3)}


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (GOOD | {"price": torch.tensor([1, np.nan, 1])}, {}, "'price' is NaN .* sample 1"),
        (GOOD | {"price": torch.tensor([1, 1, np.inf])}, {}, "'price' .* infinite in sample 2"),
        (GOOD | {"efficiency": torch.tensor([1.0, -1, 1])}, {}, "'efficiency' is neg.* sample 1"),
        ({"price": torch.ones(3)}, {}, "missing parameter 'efficiency'"),
        (GOOD | {"cost": torch.ones(3)}, {}, "unknown parameter 'cost'"),
        (GOOD | {z: torch.ones(3)}, {}, "'price' is given twice"),
        (GOOD | {"price": torch.ones(3, 2)}, {}, r"'price' has shape \(3, 2\)"),
        (GOOD | {"price": torch.ones(0)}, {}, r"'price' has shape \(0,\)"),
        (GOOD | {"price": torch.ones(2)}, {}, "'price' has 2"),
        (GOOD | {"price": "high"}, {}, "'price' is not an array"),
        (GOOD, {"idx_list": [1]}, "1 ids for a batch of 3"),
        (GOOD, {"on_failure": "ignore"}, "on_failure"),
        (GOOD, {"mode": "cg"}, "unknown mode 'cg'"),
        (GOOD, {"mode": "minres", "reduced_kkt": False}, "symmetric"),
        (GOOD, {"reduced_kkt": True, "mode_args": {"atol": 1}}, "atol"),
        (GOOD, {"solver_args": {"eps": 1}}, "eps"),
    ],
)
def test_a_bad_call_leaves_the_layer_working(params, options, message):
    layer = SolMapLayer(cp.Problem(cp.Minimize(cost + z * cp.sum(x)), [x >= y]))
    with pytest.raises(ValueError, match=message):
        layer(params, **options)
    assert torch.allclose(layer(GOOD).primal["charge"], torch.ones(3, 2))


def test_structured_parameters_are_checked():
    S = cp.Parameter((2, 2), name="S", symmetric=True)
    D = cp.Parameter((2, 2), name="D", diag=True)
    B = cp.Parameter(name="B", bounds=(1, 2))
    layer = SolMapLayer(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((2, 2)) - S - D - B))))
    good = {"S": torch.eye(2), "D": torch.eye(2), "B": 1.5}
    for name, value, fault in [
        ("S", torch.ones(2, 2).triu(), "symmetric"),
        ("D", torch.ones(2, 2), "pattern"),
        ("B", 3.0, "upper bound"),
    ]:
        with pytest.raises(ValueError, match=f"'{name}' .*{fault}"):
            layer(good | {name: value})


def test_an_unknown_solver(two_units):
    with pytest.raises(SolverUnavailableError, match=r"'oqsp' is unknown.*osqp"):
        SolMapLayer(two_units())({"d": 3, "u": 4}, solver="oqsp")


@pytest.mark.parametrize(("reduced", "limit"), [(False, "iter_lim"), (True, "maxiter")])
def test_an_unfinished_adjoint_warns(random_qp, leaves, reduced, limit):
    problem, values = random_qp(batch=1)
    out = SolMapLayer(problem)(leaves(**values), reduced_kkt=reduced, mode_args={limit: 2})
    with pytest.warns(ConvergenceWarning, match=r"iteration limit .* residual of \d"):
        out.primal["x"].sum().backward()
