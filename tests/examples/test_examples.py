"""The examples at a reduced size: each draws its plot, and shows what its text says it does."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path):
    def run(name, **size):
        out = tmp_path / "plot.png"
        result = runpy.run_path(str(ROOT / "examples" / name))["main"](out=out, **size)
        assert len(np.unique(imread(out).reshape(-1, 4), axis=0)) > 100
        return result

    return run


def test_training_for_profit_beats_training_the_same_model_for_accuracy(run):
    regret = run("arbitrage.py", days=128, epochs=5)
    assert 0 < regret["profit"] < 0.95 * regret["squared error"]


@pytest.mark.filterwarnings("ignore:.*regularization_eps")
def test_a_shortest_path_is_learnt_only_with_the_regulariser(run):
    curves = run("shortest_path.py", count=80, epochs=4)
    assert curves["ε = 0"][-1] == curves["ε = 0"][0] == curves["ε = 1"][0]
    assert curves["ε = 1"][-1] < 0.6 * curves["ε = 1"][0]


def test_congestion_parts_the_prices(run):
    prices, gradient = run("prices.py", hours=8)
    assert prices.shape == (8, 118)
    assert np.ptp(prices[0]) < 1e-6 and np.ptp(prices[-1]) > 1
    assert gradient.max() > 0


def test_a_filters_rows_are_learnt_from_its_answers(run):
    assert run("learned_constraint.py", count=64, steps=80) < 0.1
