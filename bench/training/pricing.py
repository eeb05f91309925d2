"""What a forecast really costs through ED and RD, and the baselines that fine-tuning must beat.

Every forecast is priced by the exact layer, untimed, and its answers are checked as training's are.
What a baseline chooses, it chooses by its cost on the validation days.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize

from bench.cells import Figures
from bench.measuring.checks import WrongAnswerError
from bench.measuring.stored import replace_file
from bench.training import checkpoint
from bench.training.data import Profiles
from bench.training.dispatch import DispatchLoss
from bench.training.exact import AnswerCheck
from bench.training.pretraining import train_for_quantile
from bench.training.setup import Setup

# From the first hours of some horizons to their forecasts.
Forecast = Callable[[np.ndarray], Profiles]
# A forecast, and what was chosen for it.
Chosen = tuple[Forecast, dict[str, float]]

# The load's. They share a budget of steps as large as pre-training's.
QUANTILES = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9)
# The most factors that the search tries, and the share of the load by which its first ones differ.
SCALE_TRIALS, SCALE_STEP = 20, 0.04


def decisions(setup: Setup, tuned: Setup | None) -> Figures:
    """A row's `decisions` and `test_starts`. The baselines are priced once for a results folder.

    Args:
        setup: The closed loop with the exact layer.
        tuned: The fine-tuning that has just ended. With none, no network is used.

    Raises:
        WrongAnswerError: The exact reference does not confirm the layer's answers.
    """
    data, cell, pricer = setup.data, setup.cell, Pricer(setup)
    fields: dict[str, Any] = {"days": cell.days, "regularization_eps": cell.regularization_eps}
    plain = {"perfect": data.profiles, "persistence": data.persistence}
    plain |= {"given": data.given} if data.system.given else {}
    found = {}

    def add(name: str, roles: tuple[str, ...], make: Callable[[], Chosen]) -> None:
        path = setup.shared_file(name, roles, **fields)
        found[name] = checkpoint.load_or_make(path, lambda: pricer.tested(*make(), path))

    try:
        for name, forecast in plain.items():
            add(name, ("dispatch",), lambda forecast=forecast: (forecast, {}))  # type: ignore[misc]
        if tuned:
            roles, fields["pretrain_steps"] = ("dispatch", "forecaster"), cell.pretrain_steps
            accurate = _network(setup, setup.start(None)[0])
            add("accuracy", roles, lambda: (accurate, {}))
            add("scaled", roles, partial(_scaled, pricer, accurate))
            add("quantile", roles, partial(_quantile, pricer))
            model, name = setup.make_forecaster(data), str(tuned.cell.setting)
            model.load_state_dict((checkpoint.load(tuned.weights_file) or {})["weights"])
            path = tuned.weights_file.with_name(f"{tuned.cell.key}-{name}")
            found[name] = pricer.tested(_network(setup, model), {}, path)
    finally:
        pricer.close()
    starts = data.system.times[data.starts(pricer.test)]
    return {"decisions": found, "test_starts": list(starts.strftime("%Y-%m-%dT%H:%M"))}


class Pricer:
    """Takes forecasts through ED and RD. Its layers are built when first needed."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.test = setup, sorted(setup.days.test)
        self._least_feasible: dict[str, Any] = {}

    @torch.no_grad()
    def costs(self, forecast: Forecast, days: Sequence[int], check: bool = False) -> list[float]:
        """Each day's real cost, in dollars."""
        costs, size = [], self.setup.part_size(None)
        for part in (days[first : first + size] for first in range(0, len(days), size)):
            losses, stages = self._loss(forecast(self.setup.data.starts(part)), part)
            costs += (losses * self._loss.reported_unit).tolist()
            if check:
                self._check.add("the pricing", part, stages)
        return costs

    def validation_cost(self, forecast: Forecast) -> float:
        return float(np.mean(self.costs(forecast, self.setup.days.validation)))

    def tested(self, forecast: Forecast, chosen: dict[str, float], path: Path) -> dict[str, Any]:
        """A forecast's figures on the test days. It is written beside `path`, as CSV in MW."""
        self._least_feasible.clear()
        costs = self.costs(forecast, self.test, check=True)
        if (verdict := self._check.verdict())["status"] != "ok":
            raise WrongAnswerError(verdict["reason"])

        data, grid = self.setup.data, self.setup.data.system.grid
        starts = data.starts(self.test)
        predicted, bias, rmse, columns = forecast(starts), {}, {}, []
        times = data.system.times[(starts[:, None] + np.arange(data.hours)).ravel()]
        for kind, real in data.profiles(starts).items():
            errors = grid.base_mva * (predicted[kind] - real).sum(dim=-1).numpy()
            bias[kind] = errors.mean(axis=0).round(3).tolist()
            rmse[kind] = np.sqrt(np.square(errors).mean(axis=0)).round(3).tolist()
            buses = enumerate(grid.network.bus_numbers[grid.buses[kind]], start=1)
            names = [f"{kind} {number} at bus {bus:.0f}" for number, bus in buses]
            mw = grid.base_mva * predicted[kind].flatten(0, 1).numpy()
            columns.append(pd.DataFrame(mw, times, names))
        text = pd.concat(columns, axis=1).round(3).to_csv(index_label="time")
        replace_file(file := path.with_suffix(".csv"), io.BytesIO(text.encode()))
        figures = {"costs": costs, "bias": bias, "rmse": rmse, "chosen": chosen}
        return figures | {"file": f"training/{file.name}"}

    def close(self) -> None:
        if "_loss" in vars(self):
            self._loss.close()

    @cached_property
    def _loss(self) -> DispatchLoss:
        return DispatchLoss(self.setup.cell, self.setup.data, self.setup.exact.dispatch, {})

    @cached_property
    def _check(self) -> AnswerCheck:
        return self.setup.answer_check(self._least_feasible)


