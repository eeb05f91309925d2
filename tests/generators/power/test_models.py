import importlib
import re
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from pypower.api import ppoption, rundcopf, rundcpf

from diffapqp import SolMapLayer, ValueFuncLayer
from generators import DISPATCH_PROBLEMS, SPELLINGS, build
from generators.instance import DispatchFiles, InputError
from generators.power import (
    bus_prices,
    dispatch_cost,
    economic_dispatch,
    load_system,
    named_constraints,
    redispatch,
    redispatch_cost,
    tightened,
)
from generators.power.instances import dispatch_instance

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
PGLIB = [f"pglib/pglib_opf_case{name}.m" for name in ("5_pjm", "14_ieee", "30_ieee", "118_ieee")]
CASES = ["case118", "case300", "awkward", *PGLIB, "rts_gmlc/RTS_GMLC.m"]
SMALL = DispatchFiles(case=Path("case30"))


def solve(problem, values):
    for name, value in values.items():
        problem.param_dict[name].value = value
    problem.solve(solver=cp.PIQP, canon_backend="COO", eps_abs=1e-9, eps_rel=1e-11)
    assert problem.status == cp.OPTIMAL
    return {name: variable.value for name, variable in problem.var_dict.items()}


def peak(system, hours):
    window = system.day(int(system.load.sum(axis=1).argmax()) // 24, hours)
    return {kind: getattr(system, kind)[window] for kind in system.grid.buses}


def pypower_case(path):
    """The case as it stands, read without the code under test."""
    if not path.suffix:
        case = getattr(importlib.import_module(f"pypower.{path}"), str(path))()
        return {key: case[key] for key in ("version", "baseMVA", "bus", "gen", "branch", "gencost")}
    text = re.sub(r"%\{.*?%\}|%[^\n]*|\.\.\.[^\n]*\n", "", path.read_text(), flags=re.DOTALL)
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1])}
    for name in ("bus", "gen", "branch", "gencost"):
        body = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].replace(",", " ")
        case[name] = np.loadtxt(re.split(r"[;\n]", body), ndmin=2)
    case["gen"] = np.pad(case["gen"], [(0, 0), (0, 21 - case["gen"].shape[1])])
    return case


def test_the_default_models_have_the_papers_sizes():
    grid = load_system(DispatchFiles(), 404).grid
    for problem, sizes in [
        (economic_dispatch(grid, 24), (8952, 4488, 19536)),
        (redispatch(grid, 24), (10584, 4488, 24432)),
    ]:
        counted = problem.size_metrics
        assert counted.num_scalar_variables == sizes[0]
        assert (counted.num_scalar_eq_constr, counted.num_scalar_leq_constr) == sizes[1:]
        for parameter in problem.parameters():
            parameter.value = np.ones(parameter.shape)
        data, *_ = problem.get_problem_data("OSQP", enforce_dpp=True, canon_backend="COO")
        assert (data["P"].shape[0], data["A"].shape[0], data["F"].shape[0]) == sizes
        assert data["P"].nnz == 24 * 34
        assert np.abs(data["A"].data).min() > 1e-12


@pytest.mark.parametrize("case_path", CASES, indirect=True)
def test_flows_agree_with_pypowers_dc_power_flow(case_path):
    system = load_system(DispatchFiles(case=case_path), 1)
    grid, forecast = system.grid, peak(system, 1)
    x = solve(economic_dispatch(grid, 1), forecast)

    case = pypower_case(case_path)
    live = np.flatnonzero(case["bus"][:, 1] != 4)
    case["gen"][:, 1] = 0
    # Negative loads and shunts stay for PYPOWER to handle. All else goes in as net demand.
    case["bus"][:, 2] = np.minimum(case["bus"][:, 2], 0)
    for buses, power in [
        (grid.units.bus, x["generation"] - x["generation_shed"]),
        (grid.buses["solar"], forecast["solar"] - x["solar_curtailed"]),
        (grid.buses["wind"], forecast["wind"] - x["wind_curtailed"]),
        (grid.buses["load"], x["load_shed"] - forecast["load"]),
    ]:
        np.subtract.at(case["bus"][:, 2], live[buses], power[0] * grid.base_mva)
    result, converged = rundcpf(case, QUIET)
    branch = result["branch"]
    closed = (branch[:, 10] > 0) & np.isin(branch[:, :2], case["bus"][live, 0]).all(axis=1)

    assert converged
    assert np.abs(x["flow"]).max() > 0.1
    assert np.abs(result["gen"][:, 1]).max() < 1e-6 * grid.base_mva  # The slack has nothing to do.
    np.testing.assert_allclose(x["flow"][0], branch[closed, 13] / grid.base_mva, rtol=0, atol=1e-6)


