"""The two problems that a forecaster is trained through, and the loss that they give a day."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import cvxpy as cp
from torch import Tensor

from bench.measuring.instance import BatchOutput, MethodInstance
from bench.training.data import Data, Profiles
from bench.training.objective import Objective
from generators import InputError
from generators.power import (
    Grid,
    Variant,
    dispatch_cost,
    economic_dispatch,
    redispatch,
    redispatch_cost,
)
from generators.user_model import load_function, users_code
from reports.cell import Cell

# By problem ("ed", then "rd" in the closed loop): its parameters, and the method's answer.
StageAnswers = dict[str, tuple[Profiles, BatchOutput]]


@dataclass(frozen=True)
class Stage:
    """ED or RD. Its problems are built when first needed, since large ones take seconds."""

    build: Callable[[], cp.Problem]
    # Each sample's objective, from the variables' and parameters' tensors by name.
    cost: Callable[[Mapping[str, Tensor]], Tensor]
    # The same model with bus angles in place of flows, which is far sparser, if there is one.
    build_sparse: Callable[[], cp.Problem] | None = None

    @cached_property
    def problem(self) -> cp.Problem:
        return self.build()


def built_in_dispatch(variant: Variant, grid: Grid, hours: int) -> dict[str, Stage]:
    return {
        stage: Stage(
            partial(model, grid, hours, variant.spelling, storage=variant.storage),
            partial(cost, grid),
            partial(model, grid, hours, "angles", storage=variant.storage),
        )
        for stage, model, cost in (
            ("ed", economic_dispatch, dispatch_cost),
            ("rd", redispatch, redispatch_cost),
        )
    }


def users_dispatch(path: Path, function: str, grid: Grid, hours: int) -> dict[str, Stage]:
    """Call function(grid, hours), and check the (ED, RD) that it returns."""
    label, make = f"{path}:{function}", load_function(path, function)
    with users_code(path):
        pair = make(grid, hours)
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    if not (is_pair and all(isinstance(each, cp.Problem) for each in pair)):
        raise InputError(f"{label} must return two cvxpy.Problem objects: (ED, RD).")
    ed, rd = pair
    profiles = {kind: (hours, len(buses)) for kind, buses in grid.buses.items()}
    _check(ed, profiles, f"{label}: ED")
    if "generation" not in ed.var_dict:
        raise InputError(
            f"{label}: ED needs a variable named 'generation', which becomes RD's plan. "
            f"It has {list(ed.var_dict)}."
        )
    _check(rd, profiles | {"plan": ed.var_dict["generation"].shape}, f"{label}: RD")
    return {"ed": Stage(lambda: ed, Objective(ed)), "rd": Stage(lambda: rd, Objective(rd))}


def _check(problem: cp.Problem, shapes: Mapping[str, tuple[int, ...]], label: str) -> None:
    names = [leaf.name() for leaf in problem.variables() + problem.parameters()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{label} has two variables or parameters named {twice[0]!r}.")
    if problem.param_dict.keys() != shapes.keys():
        raise InputError(
            f"{label} must have the parameters {list(shapes)}, but has {list(problem.param_dict)}."
        )
    for name, shape in shapes.items():
        if (found := problem.param_dict[name].shape) != shape:
            raise InputError(f"{label}'s parameter {name!r} has the shape {found}, not {shape}.")
    if not isinstance(problem.objective, cp.Minimize):
        raise InputError(f"{label} must minimise a cost, since training lowers it.")


def typical_loss(setting: str | None, true_costs: Mapping[int, float]) -> float:
    """What losses are divided by, to keep gradients clear of Adam's epsilon on any grid."""
    cost = sum(map(abs, true_costs.values())) / len(true_costs) or 1.0
    return cost if setting == "closed-loop" else cost**2


@dataclass
class DispatchLoss:
    """Losses are in the objective's unit: the realised cost, or ED's cost error squared."""

    cell: Cell
    data: Data
    dispatch: Mapping[str, Stage]
    true_costs: Mapping[int, float]

    def __post_init__(self) -> None:
        self.methods = {k: MethodInstance(self.cell, s.problem) for k, s in self.dispatch.items()}

    @cached_property
    def typical_loss(self) -> float:
        return typical_loss(self.cell.setting, self.true_costs)

    def __call__(self, forecast: Profiles, days: Sequence[int]) -> tuple[Tensor, StageAnswers]:
        # The days are the samples' ids, so each starts from its own solution of the last epoch.
        planned = self.methods["ed"].forward(forecast, days)
        stages = {"ed": (forecast, planned)}
        if "rd" in self.methods:
            actual = self.data.profiles(self.data.starts(days))
            params = {**actual, "plan": planned.primal["generation"]}
            stages["rd"] = params, self.methods["rd"].forward(params, days)
            return self.dispatch["rd"].cost(params | stages["rd"][1].primal), stages
        cost = planned.value
        if cost is None:
            cost = self.dispatch["ed"].cost(forecast | planned.primal)
            # A value layer's value has the regulariser in it, so every method's must.
            if eps := self.cell.regularization_eps:
                squares = (x.reshape(len(x), -1).square().sum(1) for x in planned.primal.values())
                cost = cost + eps / 2 * sum(squares)
        return (cost - cost.new_tensor([self.true_costs[day] for day in days])) ** 2, stages

    @property
    def reported_unit(self) -> float:
        """From a loss to dollars, or to millions of dollars squared."""
        dollars = float(self.data.system.grid.dollars)
        return dollars if "rd" in self.methods else (dollars / 1e6) ** 2

    def close(self) -> None:
        for method in self.methods.values():
            method.close()
