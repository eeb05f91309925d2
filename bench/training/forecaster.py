"""The paper's forecaster: two convolutions over hours and buses, and a linear head a kind."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from bench.training.data import Data, Profiles

__all__ = ["Forecaster"]

HIDDEN, LATENT = 128, 256


class Forecaster(nn.Module):
    """From raw features (batch, hours, buses, features) to non-negative per-unit profiles."""

    feature_mean: Tensor
    feature_scale: Tensor
    site_mean: Tensor
    site_scale: Tensor

    def __init__(self, features: int, sites: Mapping[str, int]) -> None:
        super().__init__()
        self.sites = dict(sites)
        self.encoder = nn.Sequential(
            nn.Conv2d(features, HIDDEN, (3, 5), padding=(1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(HIDDEN, LATENT, (3, 5), padding=(1, 2)),
            nn.ReLU(inplace=True),
        )
        # The paper's three convolutions of width one, side by side.
        self.heads = nn.Linear(LATENT, sum(sites.values()))
        for name, size in (("feature", features), ("site", self.heads.out_features)):
            self.register_buffer(f"{name}_mean", torch.zeros(size))
            self.register_buffer(f"{name}_scale", torch.ones(size))

    @classmethod
    def for_data(cls, data: Data) -> Forecaster:
        return cls(data.system.features.shape[-1], data.sites)

    def fit_scales(self, data: Data) -> None:
        """Standardise the targets and all but the calendar, by the training days alone."""
        system, hours = data.system, data.training_hours
        observed = slice(system.calendar_features, None)
        features = torch.from_numpy(system.features[hours][..., observed]).flatten(0, 1)
        targets = torch.hstack([torch.from_numpy(getattr(system, k)[hours]) for k in self.sites])
        for values, mean, scale in (
            (features, self.feature_mean[observed], self.feature_scale[observed]),
            (targets, self.site_mean, self.site_scale),
        ):
            deviation, centre = torch.std_mean(values, dim=0, correction=0)
            mean.copy_(centre)
            scale.copy_(deviation.clamp(min=1e-6))

    def latent(self, features: Tensor) -> Tensor:
        standard = (features - self.feature_mean) / self.feature_scale
        return self.encoder(standard.permute(0, 3, 1, 2).contiguous()).mean(dim=3).transpose(1, 2)

    def standardised(self, profiles: Profiles) -> Tensor:
        joined = torch.cat([profiles[kind] for kind in self.sites], dim=-1)
        return ((joined - self.site_mean) / self.site_scale).to(self.site_mean.dtype)

    def mean_square(self, errors: Tensor) -> Tensor:
        """Of standardised errors, with load, solar and wind weighted equally."""
        parts = errors.split(list(self.sites.values()), dim=-1)
        return torch.stack([part.square().mean() for part in parts]).mean()

    def forward(self, features: Tensor) -> Profiles:
        joined = self.heads(self.latent(features)) * self.site_scale + self.site_mean
        parts = joined.relu().double().split(list(self.sites.values()), dim=-1)
        return dict(zip(self.sites, parts, strict=True))