def one_hour_by_pypower(case_path):
    """A grid and an hour's forecast, with PYPOWER's DC optimal power flow for the same."""
    system = load_system(DispatchFiles(case=case_path), 404)
    units, base = system.grid.units, system.grid.base_mva
    grid = replace(system.grid, units=replace(units, ramp=units.capacity))
    case = pypower_case(case_path)
    if case_path.name == "case30":
        grid = replace(grid, limit=0.75 * grid.limit)
    case["branch"][:, 5] = grid.limit * base
    case["gen"][:, 9] = 0
    case["gen"][:, 7] = np.isin(case["gen"][:, 0], case["bus"][units.bus, 0])
    # The stated curvature of linear costs. Everything else is priced from the case itself.
    producing = np.flatnonzero((case["gen"][:, 7] > 0) & (case["gen"][:, 8] > 0))
    top, cost = case["gen"][producing, 8], case["gencost"][producing]
    price = np.average(cost[:, 5] + cost[:, 4] * top, weights=top)
    case["gencost"][producing, 4] = np.where(cost[:, 4] > 0, cost[:, 4], 0.01 * price / top)
    result = rundcopf(case, ppoption(QUIET, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9))

    forecast = {kind: np.zeros((1, len(buses))) for kind, buses in grid.buses.items()}
    forecast["load"] = case["bus"][None, grid.buses["load"], 2] / base
    assert result["success"]
    return grid, forecast, result


@pytest.mark.parametrize(
    ("case_path", "congested"),
    [("case118", True), ("case30", True), ("case24_ieee_rts", False), (PGLIB[0], True)],
    indirect=["case_path"],
)
def test_generation_cost_agrees_with_pypowers_dc_optimal_power_flow(case_path, congested):
    grid, forecast, result = one_hour_by_pypower(case_path)
    x = solve(economic_dispatch(grid, 1), forecast)

    assert x["load_shed"].max() < 1e-8
    assert (np.abs(x["flow"]) > grid.limit - 1e-6).any() == congested
    assert dispatch_cost(grid, x) * grid.dollars == pytest.approx(result["f"], rel=1e-6)


@pytest.mark.parametrize("spelling", ["flows", "expressions", "angles", "bounds"])
@pytest.mark.parametrize("case_path", ["case118", PGLIB[0]], indirect=True)
def test_prices_agree_with_pypowers_on_a_congested_grid(case_path, spelling):
    grid, forecast, result = one_hour_by_pypower(case_path)
    # A bus that only joins two full lines has no one price: any between its neighbours' will do.
    full = np.abs(result["branch"][:, 13]) > result["branch"][:, 5] - 1e-4
    touches = abs(grid.network.incidence).T
    unique = (touches @ ~full > 0) | np.isin(np.arange(touches.shape[0]), grid.units.bus)
    assert unique.sum() >= len(unique) - 1
    expected = result["bus"][None, unique, 13]
    assert np.ptp(expected) > 0.1 * expected.mean()
    np.testing.assert_array_equal(grid.network.bus_numbers, result["bus"][:, 0])

    problem = economic_dispatch(grid, 1, spelling)
    solve(problem, forecast)
    np.testing.assert_allclose(bus_prices(grid, problem)[:, unique], expected, rtol=1e-5)
    with SolMapLayer(problem, max_n_cores=1) as layer:
        out = layer({name: torch.tensor(values[None]) for name, values in forecast.items()})
    prices = bus_prices(grid, problem, out.dual)[0]
    np.testing.assert_allclose(prices[:, unique], expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["ed-tight", "ed-tight-angles", "rd-tight", "ed-storage"])
def test_a_price_is_the_cost_of_more_load_and_has_a_gradient(name):
    instance = dispatch_instance(name, batch=1, seed=7, hours=3, files=SMALL)
    system = load_system(SMALL, 7)
    grid = tightened(system).grid if "tight" in name else system.grid
    problem, rng = instance.problem, np.random.default_rng(0)
    params = {key: torch.tensor(values) for key, values in instance.perturbed.items()}
    load = (1.3 * params["load"]).requires_grad_()
    step = 1e-6 * torch.tensor(rng.standard_normal(load.shape))

    with ValueFuncLayer(problem, max_n_cores=1) as layer:
        here, above, below = (layer(params | {"load": load + k * step}) for k in (0, 1, -1))
        # At the loads only: rd-tight has an empty bus between two full lines, with no one price.
        prices, higher, lower = (
            bus_prices(grid, problem, out.dual)[..., grid.buses["load"]]
            for out in (here, above, below)
        )
        (gradient,) = torch.autograd.grad(prices.sum(), load)
    bill = (prices * step * grid.base_mva).sum()
    assert bill.item() == pytest.approx((above.value - below.value).item() / 2 * grid.dollars, 1e-4)
    change = (higher - lower).sum().item() / 2
    assert abs(change) > 1e-6
    assert (gradient * step).sum().item() == pytest.approx(change, rel=1e-3)


