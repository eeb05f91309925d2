"""Tables with a row for each time and series, turned into a column for each series."""

import numpy as np
import pandas as pd

from generators.instance import InputError
from generators.power.table import MAX_CELLS, MAX_COLUMNS

_MOST_KEYS = 3


def too_many_repeats(times: pd.Series, repeated: pd.Series) -> bool:
    """The clocks go back once a year. Many repeats are another layout, or a lost time of day."""
    hours = times.dt.floor("h")
    return bool(hours[repeated].nunique() > max(2, hours.nunique() / 100))


def series_keys(instants: pd.Series, labels: pd.DataFrame) -> list[str]:
    """The fewest columns of `labels` that tell apart the rows of one time, if some do."""
    counts = labels.nunique()
    # Of two that do as well, a name reads better than a code.
    candidates = sorted(
        counts.index[counts.between(2, len(labels) / 2)][:20],
        key=lambda name: ("name" not in name.casefold(), labels[name].iloc[0].isdigit()),
    )

    def repeated(keys: list[str]) -> pd.Series:
        return pd.concat([instants, labels[keys]], axis=1, ignore_index=True).duplicated()

    keys: list[str] = []
    while too_many_repeats(instants, repeated(keys)):
        if not candidates or len(keys) == _MOST_KEYS:
            return []
        keys.append(min(candidates, key=lambda name: repeated([*keys, name]).sum()))
        candidates.remove(keys[-1])
    return keys


def widened(
    instants: pd.Series, labels: pd.DataFrame, values: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A column for each series, and the column of `values` that each comes from.

    A row takes the number of the first line that has its time.
    """
    named = [_series_names(labels[key]) for key in labels]
    series, names = pd.factorize(named[0].str.cat(named[1:], sep=" ") if named[1:] else named[0])
    # The hour that the clocks repeat keeps its two rows.
    turn = instants.groupby([instants, series]).cumcount()
    row = instants.groupby([instants, turn], sort=False).ngroup().to_numpy()
    lines = instants.index[np.unique(row, return_index=True)[1]]
    width = len(names) * values.shape[1]
    if width > MAX_COLUMNS or width * len(lines) > MAX_CELLS:
        raise InputError(
            f"{len(lines):,} times of {width:,} series are above the limit of {MAX_COLUMNS:,} "
            f"columns or {MAX_CELLS:,} cells"
        )
    wide = np.full((len(lines), len(names), values.shape[1]), np.nan)
    wide[row, series] = values.to_numpy()
    sources = {
        name if values.shape[1] == 1 else f"{name} {column}": column
        for name in names
        for column in values
    }
    if len(sources) < width:
        raise InputError("two series have the same name: choose one column with --columns")
    return pd.DataFrame(wide.reshape(len(lines), width), lines, list(sources)), sources


def _series_names(labels: pd.Series) -> pd.Series:
    """A 12 under "bus" becomes "bus 12", which says where on the grid it goes."""
    place = str(labels.name).casefold().replace("_", " ").partition(" ")[0]
    if place in ("bus", "area", "zone", "region") and labels.str.isdigit().all():
        return f"{place} " + labels
    return labels
