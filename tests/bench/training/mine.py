"""A user's forecasters and dispatch models, right and wrong, loaded by path."""

import cvxpy as cp
import numpy as np
import torch
from torch import nn


class Heads(nn.Module):
    """Dropout, batch normalisation, double precision, a lazy layer and a dict of outputs."""

    def __init__(self, features, targets):
        super().__init__()
        layers = nn.Flatten(2), nn.LazyLinear(8), nn.BatchNorm1d(features[0]), nn.Dropout(0.2)
        self.body = nn.Sequential(*layers).double()
        self.heads = nn.ModuleDict({k: nn.Linear(8, s[1]) for k, s in targets.items()}).double()

    def forward(self, x):
        return {kind: head(self.body(x)) for kind, head in self.heads.items()}


def linear(features, targets):
    sites = sum(shape[1] for shape in targets.values())
    return nn.Sequential(nn.Flatten(2), nn.Linear(features[1] * features[2], sites))


def one_site(features, targets):
    return nn.Sequential(nn.Flatten(2), nn.Linear(features[1] * features[2], 1))


def wrong_input(features, targets):
    return nn.Linear(1000, 3)


def no_module(features, targets):
    return torch.relu


def frozen(features, targets):
    return linear(features, targets).requires_grad_(False)


def one_bus(grid, hours, unit=1.0, shed=True):
    """No network, a cost with kinks, and unnamed variables. Power is in `unit`s of per-unit."""

    def model():
        given = {k: cp.Parameter((hours, len(b)), name=k) for k, b in grid.buses.items()}
        load, solar, wind = (cp.sum(values, axis=1) for values in given.values())
        g = cp.Variable((hours, len(grid.units.bus)), name="generation", nonneg=True)
        supply, miss = cp.sum(g, axis=1) / unit, cp.Variable(hours)
        cost = cp.sum_squares(g / unit) + 40 * cp.norm1(miss)
        rows = [supply + miss == load - solar - wind, g <= 0.9 * unit]
        return g, cost, rows if shed else [*rows, miss == 0, g <= 0]

    _, cost, rows = model()
    ed = cp.Problem(cp.Minimize(cost), rows)
    g, cost, rows = model()
    move = (g - cp.Parameter(g.shape, name="plan")) / unit
    return ed, cp.Problem(cp.Minimize(cost + cp.sum(cp.maximum(3 * move, -move))), rows)


def in_watts(grid, hours):
    return one_bus(grid, hours, unit=1e8)


def infeasible(grid, hours):
    return one_bus(grid, hours, shed=False)


def only_ed(grid, hours):
    return one_bus(grid, hours)[0]


def too_long(grid, hours):
    return one_bus(grid, hours + 1)


def no_plan(grid, hours):
    return one_bus(grid, hours)[0], one_bus(grid, hours)[0]


def not_affine(grid, hours):
    ed, rd = one_bus(grid, hours)
    product = ed.param_dict["wind"][0, 0] ** 2 * ed.var_dict["generation"] <= np.ones(1)
    return cp.Problem(ed.objective, [*ed.constraints, product]), rd
