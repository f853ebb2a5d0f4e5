import numpy as np
import pytest
import scipy.linalg

from ctrlrobust.linalg.riccati import solve_riccati


def problem(seed, n=6, m=2):
    rng = np.random.default_rng(seed)
    weight = rng.normal(size=(n + m, n + m))
    weight = weight @ weight.T
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    return A, B, weight[:n, :n], weight[n:, n:], weight[:n, n:]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_matches_scipy_in_any_units(seed, discrete):
    A, B, Q, R, S = problem(seed)
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    d = np.logspace(-6, 6, len(A))
    units = np.outer(d, d)
    found = solve_riccati(
        A * d / d[:, None], B / d[:, None], Q * units, R, S * d[:, None], discrete=discrete
    )
    np.testing.assert_allclose(found.P / units, peer(A, B, Q, R, s=S), rtol=1e-7)


def test_indefinite_weight_has_a_solution_only_above_the_norm():
    one = np.ones((1, 1))  # 1 / (s + 1) has norm 1: -2 P + 1 + P² / γ² = 0
    assert solve_riccati(-one, one, one, -4 * one).P == pytest.approx(4 - np.sqrt(12))
    assert solve_riccati(-one, one, one, -0.99 * one) is None
    # 1 / (z - 0.5) has norm 2
    assert solve_riccati(one / 2, one, one, -4.01 * one, discrete=True) is not None
    assert solve_riccati(one / 2, one, one, -3.99 * one, discrete=True) is None


def test_deadbeat_control_has_a_singular_input_weight():
    one = np.ones((1, 1))
    assert solve_riccati(2 * one, one, one, 0 * one, discrete=True).K == pytest.approx(2)


def test_an_unstabilisable_plant_has_no_solution():
    assert solve_riccati(np.diag([1.0, -1]), np.array([[0.0], [1]]), np.eye(2), np.eye(1)) is None


def test_no_state_weight_mirrors_the_unstable_poles():
    A, B = np.diag([2.0, -1]), np.ones((2, 1))
    K = solve_riccati(A, B, np.zeros((2, 2)), np.eye(1)).K
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(A - B @ K)), [-2, -1])
    assert not solve_riccati(-np.eye(2), B, np.zeros((2, 2)), np.eye(1)).P.any()
