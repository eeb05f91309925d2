import numpy as np
import pytest
from scipy.signal import lfilter

from reports.statistics.gains import gain

TRIALS = 600


def simulated(seeds, days, correlation, seed_spread, skewed=False):
    """Savings with a true mean of 0: an AR(1) series, an effect of each seed, and noise."""
    rng = np.random.default_rng(7)
    shape = TRIALS, 1, days + 50
    shocks = rng.exponential(size=shape) - 1 if skewed else rng.normal(size=shape)
    common = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 50:]
    own = seed_spread * rng.normal(size=(TRIALS, seeds, 1))
    return common + own + 0.3 * rng.normal(size=(TRIALS, seeds, days))


@pytest.mark.parametrize(
    "case",
    [(1, 56, 0, 0), (1, 56, 0.6, 0), (3, 56, 0.6, 0.3, True), (3, 56, 0.3, 2), (2, 8, 0.3, 0.3)],
)
def test_the_interval_holds_its_level(case):
    covered = np.mean([low <= 0 <= high for _, low, high in map(gain, simulated(*case))])
    # Three standard errors of the simulation below 95%.
    assert covered > 0.923


@pytest.mark.parametrize("case", [(1, 56, 0.6, 0), (3, 56, 0.3, 2)])
def test_an_interval_for_independent_days_would_not(case):
    days = simulated(*case).mean(axis=1)
    assert np.mean(abs(days.mean(axis=1)) < 2 * days.std(axis=1, ddof=1) / np.sqrt(56)) < 0.8


def test_a_real_gain_is_found():
    assert np.mean([gain(each + 1).low > 0 for each in simulated(3, 56, 0.5, 0.1)]) > 0.8


def test_one_day_has_no_interval():
    assert gain([[3.0], [5.0]]) == (4.0, None, None)
