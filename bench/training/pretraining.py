"""Accuracy-based training of the forecaster, within a budget of steps.

Load, solar and wind are weighted equally. Adam takes batches of 32 windows at a rate of 0.005,
which the paper's search selected; the paper takes 100 epochs. The validation error is checked every
25 steps, and 10 checks with no improvement end it. The whole parts of the split are used, however
few days fine-tuning takes.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bench.training.data import Data, Profiles, days_spanned, seeded_torch
from bench.training.forecaster import Forecaster, ScaledForecaster

LEARNING_RATE = 0.005
BATCH = 32
CHECK_EVERY = 25
PATIENCE = 10
REFIT_HOURS = 2048
# Much less would need large weights, which make fine-tuning's steps overshoot.
RIDGE = 0.1
# Hours times buses in one pass through the network, which bounds its memory.
CHUNK = 2**14


def pretrain(
    data: Data,
    steps: int,
    seed: int,
    make: Callable[[Data], ScaledForecaster] = Forecaster.for_data,
) -> dict[str, Any]:
    """The best weights by validation error, the steps taken, and the errors on the test days."""
    with seeded_torch(seed):
        return _pretrain(make(data), data, steps, np.random.default_rng(seed))


def _pretrain(
    model: ScaledForecaster, data: Data, steps: int, rng: np.random.Generator
) -> dict[str, Any]:
    windows = data.rolling_starts()
    model.fit_scales(data)
    validation = data.starts(data.split.validation)

    def candidate() -> tuple[float, dict[str, Tensor]]:
        return _error(model, data, validation), deepcopy(model.state_dict())

    optimiser = torch.optim.Adam(model.parameters())
    best, weights = candidate()
    step = best_step = 0
    while step < steps and step - best_step < PATIENCE * CHECK_EVERY:
        # The rate falls over the budget's second half, or a short run would end mid-stride.
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(1, 2 * (1 - step / steps))
        optimiser.zero_grad()
        model.train()
        for starts in _chunks(data, rng.choice(windows, BATCH)):
            predicted = model.predict(data.features(starts))
            loss = model.mean_square(predicted - model.standardised(data.profiles(starts)))
            (loss * len(starts) / BATCH).backward()
        optimiser.step()
        step += 1
        if (step % CHECK_EVERY == 0 or step == steps) and (found := candidate())[0] < best:
            (best, weights), best_step = found, step

    model.load_state_dict(weights)
    if isinstance(model, Forecaster):
        _refit_heads(model, data, rng.permutation(windows)[: -(-REFIT_HOURS // data.hours)])
        if not _error(model, data, validation) < best:
            model.load_state_dict(weights)
    return {"weights": model.state_dict(), "steps": step, "errors": _test_errors(model, data)}


@torch.no_grad()
def _refit_heads(model: Forecaster, data: Data, starts: np.ndarray) -> None:
    """The heads are linear, so ridge regression finds at once what Adam needs many steps for."""
    latent = torch.cat([model.latent(data.features(part)) for part in _chunks(data, starts)])
    latent = latent.flatten(0, 1).double()
    targets = model.standardised(data.profiles(starts)).flatten(0, 1).double()
    centred = latent - latent.mean(dim=0)
    gram = centred.T @ centred
    gram.diagonal().add_(RIDGE * gram.diagonal().mean() + 1e-12)
    weight = torch.linalg.solve(gram, centred.T @ targets)
    model.heads.weight.copy_(weight.T)
    model.heads.bias.copy_((targets - latent @ weight).mean(dim=0))


def _test_errors(model: ScaledForecaster, data: Data) -> dict[str, float | None]:
    """Beside those of repeating the day before, on the test days that have one."""
    starts, lag = data.starts(data.split.test), 24 * days_spanned(data.hours)
    starts = starts[starts >= lag]
    if not starts.size:
        return {"pretrained": None, "persistence": None}
    return {
        "pretrained": _error(model, data, starts),
        "persistence": _error(model, data, starts, lambda part: data.profiles(part - lag)),
    }


@torch.no_grad()
def _error(
    model: ScaledForecaster,
    data: Data,
    starts: np.ndarray,
    instead: Callable[[np.ndarray], Profiles] | None = None,
) -> float:
    """The standardised mean square error of the model's forecasts, or of others `instead`."""
    model.eval()
    forecasts = (instead(p) if instead else model(data.features(p)) for p in _chunks(data, starts))
    predicted = torch.cat([model.standardised(forecast) for forecast in forecasts])
    return model.mean_square(predicted - model.standardised(data.profiles(starts))).item()


def _chunks(data: Data, starts: np.ndarray) -> list[np.ndarray]:
    size = max(1, CHUNK // (data.hours * data.system.features.shape[1]))
    # Of about equal size, because batch normalisation cannot take a last chunk of one window.
    return np.array_split(starts, -(-len(starts) // size))
