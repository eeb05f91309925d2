from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch

from bench.measuring.reference import Reference
from bench.training.data import Data, split_days
from bench.training.dispatch import DispatchLoss, built_in_dispatch
from bench.training.exact import ExactDispatch, as_arrays
from generators import DispatchFiles
from generators.power import Variant, economic_dispatch, load_system

DAYS = [20, 190]


def exact_dispatch(cell, data):
    dispatch = built_in_dispatch(Variant.named(cell.problem), data.system.grid, data.hours)
    if cell.setting != "closed-loop":
        del dispatch["rd"]
    return ExactDispatch(data, dispatch, cell.regularization_eps)


@pytest.mark.parametrize(
    ("setting", "backward", "changes"),
    [
        ("closed-loop", "direct", {}),
        ("closed-loop", "direct", {"problem": "ed-storage"}),
        ("closed-loop", "direct", {"regularization_eps": 0.05}),
        ("counterfactual", "value", {}),
        ("counterfactual", "direct", {"regularization_eps": 0.05}),
    ],
)
def test_the_loss_gradient_matches_finite_differences(data, cell, setting, backward, changes):
    cell = cell(setting=setting, backward=backward, **changes)
    oracle = exact_dispatch(cell, data)
    rng = np.random.default_rng(0)
    forecast = {
        kind: (values * torch.tensor(rng.uniform(0.8, 1.3, values.shape))).requires_grad_()
        for kind, values in data.profiles(data.starts(DAYS)).items()
    }
    costs = oracle.true_dispatch(DAYS)["costs"]
    with closing(DispatchLoss(cell, data, oracle.dispatch, costs)) as chain:
        chain(forecast, DAYS)[0].sum().backward()
        for kind, values in forecast.items():
            step = 1e-5 * torch.tensor(rng.normal(size=values.shape))
            up, down = (chain({**forecast, kind: values + s}, DAYS)[0] for s in (step, -step))
            predicted = (values.grad * step).sum(dim=(1, 2))
            assert predicted.abs().min() > 1e-10
            torch.testing.assert_close(predicted, (up - down) / 2, rtol=1e-4, atol=1e-13)
    for index, day in enumerate(DAYS):
        sample = as_arrays({kind: values[index] for kind, values in forecast.items()})
        exact, unique = oracle.loss_gradient(day, sample)
        for kind, values in forecast.items():
            assert unique[kind].all()
            np.testing.assert_allclose(values.grad[index], exact[kind], rtol=1e-5, atol=1e-8)


def test_a_perfect_forecast_costs_the_true_dispatch(data, cell):
    oracle = exact_dispatch(cell(), data)
    costs = oracle.true_dispatch(DAYS)["costs"]
    with closing(DispatchLoss(cell(), data, oracle.dispatch, costs)) as chain:
        losses, _ = chain(data.profiles(data.starts(DAYS)), DAYS)
    assert losses.tolist() == pytest.approx(list(costs.values()), rel=1e-7)


def test_congested_and_shedding_days_are_counted_as_the_flow_model_sees_them(cell):
    system = load_system(DispatchFiles(), 404)
    scale = np.ones((len(system.load), 1))
    scale[:24], scale[24:48] = 10, 0.5
    data = Data(replace(system, load=system.load * scale), 1, split_days(365, 1, 404))
    days, flows = [0, 1, 100, 200, 300], Reference(economic_dispatch(system.grid, 1))
    congested = 0
    for day in days:
        actual = {kind: y[0].numpy() for kind, y in data.profiles(data.starts([day])).items()}
        congested += np.isclose(abs(flows.solve(actual).primal["flow"]), system.grid.limit).any()
    found = exact_dispatch(cell(), data).true_dispatch(days)
    assert 0 < found["congested"] == congested < len(days)
    assert found["shed"] == 1
