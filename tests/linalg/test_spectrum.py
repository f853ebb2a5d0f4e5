import numpy as np
import pytest

from ctrlrobust.linalg.spectrum import uncontrollable_eigenvalues, unstable_eigenvalue


@pytest.mark.parametrize("s", [1, 1e8, 1e16])
def test_stability_does_not_depend_on_units(s):
    assert unstable_eigenvalue(np.array([[-1, s], [-1 / s, -1]]), False) is None
    assert unstable_eigenvalue(np.array([[-1, s], [0, -2]]), False) is None
    assert unstable_eigenvalue(np.array([[0.1, s], [0, -1]]), False) == pytest.approx(0.1)


@pytest.mark.parametrize("seed", range(20))
def test_a_hidden_integrator_is_never_called_stable(seed):
    rng = np.random.default_rng(seed)
    triangle = np.triu(rng.standard_normal((5, 5)), 1) - np.diag([0, seed % 2, 1, 2, 3])
    basis = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    assert unstable_eigenvalue(basis @ triangle @ basis.T, False) is not None


@pytest.mark.parametrize("seed", range(10))
def test_a_planted_uncontrollable_mode_is_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((6, 6)), rng.standard_normal((6, 2))
    assert not uncontrollable_eigenvalues(A, B).size
    A[-1], B[-1] = [0, 0, 0, 0, 0, 0.7], 0
    basis = np.linalg.qr(rng.standard_normal((6, 6)))[0] * np.logspace(-5, 5, 6)[:, None]
    found = uncontrollable_eigenvalues(basis @ A @ np.linalg.inv(basis), basis @ B)
    assert found == pytest.approx([0.7])
