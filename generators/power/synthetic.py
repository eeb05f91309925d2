"""Seeded synthetic weather, and the load, solar and wind that it drives.

The profiles follow the actual weather. A forecaster sees only a forecast of it, so some error is
left however well it learns.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")
REGIONS = 6
LATITUDE = np.deg2rad(31)
FORECAST_ERROR = 0.25  # The standard deviation of the error, over that of the weather.


@dataclass(frozen=True, eq=False)
class Weather:
    """Each field is shaped (hours, regions)."""

    temperature: np.ndarray  # °C
    shortwave: np.ndarray  # W/m²
    longwave: np.ndarray  # W/m²
    zonal_wind: np.ndarray  # m/s
    meridional_wind: np.ndarray  # m/s
    wind_speed: np.ndarray  # m/s


def regions(buses: int) -> np.ndarray:
    """Each bus's weather region. A case has no map, but lists neighbours together."""
    return np.arange(buses) * REGIONS // buses


def forecast_and_actual(times: pd.DatetimeIndex, seed: int) -> tuple[Weather, Weather]:
    rng = np.random.default_rng([seed, 0])

    def anomaly(memory: float) -> np.ndarray:
        shared = _noise(rng, len(times), 1, memory)
        return 0.95 * shared + 0.3 * _noise(rng, len(times), REGIONS, memory)

    forecast = np.array([anomaly(memory) for memory in (72, 20, 24, 24)])
    error = np.array([anomaly(8) for _ in forecast])
    return _weather(times, forecast), _weather(times, forecast + FORECAST_ERROR * error)


def shapes(
    kind: str, times: pd.DatetimeIndex, weather: Weather, region: np.ndarray, seed: int
) -> np.ndarray:
    """The hourly shape of a load, solar plant or wind plant in each of these regions."""
    rng = np.random.default_rng([seed, 1 + ("load", "solar", "wind").index(kind)])
    local = _noise(rng, len(times), len(region), 6)
    if kind == "solar":
        efficiency = 1 - 0.004 * (weather.temperature - 15)
        output = (efficiency * weather.shortwave / 900)[:, region]
        return np.clip(output * (1 + 0.05 * local), 0, 1)
    if kind == "wind":
        speed = weather.wind_speed[:, region] + 0.4 * local
        return 1 / (1 + np.exp(-(speed - 8.5) / 1.5))

    hour = times.hour.to_numpy()[:, None]
    workday = np.where(times.day_of_week < 5, 1, 0.35)[:, None]
    homes = 0.7 + 0.15 * _bump(hour, 7.5, 2) + 0.4 * _bump(hour, 19, 3.5)
    business = 0.7 + 0.45 * workday * _bump(hour, 13, 4.5)
    share = rng.uniform(0.3, 0.7, len(region))
    cooling = 0.022 * np.maximum(weather.temperature - 21, 0)
    heating = 0.014 * np.maximum(13 - weather.temperature, 0)
    comfort = (1 + cooling + heating)[:, region]
    return (share * homes + (1 - share) * business) * comfort * (1 + 0.02 * local)


def _weather(times: pd.DatetimeIndex, anomalies: np.ndarray) -> Weather:
    heat, cloudiness, eastward, northward = anomalies
    hour = times.hour.to_numpy()[:, None] + 0.5
    season = 2 * np.pi * times.day_of_year.to_numpy()[:, None] / 365
    declination = -0.409 * np.cos(season + 0.17)
    sun = np.sin(LATITUDE) * np.sin(declination) + (
        np.cos(LATITUDE) * np.cos(declination) * np.cos(np.pi * (hour - 12.5) / 12)
    )
    cloud = 1 / (1 + np.exp(0.8 - 1.6 * cloudiness))
    afternoon = np.cos(np.pi * (hour - 15.5) / 12)
    temperature = 19.5 - 9 * np.cos(season - 0.3) + (6 - 3 * cloud) * afternoon + 3.5 * heat
    zonal = 1.5 + 3 * eastward
    meridional = 5.5 + np.sin(season) - afternoon + 3.2 * northward
    return Weather(
        temperature=temperature,
        # Below about 3° of elevation a panel makes nothing.
        shortwave=1000 * np.where(sun > 0.05, sun, 0) * (1 - 0.75 * cloud),
        longwave=(0.75 + 0.2 * cloud) * 5.67e-8 * (temperature + 273.15) ** 4,
        zonal_wind=zonal,
        meridional_wind=meridional,
        wind_speed=np.hypot(zonal, meridional),
    )


def _noise(rng: np.random.Generator, hours: int, count: int, memory: float) -> np.ndarray:
    """Gaussian series of unit variance that forget their past in `memory` hours."""
    keep = np.exp(-1 / memory)
    shocks = rng.standard_normal((hours, count))
    shocks[1:] *= np.sqrt(1 - keep**2)
    return lfilter([1], [1, -keep], shocks, axis=0)


def _bump(hour: np.ndarray, centre: float, width: float) -> np.ndarray:
    distance = (hour - centre + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)
