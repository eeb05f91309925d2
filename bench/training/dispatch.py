"""The two problems that a forecaster is trained through: a built-in pair, or the user's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import cvxpy as cp
from torch import Tensor

from bench.training.objective import Objective
from generators import InputError
from generators.power import Grid, dispatch_cost, economic_dispatch, redispatch, redispatch_cost
from generators.user_model import load_function, users_code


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


def built_in_dispatch(name: str, grid: Grid, hours: int) -> dict[str, Stage]:
    storage = name.endswith("-storage")
    spelling = name.replace("-tight", "").removesuffix("-storage").partition("-")[2] or "flows"
    return {
        stage: Stage(
            partial(model, grid, hours, spelling, storage=storage),
            partial(cost, grid),
            partial(model, grid, hours, "angles", storage=storage),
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
