"""Train a forecaster of your own through the dispatch with batteries, and plot what that gains.

    python examples/forecaster.py

runs this command, and draws forecaster.png from its results:

    diffapqp-bench train --setting closed-loop --forecaster examples/forecaster.py:forecaster \\
        --dispatch ed-storage --case case14 --hours 6 --days 160,8,56 --batch 32 --epochs 4 \\
        --pretrain-steps 200 --lr 3e-4
"""

import subprocess
import sys
import tempfile
from typing import Any

import numpy as np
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


def main(out: str = "forecaster.png", days: str = "160,8,56", epochs: int = 4) -> dict[str, Any]:
    from reports import store

    with tempfile.TemporaryDirectory() as folder:
        options = (
            "--setting closed-loop --dispatch ed-storage --case case14 --hours 6 "
            f"--days {days} --batch 32 --epochs {epochs} --pretrain-steps 200 --lr 3e-4 --strict"
        )
        paths = "--forecaster", f"{__file__}:forecaster", "--out", folder
        command = sys.executable, "-m", "diffapqp_bench", "train", *options.split(), *paths
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        (row,) = store.read(folder).rows.values()

    before, after, perfect = (row[f"{k}test_loss"] for k in ("initial_", "", "perfect_"))
    saved = np.subtract(row["initial_test_losses"], row["test_losses"])
    error = saved.std(ddof=1) / np.sqrt(len(saved))
    print(f"A test day costs ${perfect:,.0f} with a perfect forecast.")
    print(f"Trained for accuracy, the forecaster's errors add ${before - perfect:,.0f}.")
    print(f"Fine-tuned through the dispatch, they add ${after - perfect:,.0f}.")
    print(f"The saving is ${saved.mean():,.0f} a day, with a standard error of ${error:,.0f}.")
    if abs(saved.mean()) < 2 * error:
        print("That is within two standard errors of zero: these days cannot prove a gain.")
    print(f"{(saved > 0).sum()} of {len(saved)} test days got cheaper.")
    plot(row, saved, out)
    return row


def plot(row: dict[str, Any], saved: np.ndarray, out: str) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    figure.suptitle("Fine-tuning through the dispatch with batteries (synthetic data)")
    left.bar(range(1, len(saved) + 1), np.sort(saved), color="#009E73")
    left.axhline(0, color="black", linewidth=0.8)
    left.set(xlabel="test days, in order of their saving", ylabel="saving ($)")
    day = row["dispatch_day"]
    for when, colour in (("before", "#E69F00"), ("after", "#009E73")):
        series = day[when]
        right.plot(day["hours"], series["load_forecast"], color=colour, label=f"forecast {when}")
    right.plot(day["hours"], day["load"], "k--", label="real load")
    right.set(xlabel="hour of the first test day", ylabel="MW")
    right.legend()
    figure.savefig(out, dpi=130)
    plt.close(figure)


if __name__ == "__main__":
    main()
