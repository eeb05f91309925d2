"""Accuracy-based training of the forecaster, within a budget of steps.

Load, solar and wind are weighted equally. Adam takes batches of 32 windows at a rate of 0.005,
which the paper's search selected; the paper takes 100 epochs. The validation error is checked every
25 steps, and 10 checks with no improvement end it. The whole parts of the split are used, however
few days fine-tuning takes.

Training for a quantile goes on from the accurate weights, at a fifth of the rate.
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
    rng, validation = np.random.default_rng(seed), data.starts(data.split.validation)
    with seeded_torch(seed):
        model = make(data)
        model.fit_scales(data)
        steps = _descend(model, data, steps, rng)
    if isinstance(model, Forecaster):
        best, weights = _error(model, data, validation), deepcopy(model.state_dict())
        windows = rng.permutation(data.rolling_starts())
        _refit_heads(model, data, windows[: -(-REFIT_HOURS // data.hours)])
        if not _error(model, data, validation) < best:
            model.load_state_dict(weights)
    return {"weights": model.state_dict(), "steps": steps, "errors": _test_errors(model, data)}


def train_for_quantile(
    model: ScaledForecaster, data: Data, steps: int, seed: int, level: float
) -> None:
    """Turn an accurate forecaster into one of the `level` quantile of the load."""
    # Each site starts from that quantile of its own errors, which few steps would not reach.
    errors = _errors(model, data, data.starts(data.split.train)).flatten(0, 1)
    shifts = [torch.quantile(-e, q) for e, q in zip(errors.T, model.levels(level), strict=True)]
    model.site_mean += torch.stack(shifts) * model.site_scale
    with seeded_torch(seed):
        _descend(model, data, steps, np.random.default_rng(seed), level)


def _descend(
    model: ScaledForecaster,
    data: Data,
    steps: int,
    rng: np.random.Generator,
    level: float | None = None,
) -> int:
    """Leaves the model with its best weights by validation loss. Returns the steps taken."""
    windows, validation = data.rolling_starts(), data.starts(data.split.validation)
    rate = LEARNING_RATE if level is None else LEARNING_RATE / 5

    def candidate() -> tuple[float, dict[str, Tensor]]:
        loss = model.loss(_errors(model, data, validation), level)
        return loss.item(), deepcopy(model.state_dict())

    optimiser = torch.optim.Adam(model.parameters())
    best, weights = candidate()
    step = best_step = 0
    while step < steps and step - best_step < PATIENCE * CHECK_EVERY:
        # The rate falls over the budget's second half, or a short run would end mid-stride.
        optimiser.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
        optimiser.zero_grad()
        model.train()
        for starts in _chunks(data, rng.choice(windows, BATCH)):
            predicted = model.predict(data.features(starts))
            loss = model.loss(predicted - model.standardised(data.profiles(starts)), level)
            (loss * len(starts) / BATCH).backward()
        optimiser.step()
        step += 1
        if (step % CHECK_EVERY == 0 or step == steps) and (found := candidate())[0] < best:
            (best, weights), best_step = found, step
    model.load_state_dict(weights)
    return step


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
        "persistence": model.loss(_errors(model, data, starts, data.persistence)).item(),
    }


def _error(model: ScaledForecaster, data: Data, starts: np.ndarray) -> float:
    return model.loss(_errors(model, data, starts)).item()


@torch.no_grad()
def _errors(
    model: ScaledForecaster,
    data: Data,
    starts: np.ndarray,
    instead: Callable[[np.ndarray], Profiles] | None = None,
) -> Tensor:
    """The standardised errors of the model's forecasts, or of others `instead`."""
    model.eval()
    forecasts = (instead(p) if instead else model(data.features(p)) for p in _chunks(data, starts))
    predicted = torch.cat([model.standardised(forecast) for forecast in forecasts])
    return predicted - model.standardised(data.profiles(starts))


def _chunks(data: Data, starts: np.ndarray) -> list[np.ndarray]:
    size = max(1, CHUNK // (data.hours * data.system.features.shape[1]))
    # Of about equal size, because batch normalisation cannot take a last chunk of one window.
    return np.array_split(starts, -(-len(starts) // size))