def test_prices_need_a_solved_dispatch():
    grid = load_system(SMALL, 7).grid
    with pytest.raises(InputError, match="solve it"):
        bus_prices(grid, economic_dispatch(grid, 1))
    with pytest.raises(InputError, match="no constraint labelled"):
        bus_prices(grid, cp.Problem(cp.Minimize(0)))


@pytest.mark.parametrize("spelling", ["flows", "expressions", "angles", "bounds"])
def test_every_constraint_has_a_name_of_its_own(spelling):
    problem = redispatch(load_system(SMALL, 7).grid, 2, spelling, storage=True)
    assert list(named_constraints(problem).values()) == problem.constraints


@pytest.mark.parametrize("case_path", ["case57", "awkward"], indirect=True)
def test_the_spellings_agree_on_the_optimum(case_path):
    system = load_system(DispatchFiles(case=case_path), 2)
    forecast = {kind: 1.4 * values for kind, values in peak(system, 4).items()}
    usual = economic_dispatch(system.grid, 4)
    expected = solve(usual, forecast)
    assert (np.abs(expected["flow"]) > system.grid.limit - 1e-6).any()
    for spelling in ("expressions", "angles", "bounds"):
        problem = economic_dispatch(system.grid, 4, spelling)
        assert problem.is_dpp()
        x = solve(problem, forecast)
        assert problem.value == pytest.approx(usual.value, rel=1e-8)
        for name in x.keys() & expected.keys():
            np.testing.assert_allclose(x[name], expected[name], atol=1e-5)


@pytest.mark.parametrize("model", SPELLINGS)
def test_a_models_spellings_get_the_same_batch_and_reach_the_same_optimum(model):
    usual, *others = (
        dispatch_instance(name, batch=1, seed=2, hours=3, files=SMALL) for name in SPELLINGS[model]
    )
    values = {name: batch[0] for name, batch in usual.perturbed.items()}
    solve(usual.problem, values)
    dollars = load_system(SMALL, 2).grid.dollars
    for name, other in zip(SPELLINGS[model][1:], others, strict=True):
        np.testing.assert_equal(other.perturbed, usual.perturbed)
        solve(other.problem, values)
        unit = dollars if name.endswith("-dollars") else 1
        assert other.problem.value == pytest.approx(unit * usual.problem.value, rel=1e-8)


def test_the_tight_system_has_no_spare_unit_and_is_congested_every_day():
    loose = load_system(DispatchFiles(), 404)
    system = tightened(loose)
    grid, capacity = system.grid, system.grid.units.capacity
    assert system.load is loose.load
    assert capacity.sum() - capacity.max() == pytest.approx(system.load.sum(axis=1).max())
    np.testing.assert_allclose(grid.prices["up"], 13 * grid.units.linear)
    assert redispatch(grid, 24).size_metrics.num_scalar_variables == 10584
    problem = economic_dispatch(grid, 24, "angles")
    for day in range(0, 365, 75):
        x = solve(problem, {k: getattr(system, k)[system.day(day, 24)] for k in grid.buses})
        flow = x["angle"] @ grid.network.incidence.T * grid.network.susceptance
        assert (np.abs(flow) > grid.limit - 1e-6).any()
        assert x["load_shed"].sum() < 1e-4 * problem.param_dict["load"].value.sum()


@pytest.mark.parametrize("case_path", ["case118", "awkward"], indirect=True)
def test_a_branch_is_meshed_if_it_does_not_carry_all_that_passes_between_its_ends(case_path):
    network = load_system(DispatchFiles(case=case_path), 1).grid.network
    own_share = network.incidence.multiply(network.ptdf).sum(axis=1)
    np.testing.assert_array_equal(network.meshed, np.abs(own_share - 1) > 1e-6)


@pytest.mark.parametrize("case_path", ["pglib/pglib_opf_case1354_pegase.m"], indirect=True)
def test_a_large_grid_is_built_with_angles_and_no_ptdf_or_else_refused(case_path):
    request = {"batch": 1, "seed": 0, "hours": 24, "files": DispatchFiles(case=case_path)}
    with pytest.raises(InputError, match="use ed-angles"):
        dispatch_instance("ed", **request)
    assert dispatch_instance("ed-angles", **request).problem.var_dict["angle"].shape == (24, 1354)
    assert "ptdf" not in vars(load_system(request["files"], 0).grid.network)