def _network(setup: Setup, model: torch.nn.Module) -> Forecast:
    """A day's forecast is computed once, however often it is scaled."""

    @cache
    @torch.no_grad()
    def one(start: int) -> Profiles:
        return model.eval()(setup.data.features(np.array([start])))

    kinds = setup.data.sites
    return lambda starts: {k: torch.cat([one(start)[k] for start in starts]) for k in kinds}


def _scaled(pricer: Pricer, forecast: Forecast) -> Chosen:
    """One factor for each kind, by a search that needs no gradient and starts from 1."""
    data = pricer.setup.data
    real = data.profiles(data.starts(data.split.train))
    energy = np.array([each.sum().item() for each in real.values()]).clip(1e-12)
    # A step moves about as much energy in each kind.
    step = np.minimum(SCALE_STEP * energy[0] / energy, 0.25)

    def with_steps(steps: np.ndarray) -> Chosen:
        factors = dict(zip(real, np.maximum(1 + step * steps, 0).tolist(), strict=True))
        return lambda starts: {k: factors[k] * y for k, y in forecast(starts).items()}, factors

    found = minimize(
        lambda steps: pricer.validation_cost(with_steps(steps)[0]),
        np.zeros(len(step)),
        method="COBYQA",
        options={"maxfev": SCALE_TRIALS, "final_tr_radius": 0.02},
    )
    return with_steps(found.x)


def _quantile(pricer: Pricer) -> Chosen:
    setup, forecasts = pricer.setup, {}
    steps = (setup.cell.pretrain_steps or 0) // len(QUANTILES)
    for level in QUANTILES:
        model = setup.start(None)[0]
        train_for_quantile(model, setup.data, steps, setup.cell.network_seed, level)
        forecasts[level] = _network(setup, model)
    best = min(forecasts, key=lambda level: pricer.validation_cost(forecasts[level]))
    return forecasts[best], {"quantile": best}
