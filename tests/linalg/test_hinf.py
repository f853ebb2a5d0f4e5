import control
import numpy as np
import pytest
import scipy.linalg

from ctrlrobust.linalg.hinf import hinf_norm


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_matches_slycot_in_any_units(seed, discrete):
    pytest.importorskip("slycot")
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in [(7, 7), (7, 2), (3, 7), (3, 2)])
    poles = np.linalg.eigvals(A)
    A = A / (1.05 * abs(poles).max()) if discrete else A - (poles.real.max() + 0.3) * np.eye(7)
    norm, frequency = control.linfnorm(control.ss(A, B, C, D, int(discrete)))
    d = np.logspace(-5, 5, 7)
    peak = hinf_norm(A * d / d[:, None], B / d[:, None], C * d, D, discrete=discrete)
    assert peak.norm == pytest.approx(norm, rel=1e-8)
    assert peak.frequency == pytest.approx(frequency, abs=1e-3)


def test_finds_a_very_narrow_peak():
    modes = [[[0, 1], [-k, -c]] for k, c in [(0.5, 2e-4), (1, 2e-5), (2, 2e-6)]]
    B = np.array([[1.0, 0, 1, 0, 1, 0]]).T
    peak = hinf_norm(scipy.linalg.block_diag(*modes), B, B.T, np.zeros((1, 1)))
    assert peak == pytest.approx((500000.0001, np.sqrt(2)), rel=1e-7)


def test_edge_cases():
    one = np.ones((1, 1))
    assert hinf_norm(one, one, one, one).norm == np.inf
    assert hinf_norm(0 * one, one, one, one).norm == np.inf
    assert hinf_norm(-one, 0 * one, one, 0 * one).norm == 0
    assert hinf_norm(-one, one, -one, one) == (1, np.inf)
    assert hinf_norm(-one / 2, one, one, 0 * one, discrete=True) == pytest.approx((2, np.pi))
    assert hinf_norm(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 3 * one).norm == 3