def test_storage_couples_the_hours_and_lowers_the_cost():
    system = load_system(SMALL, 2)
    plain, stored = (economic_dispatch(system.grid, 24, storage=on) for on in (False, True))
    solve(plain, peak(system, 24))
    x = solve(stored, peak(system, 24))
    assert stored.value < plain.value - 1e-4
    assert x["discharge"].sum() == pytest.approx(0.95**2 * x["charge"].sum())
    assert dispatch_cost(system.grid, x) == pytest.approx(stored.value)


@pytest.mark.parametrize("scale", [0, 0.01, 1, 100])
def test_any_non_negative_forecast_is_feasible(scale):
    grid, rng = load_system(SMALL, 3).grid, np.random.default_rng(0)
    ed, rd = economic_dispatch(grid, 3), redispatch(grid, 3)

    def draw(scale):
        shapes = {kind: (3, len(buses)) for kind, buses in grid.buses.items()}
        return {k: scale * rng.random(s) * (rng.random(s) < 0.7) for k, s in shapes.items()}

    for realised in (0, 0.1, 10):
        plan = solve(ed, draw(scale))["generation"]
        solve(rd, draw(realised) | {"plan": plan})
        assert max(c.violation().max() for c in ed.constraints + rd.constraints) < 1e-6


def test_a_perfect_forecast_is_cheapest_and_a_low_one_dearest():
    system = load_system(SMALL, 4)
    grid, truth = system.grid, peak(system, 3)
    ed, rd = economic_dispatch(grid, 3), redispatch(grid, 3)
    costs = []
    for error in (0.9, 1.1, 1):
        plan = solve(ed, truth | {"load": error * truth["load"]})["generation"]
        x = solve(rd, truth | {"plan": plan})
        assert redispatch_cost(grid, x) == pytest.approx(rd.value)
        costs.append(rd.value)
    assert costs[0] > costs[1] > costs[2] == pytest.approx(ed.value)


def test_costs_are_per_sample_and_differentiable_in_torch():
    grid, rng = load_system(SMALL, 4).grid, np.random.default_rng(0)
    problem = redispatch(grid, 2)
    arrays = {name: rng.random((3, *v.shape)) for name, v in problem.var_dict.items()}
    tensors = {name: torch.tensor(value, requires_grad=True) for name, value in arrays.items()}
    cost = redispatch_cost(grid, tensors)
    cost.sum().backward()
    for name, variable in problem.var_dict.items():
        variable.value = arrays[name][1]
    assert cost[1].item() == pytest.approx(problem.objective.value)
    np.testing.assert_allclose(cost.detach(), redispatch_cost(grid, arrays))
    marginal = grid.units.marginal_cost(arrays["generation"])
    np.testing.assert_allclose(tensors["generation"].grad, marginal)


def test_several_lines_bind_on_most_days_and_no_load_is_shed():
    system = load_system(DispatchFiles(), 404)
    grid, problem = system.grid, economic_dispatch(system.grid, 24, "angles")
    binding = []
    for day in range(0, 365, 25):
        x = solve(problem, {k: getattr(system, k)[system.day(day, 24)] for k in grid.buses})
        flow = x["angle"] @ grid.network.incidence.T * grid.network.susceptance
        binding.append((np.abs(flow) > grid.limit - 1e-6).any(axis=0).sum())
        assert x["load_shed"].max() < 1e-6
    assert np.median(binding) >= 3


@pytest.mark.parametrize("name", DISPATCH_PROBLEMS)
def test_an_instance_is_repeatable_and_solves(name):
    first, again = (dispatch_instance(name, batch=3, seed=5, hours=30, files=SMALL) for _ in "ab")
    assert "synthetic data" in first.notes
    for key, parameter in first.problem.param_dict.items():
        assert first.base[key].shape == (3, *parameter.shape)
        assert not np.array_equal(first.base[key], first.perturbed[key])
        np.testing.assert_array_equal(first.perturbed[key], again.perturbed[key])
    assert np.std(first.perturbed["load"] / first.base["load"]) == pytest.approx(0.05, rel=0.1)
    solve(first.problem, {key: values[2] for key, values in first.perturbed.items()})


@pytest.mark.parametrize(
    ("name", "hours", "message"),
    [("ed-x", 2, "Unknown problem"), ("ed", 0, "horizon"), ("rd", 8000, "above the limit")],
)
def test_a_bad_request_is_refused(name, hours, message):
    with pytest.raises(InputError, match=message):
        build(name, batch=1, seed=404, hours=hours)
