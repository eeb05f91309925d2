"""ED and RD with batches of days, for the sweeps."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from generators.instance import DispatchFiles, InputError, Instance
from generators.power.grid import Grid
from generators.power.models import check_size, economic_dispatch, redispatch
from generators.power.system import load_system
from generators.power.variants import Variant

MOVE = 0.05
# CVXPY alone needs over 50 bytes for each, and a sweep compiles the model in every process.
MAX_PTDF_COEFFICIENTS = 20_000_000

Batch = dict[str, np.ndarray]


def dispatch_instance(
    name: str, *, batch: int, seed: int, hours: int, files: DispatchFiles
) -> Instance:
    """Days drawn at random, and the same days with every value moved by 5%.

    `name` is one of the catalogue's, such as "ed", "rd-tight-angles" or "ed-storage".
    """
    model, variant = name.partition("-")[0], Variant.named(name)
    system = load_system(files, seed)
    check_size(system.grid, hours, variant.spelling, MAX_PTDF_COEFFICIENTS)
    loaded, system = system, variant.system(system)
    grid, rng = system.grid, np.random.default_rng(seed)
    days = np.resize(rng.permutation(system.n_days), batch)
    windows = [system.day(int(day), hours) for day in days]
    make = redispatch if model == "rd" else economic_dispatch
    problem = make(grid, hours, variant.spelling, storage=variant.storage)
    base = {
        kind: np.stack([getattr(system, kind)[window] for window in windows]) for kind in grid.buses
    }
    perturbed = _moved(base, rng)
    if model == "rd":
        forecast = _moved(base, rng)
        # With the cost normalised, so that every spelling gets the very same plans.
        normalised = replace(variant, dollars=False).system(loaded).grid
        planner = economic_dispatch(normalised, hours, "angles")
        base["plan"] = _plans(grid, planner, forecast)
        perturbed["plan"] = _plans(grid, planner, _moved(forecast, rng))
    return Instance(problem, base, perturbed, notes=system.notes, synthetic=system.synthetic)


def _moved(batch: Batch, rng: np.random.Generator) -> Batch:
    """Half of the error's variance is common to an hour's sites.

    Wholly independent errors would cancel in the total, which flatters a warm start.
    """
    moved = {}
    for kind, values in batch.items():
        error = rng.standard_normal((*values.shape[:-1], 1)) + rng.standard_normal(values.shape)
        moved[kind] = values * np.maximum(1 + MOVE * error / np.sqrt(2), 0)
    return moved


def _plans(grid: Grid, planner: cp.Problem, forecast: Batch) -> np.ndarray:
    """ED's generation for each forecast. The spelling with angles is sparse, so it is quick."""
    plans = []
    for sample in range(len(forecast["load"])):
        for kind, values in forecast.items():
            planner.param_dict[kind].value = values[sample]
        planner.solve(solver=cp.PIQP, canon_backend="COO", warm_start=False)
        if planner.status != cp.OPTIMAL:
            raise InputError(f"RD needs a plan, but ED on this grid ended as {planner.status}")
        plans.append(planner.var_dict["generation"].value)
    # An interior-point answer stops just short of its bounds, which would blur RD's active set.
    plan, capacity = np.array(plans), grid.units.capacity
    return np.where(plan < 1e-6, 0, np.where(plan > capacity - 1e-6, capacity, plan))
