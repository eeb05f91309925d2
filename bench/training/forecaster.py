"""The forecasters: the paper's network or the user's own, between the same two scalings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from bench.training.data import Data, Profiles
from generators import InputError
from generators.power import CALENDAR_FEATURES
from generators.user_model import load_function, users_code

HIDDEN, LATENT = 128, 256


class ScaledForecaster(nn.Module):
    """From raw features (batch, hours, buses, features) to non-negative per-unit profiles."""

    feature_mean: Tensor
    feature_scale: Tensor
    site_mean: Tensor
    site_scale: Tensor

    def __init__(self, features: int, sites: Mapping[str, int]) -> None:
        super().__init__()
        self.sites = dict(sites)
        for name, size in (("feature", features), ("site", sum(sites.values()))):
            self.register_buffer(f"{name}_mean", torch.zeros(size))
            self.register_buffer(f"{name}_scale", torch.ones(size))

    def predict(self, features: Tensor) -> Tensor:
        """Standardised profiles from raw features, with all sites along the last axis."""
        raise NotImplementedError

    def fit_scales(self, data: Data) -> None:
        """Standardise the targets and all but the calendar, by the training days alone."""
        system, hours = data.system, data.training_hours
        observed = slice(CALENDAR_FEATURES, None)
        features = torch.from_numpy(system.features[hours][..., observed]).flatten(0, 1)
        targets = torch.hstack([torch.from_numpy(getattr(system, k)[hours]) for k in self.sites])
        for values, mean, scale in (
            (features, self.feature_mean[observed], self.feature_scale[observed]),
            (targets, self.site_mean, self.site_scale),
        ):
            deviation, centre = torch.std_mean(values, dim=0, correction=0)
            mean.copy_(centre)
            scale.copy_(deviation.clamp(min=1e-6))

    def standard_features(self, features: Tensor) -> Tensor:
        return (features - self.feature_mean) / self.feature_scale

    def standardised(self, profiles: Profiles) -> Tensor:
        joined = torch.cat([profiles[kind] for kind in self.sites], dim=-1)
        return ((joined - self.site_mean) / self.site_scale).to(self.site_mean.dtype)

    def loss(self, errors: Tensor, level: float | None = None) -> Tensor:
        """Of standardised errors, with load, solar and wind weighted equally.

        It is the mean square or, with a `level`, the pinball loss of the sites' `levels`.
        """
        each = errors.square() if level is None else errors.relu() - self.levels(level) * errors
        parts = each.split(list(self.sites.values()), dim=-1)
        return torch.stack([part.mean() for part in parts]).mean()

    def levels(self, level: float) -> Tensor:
        """Each site's quantile. Less solar and wind is as cautious as more load."""
        own = ([level if kind == "load" else 1 - level] * n for kind, n in self.sites.items())
        return torch.cat(list(map(torch.tensor, own)))

    def forward(self, features: Tensor) -> Profiles:
        joined = self.predict(features) * self.site_scale + self.site_mean
        parts = joined.relu().double().split(list(self.sites.values()), dim=-1)
        return dict(zip(self.sites, parts, strict=True))


class Forecaster(ScaledForecaster):
    """The paper's: two convolutions over hours and buses, and a linear head for each kind.

    Called on raw features, shaped (batch, hours, buses, features), it returns a dict of per-unit
    forecasts, shaped (batch, hours, sites). Its state dict holds both scalings.

    Args:
        features: The number of features at a bus: the length of the stored "feature_mean".
        sites: The number of sites of "load", "solar" and "wind", in that order.
    """

    def __init__(self, features: int, sites: Mapping[str, int]) -> None:
        super().__init__(features, sites)
        self.encoder = nn.Sequential(
            nn.Conv2d(features, HIDDEN, (3, 5), padding=(1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(HIDDEN, LATENT, (3, 5), padding=(1, 2)),
            nn.ReLU(inplace=True),
        )
        # The paper's three convolutions of width one, side by side.
        self.heads = nn.Linear(LATENT, sum(sites.values()))

    @classmethod
    def for_data(cls, data: Data) -> Forecaster:
        return cls(data.system.features.shape[-1], data.sites)

    def latent(self, features: Tensor) -> Tensor:
        channels_first = self.standard_features(features).permute(0, 3, 1, 2).contiguous()
        return self.encoder(channels_first).mean(dim=3).transpose(1, 2)

    def predict(self, features: Tensor) -> Tensor:
        return self.heads(self.latent(features))


class UsersForecaster(ScaledForecaster):
    """The user's network, with the arguments, call and scalings of `Forecaster`.

    `network` gets standardised features, and returns standardised profiles: a dict by kind, or one
    tensor with the kinds side by side.
    """

    def __init__(self, network: nn.Module, features: int, sites: Mapping[str, int]) -> None:
        super().__init__(features, sites)
        self.network = network

    @classmethod
    def maker(cls, path: Path, function: str) -> Callable[[Data], UsersForecaster]:
        """What calls function(features, targets) with a day's shapes, and tries the network."""
        label, make = f"{path}:{function}", load_function(path, function)

        def for_data(data: Data) -> UsersForecaster:
            # Not 2, which a short horizon or a small grid could equal and so hide a swapped axis.
            sample = data.features(data.starts(data.split.train[:1] * 7))
            shapes = {kind: (data.hours, count) for kind, count in data.sites.items()}
            with users_code(path):
                network = make(tuple(sample.shape[1:]), dict(shapes))
            if not isinstance(network, nn.Module):
                raise InputError(
                    f"{label} must return a torch.nn.Module, not a {type(network).__name__}."
                )
            model = cls(network, sample.shape[-1], data.sites).eval()
            if not any(weight.requires_grad for weight in network.parameters()):
                raise InputError(f"{label}: the network has no parameter to train.")
            try:
                with users_code(path), torch.enable_grad():
                    output = model._output(sample)
            except InputError as error:
                given = f"The network failed on features of shape {tuple(sample.shape)}."
                raise InputError(f"{given} {error}") from error
            _check_output(output, {k: (len(sample), *shape) for k, shape in shapes.items()}, label)
            return model

        return for_data

    def predict(self, features: Tensor) -> Tensor:
        output = self._output(features)
        if isinstance(output, Mapping):
            output = torch.cat([output[kind] for kind in self.sites], dim=-1)
        return output

    def _output(self, features: Tensor) -> Any:
        dtype = next(self.network.parameters()).dtype
        return self.network(self.standard_features(features).to(dtype))


def _check_output(output: Any, shapes: dict[str, tuple[int, ...]], label: str) -> None:
    def described(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: described(each) for key, each in value.items()}
        return tuple(value.shape) if isinstance(value, Tensor) else f"a {type(value).__name__}"

    joined = (*shapes["load"][:2], sum(shape[-1] for shape in shapes.values()))
    if described(output) not in (shapes, joined):
        raise InputError(
            f"{label}: for {joined[0]} days, the network must return tensors of the shapes "
            f"{shapes}, or one tensor of the shape {joined}. It returned {described(output)}."
        )
    tensors = list(output.values()) if isinstance(output, Mapping) else [output]
    if not any(tensor.requires_grad for tensor in tensors):
        raise InputError(f"{label}: the network's output is detached from its parameters.")
