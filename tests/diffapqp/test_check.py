"""The check on answers and certificates, shown wrong ones directly."""

import numpy as np
import pytest
import scipy.sparse as sp

from diffapqp.problem.apqp import APQP
from diffapqp.problem.scaled import ScaledProblem


def sample_of(P, A, G, q, r):
    n = len(q)
    P, A, G = (sp.csr_array(np.reshape(M, (-1, n)).astype(float)) for M in (P, A, G))
    offset = np.concatenate([q, r, [0.0]])
    apqp = APQP(P, A, G, sp.csr_array((len(offset), 0)), offset)
    return ScaledProblem(apqp).sample(np.zeros(0), np.zeros(0))


def residual(sample, x, y):
    return sample.checked(*sample.normalised(np.concatenate([x, y])))[1]


@pytest.mark.parametrize("seed", range(5))
def test_each_fault_shows_equally_in_any_units(seed):
    """Minimise ½‖x‖² − 3x₁ + 1e9 x₃ with x₁ + x₂ = 1, x₁ ≤ 1.5 and x₃ ≥ 0."""
    rng = np.random.default_rng(seed)
    d, e, c = (10 ** rng.uniform(-6, 8, size) for size in (3, 3, 1))
    M, q, r = np.array([[1, 1, 0], [1, 0, 0], [0, 0, -1]]), [-3, 0, 1e9], [1, 1.5, 0]
    M, q, r = e[:, None] * M / d, c * q / d, e * r
    sample = sample_of(np.diag(c / d**2), M[:1], M[1:], q, r)
    answers = np.array(
        [
            [1.5, -0.5, 0, 0.5, 1, 1e9],  # right
            [1.5, -0.499, 0, 0.499, 1.001, 1e9],  # off the equality
            [1.501, -0.501, 0, 0.501, 0.998, 1e9],  # past the bound
            [1.4, -0.4, 0, 0.4, 1.2, 1e9],  # a multiplier on a slack row
            [1.5, -0.5, 0, 0.5, 1.001, 1e9],  # not stationary, beside a cost of 1e9
            [1.5, -0.5, np.nan, 0.5, 1, 1e9],
        ]
    )
    residuals = [residual(sample, answer[:3] * d, answer[3:] * c / e) for answer in answers]
    assert residuals[0] < 1e-15
    assert min(residuals[1:]) > 5e-5


def test_a_runaway_answer_does_not_excuse_itself():
    q, r = np.zeros(2), np.ones(1)
    sample = sample_of(np.zeros((2, 2)), [1, -1], [], q, r)
    assert residual(sample, [1e13, 1e13], [0]) > 1e-7
    q, r = np.array([1.0, -1]), np.array([1.0, -1])
    sample = sample_of(np.zeros((2, 2)), [], [1, 1, -1, -1], q, r)
    assert residual(sample, [0.5, 0.5], [1e18, 1e18]) > 1e-7


def test_only_true_certificates_pass():
    q, r = np.array([1.0, -1]), np.array([1.0, -2, 0])
    check = sample_of(np.zeros((2, 2)), [], [1, 1, -1, -1, 0, -1], q, r).problem.check
    assert check.infeasibility(r, np.array([1.0, 1, 0])) == pytest.approx(1 / 3)
    assert not check.infeasibility(r, np.array([1.0, 1.001, 0]))
    assert not check.infeasibility(np.array([2.0, -1, 0]), np.array([-1.0, -1, 0]))
    assert check.descent(q, r, np.array([-1.0, 1])) == 1
    assert not check.descent(q, r, np.array([-1.0, 1.001]))
    assert not check.descent(-q, r, np.array([1.0, -1]))
