"""FAST and validation, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from ctrlrobust import ModelError
from ctrlrobust.scenario import fast_sample_sizes
from examples.scenario_fast import program as rotations
from tests.scenario.problems import BAND, allocation, usage, whole_allocation


def test_detuning_is_the_least_that_satisfies_the_second_samples():
    first, second = fast_sample_sizes(1e-3, 1e-9, 4)
    A = usage(np.random.default_rng(0), first + second)
    solution = allocation(4).solve_fast(A, np.zeros(4), beta=1e-9)
    start = whole_allocation(A[:first])
    assert solution.first_x == pytest.approx(start.x)
    assert solution.x == pytest.approx(start.x / (A @ start.x).max(), rel=1e-9)
    assert solution.suboptimality == pytest.approx(solution.cost - start.fun)
    assert 0 <= solution.cost - allocation(4).solve(A).cost <= solution.suboptimality
    assert solution.guarantee.epsilon == pytest.approx(1e-3, rel=1e-4)
    assert solution.guarantee.epsilon <= 1e-3


def test_no_detuning_when_none_is_needed():
    solution = BAND.solve_fast([0, 1, 0.3, 0.6], [0.5, 9], first=2)
    assert (solution.detuning, solution.suboptimality) == (0, 0)


def test_the_example_of_care_garatti_and_campi():
    delta = np.random.default_rng(0).random((6062, 4))
    solution = rotations.solve_fast(delta, np.zeros(200), beta=1e-9)
    angle = 2 * np.pi * np.arange(200) / (200 + 200 ** (2 * delta[:, 3:]))
    cos, sin = np.cos(angle), np.sin(angle)
    R = np.stack([cos, -sin, sin, cos], axis=-1)
    B = delta[:, [0, 1, 1, 2]].reshape(-1, 2, 2)
    products = ((R.mT * solution.first_x) @ R).reshape(-1, 2, 2, 2, 2)
    peaks = np.linalg.eigvalsh(np.einsum("nabcd,nbd->nac", products, B))  # of Σ x_j R_j B R_j'
    assert peaks[:4000].max() == pytest.approx(1, abs=1e-6)
    assert solution.detuning == pytest.approx(1 - 1 / peaks[4000:].max(), abs=1e-8)
    assert -1.2 < solution.cost < -0.95  # the paper's own draw gave -1.024
    assert 0.00999 < solution.guarantee.epsilon <= 0.01


def test_bad_anchors_and_too_few_samples():
    y = np.linspace(0, 1, 50)
    with pytest.raises(ModelError, match="scenario 49"):
        BAND.solve_fast(y, [0, 0.9])
    with pytest.raises(ModelError, match="bounds"):
        allocation(4).solve_fast(usage(np.random.default_rng(0), 90), -np.ones(4))
    with pytest.raises(ModelError, match="first 40 samples"):
        BAND.solve_fast(y[:30], [0, 9])


def test_validation_counts_violations_and_gives_exact_limits():
    y = np.random.default_rng(0).random(50_000)
    estimate = BAND.validate([0.5, 0.45], y, beta=0.01)
    assert estimate.violations == np.count_nonzero(abs(y - 0.5) > 0.45)
    limits = stats.binomtest(estimate.violations, len(y)).proportion_ci(0.99)
    assert (estimate.lower, estimate.upper) == pytest.approx(tuple(limits))
    assert estimate.lower < 0.1 < estimate.upper == estimate.guarantee.epsilon
