"""The sequential test's error rates, on simulated rounds."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

from bench.regression.sequential import ANALYSES, confidence
from reports.comparison.judge import ALPHA, PairedRule
from reports.statistics.ratios import Estimate, ratio_of_rounds

# About what a minute holds.
MOST_ROUNDS = 100
STOPS = [*(n for n in ANALYSES if n < MOST_ROUNDS), MOST_ROUNDS]
MIN_EFFECT = 0.05
NOISES = {
    "normal": lambda rng, n: rng.normal(0, 0.03, n),
    "heavy tails": lambda rng, n: 0.02 * rng.standard_t(3, n),
    # Now and then a process takes 30% longer, as it does beside another program.
    "unlucky processes": lambda rng, n: rng.normal(0, 0.02, n) + 0.26 * (rng.random(n) < 0.03),
}


def run(rng, slowdown, noise, cells=1):
    """The verdict on one cell, by the gate's own analyses, on a machine whose speed wanders."""
    speed = np.cumsum(rng.normal(0, 0.1, MOST_ROUNDS))
    going_first = 0.02 * (-1) ** np.arange(MOST_ROUNDS)
    base = np.exp(speed + noise(rng, MOST_ROUNDS))
    new = np.exp(speed + noise(rng, MOST_ROUNDS) + going_first) * (1 + slowdown)
    for n in STOPS:
        pair = dict(enumerate(new[:n])), dict(enumerate(base[:n]))
        time = ratio_of_rounds([pair], confidence(n, cells))
        if (slower := is_slower(time, n)) is not None:
            return "slower" if slower else "fine"
    return None


def is_slower(time, rounds):
    record = SimpleNamespace(round_count=rounds)
    return PairedRule(MIN_EFFECT, 0.95).is_slower(record, record, time)


def share(verdict, slowdown, noise, trials=300):
    rng = np.random.default_rng(0)
    return sum(run(rng, slowdown, NOISES[noise]) == verdict for _ in range(trials)) / trials


def test_all_analyses_of_all_cells_spend_no_more_than_alpha():
    assert ANALYSES[:6] == [4, 6, 8, 12, 16, 24]
    assert 7 * sum(1 - confidence(n, cells=7) for n in ANALYSES) <= ALPHA
    assert confidence(13, 1) == confidence(16, 1)


@pytest.mark.parametrize("noise", NOISES)
def test_unchanged_code_passes_and_ten_percent_is_caught(noise):
    assert share("slower", 0.0, noise) <= 0.004
    assert share("fine", 0.0, noise) >= 0.98
    assert share("slower", 0.10, noise) >= 0.98


@pytest.mark.parametrize("noise", NOISES)
def test_the_promises_hold_at_their_edges(noise):
    assert share("fine", MIN_EFFECT, noise) <= ALPHA / 2
    assert share("slower", MIN_EFFECT / 2, noise) <= ALPHA / 2


def test_many_cells_raise_no_more_false_alarms_than_one():
    rng = np.random.default_rng(1)
    gates = [[run(rng, 0.025, NOISES["normal"], cells=20) for _ in range(20)] for _ in range(40)]
    assert sum("slower" in verdicts for verdicts in gates) <= 2


def test_noise_that_swamps_the_effect_leaves_it_undecided():
    rng = np.random.default_rng(2)
    verdicts = [run(rng, 0.1, lambda rng, n: rng.normal(0, 0.5, n)) for _ in range(100)]
    assert verdicts.count(None) >= 80 and verdicts.count("fine") <= 2


def test_no_interval_gives_no_verdict():
    for value, interval in itertools.product((0.5, 2.0), (None, (0.0, math.inf))):
        assert is_slower(Estimate(value, interval), 8) is None
