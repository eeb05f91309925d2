import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The public data sets, which are kept beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DIFFAPQP_DATA") or beside)
    if not folder.is_dir():
        pytest.skip("the public data sets are neither in $DIFFAPQP_DATA nor at ../shared/data")
    return folder
