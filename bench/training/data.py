"""A system's days, split for training, and the windows of features and profiles that they give."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from generators import InputError
from generators.power import System

# By kind ("load", "solar", "wind"), in per-unit, shaped (batch, hours, sites).
Profiles = dict[str, Tensor]


@dataclass(frozen=True)
class Split:
    """Indices of days. A horizon of several days goes by the first of them."""

    train: list[int]
    validation: list[int]
    test: list[int]

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.train), len(self.validation), len(self.test)

    def first(self, counts: Sequence[int]) -> Split:
        return Split(self.train[: counts[0]], self.validation[: counts[1]], self.test[: counts[2]])


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """For initial weights and dropout. The caller's own random stream is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def days_spanned(hours: int) -> int:
    return -(-hours // 24)


def split_days(
    n_days: int,
    hours: int,
    seed: int,
    wanted: Sequence[int] | None = None,
    *,
    lagged: bool = False,
    chronological: bool = False,
) -> Split:
    """All the days at random, 70/15/15, unless `wanted` asks for more than a share holds.

    With `lagged` features, the first day lacks its day before. It becomes the last training day,
    so that no reported error or cost comes from its blind forecast.

    A `chronological` split tests on the last days, and validates on those before. Each of its parts
    is listed from its end, so that its first few days are its latest.
    """
    span = days_spanned(hours)
    count = n_days // span
    train, validation = 70 * count // 100, 15 * count // 100
    wanted = wanted or (1, 1, 1)
    if min(wanted) < 1 or sum(wanted) > count:
        raise InputError(
            f"Cannot take {wanted[0]} training, {wanted[1]} validation and {wanted[2]} test days: "
            f"each needs at least one, and the profiles hold {count} horizons of {hours} hours."
        )
    if wanted[0] > train or wanted[1] > validation or wanted[2] > count - train - validation:
        train, validation = count - wanted[1] - wanted[2], wanted[1]
    if chronological:
        parts = np.split(span * np.arange(count), [train, train + validation])
        return Split(*(part[::-1].tolist() for part in parts))
    days = (span * np.random.default_rng(seed).permutation(count)).tolist()
    if lagged:
        days[days.index(0)], days[train - 1] = days[train - 1], 0
    return Split(days[:train], days[train : train + validation], days[train + validation :])


@dataclass(frozen=True)
class Data:
    """`split` holds every day. Fine-tuning may use only the first few of each part."""

    system: System
    hours: int
    split: Split

    @property
    def sites(self) -> dict[str, int]:
        return {kind: len(buses) for kind, buses in self.system.grid.buses.items()}

    @property
    def training_hours(self) -> np.ndarray:
        """True for each hour of a training day."""
        mask = np.zeros(len(self.system.load), bool)
        for day in self.split.train:
            mask[24 * day : 24 * (day + days_spanned(self.hours))] = True
        return mask

    def rolling_starts(self) -> np.ndarray:
        """The first hours of all windows that lie wholly on training days."""
        windows = np.lib.stride_tricks.sliding_window_view(self.training_hours, self.hours)
        return np.flatnonzero(windows.all(axis=1))

    def starts(self, days: Sequence[int]) -> np.ndarray:
        return np.array([self.system.day(day, self.hours).start for day in days])

    def features(self, starts: np.ndarray) -> Tensor:
        return torch.from_numpy(self.system.window_features(starts, self.hours))

    def profiles(self, starts: np.ndarray) -> Profiles:
        hours = starts[:, None] + np.arange(self.hours)
        return {kind: torch.from_numpy(getattr(self.system, kind)[hours]) for kind in self.sites}

    def persistence(self, starts: np.ndarray) -> Profiles:
        """The horizon before. For the first of all, which has none, it is the last."""
        return self.profiles(starts - 24 * days_spanned(self.hours))

    def given(self, starts: np.ndarray) -> Profiles:
        """The user's forecast, and persistence for each kind that it lacks."""
        hours = starts[:, None] + np.arange(self.hours)
        own = {kind: torch.from_numpy(each[hours]) for kind, each in self.system.given.items()}
        return self.persistence(starts) | own
