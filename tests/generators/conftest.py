from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def awkward():
    return Path(__file__).with_name("power") / "awkward.m"


@pytest.fixture
def case_path(request, awkward):
    """A built-in case's name, "awkward", or a path among the public data sets."""
    if request.param.endswith(".m"):
        return request.getfixturevalue("shared_data") / request.param
    return awkward if request.param == "awkward" else Path(request.param)


@pytest.fixture
def write_profile(tmp_path):
    def write(name, columns, start="2020-03-01", hours=48):
        path = tmp_path / name
        times = pd.date_range(start, periods=hours, freq="h", name="time")
        pd.DataFrame(columns, index=times).to_csv(path)
        return path

    return write
