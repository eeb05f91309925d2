"""Train a forecaster of your own through the dispatch with batteries, and plot what that gains.

    python examples/forecaster.py

runs this command, and keeps its figure of regret as forecaster.png:

    diffapqp-bench train --setting closed-loop --forecaster examples/forecaster.py:forecaster \\
        --dispatch ed-storage --case case14 --hours 6 --days 160,54,56 --epochs 4 \\
        --pretrain-steps 200 --lr 3e-4
"""

import shutil
import subprocess
import sys
import tempfile
from typing import Any

from torch import nn


def forecaster(features: tuple[int, int, int], targets: dict[str, tuple[int, int]]) -> nn.Module:
    """A small network that forecasts each hour from that hour's features at every bus.

    `features` is a day's shape, (hours, buses, features). `targets` gives (hours, sites) for each
    of load, solar and wind, which the network may return side by side in one tensor.
    """
    _, buses, each = features
    sites = sum(count for _, count in targets.values())
    return nn.Sequential(
        nn.Flatten(2), nn.Linear(buses * each, 32), nn.ReLU(), nn.Linear(32, sites)
    )


def main(out: str = "forecaster.png", days: str = "160,54,56", epochs: int = 4) -> dict[str, Any]:
    from reports import store

    with tempfile.TemporaryDirectory() as folder:
        options = (
            "--setting closed-loop --dispatch ed-storage --case case14 --hours 6 "
            f"--days {days} --epochs {epochs} --pretrain-steps 200 --lr 3e-4 --strict"
        )
        paths = "--forecaster", f"{__file__}:forecaster", "--out", folder
        command = sys.executable, "-m", "diffapqp_bench", "train", *options.split(), *paths
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        print(printed.partition("Report:")[0])
        shutil.copy(f"{folder}/report/decisions-regret.png", out)
        (row,) = store.read(folder).rows.values()
    return row


if __name__ == "__main__":
    main()
