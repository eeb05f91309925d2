"""TX-123BT's load, solar and wind, and how the paper puts them on another grid."""

from pathlib import Path

import numpy as np
import pandas as pd

from generators.power.grid import Sites
from generators.power.profiles import ALL, default_buses, scaled
from generators.readers.datasets import daily_files
from generators.readers.matpower.case import Case
from generators.readers.profile.clocks import Clock
from generators.readers.profile.hourly import HourlyProfile

YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")


def read_texas(folder: Path, kind: str) -> HourlyProfile:
    """One kind's series in MW, numbered from 1 in the order of the files."""
    days = [np.loadtxt(path) for path in daily_files(folder / f"{kind}_annual")]
    # The load's files have a row for each hour, and the others for each plant.
    mw = np.vstack(days) if kind == "load" else np.hstack(days).T
    hourly = pd.DataFrame(mw, YEAR, [str(number + 1) for number in range(mw.shape[1])])
    clock = Clock(None, YEAR, True, "as written")
    return HourlyProfile("TX-123BT", hourly, clock, [], "start", False, {}, {}, ())


def texas_sites(case: Case, kind: str, mw: np.ndarray, real: slice = ALL) -> Sites:
    """Each site gets one series, scaled to the site's peak. They are taken at even steps."""
    bus, running = default_buses(case, kind), np.flatnonzero(mw[real].any(axis=0))
    shapes = mw[:, running[np.arange(len(bus)) * len(running) // len(bus)]]
    if kind != "load":
        return scaled(case, kind, shapes, real)
    return Sites(bus, shapes / shapes[real].max(axis=0) * case.demand[bus])
