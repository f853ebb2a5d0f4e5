"""The robust linear estimator, against the semidefinite program, a search and simulation."""

import numpy as np
import picos
import pytest

from ctrlrobust import ModelError
from ctrlrobust import counterparts as cp


def problem(seed, m=5, n=4):
    rng = np.random.default_rng(seed)
    A, f, shape = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=(n, n))
    root = 0.3 * rng.normal(size=(m, m))
    return A, f, shape, root @ root.T, rng.normal(size=(m, 2)), rng.normal(size=(3, n))


def worst_bias(estimator, A, f, shape, B, C, level, center=0):
    """Ascend over the signal, for which the worst Δ has a closed form."""
    x, rng = estimator.weights, np.random.default_rng(0)
    mismatch, size = f - x @ A, level * np.linalg.norm(x @ B)
    xi, sign = rng.normal(size=(40, len(f))), np.repeat([1, -1], 20)
    for _ in range(500):
        xi /= np.linalg.norm(xi, axis=1, keepdims=True)
        v = center + xi @ shape.T
        seen = np.linalg.norm(v @ C.T, axis=1)
        xi = (sign[:, None] * mismatch + size * (v @ C.T / seen[:, None]) @ C) @ shape
    return (sign * (v @ mismatch - estimator.offset) + size * seen).max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [0, 0.05, 1])
def test_it_equals_the_textbook_program_and_its_error_is_attained(seed, level):
    A, f, shape, noise, B, C = problem(seed, m=3 + seed)
    found = cp.robust_estimator(
        A, f, signal=cp.Ellipsoid(shape), noise=noise, left=B, right=C, level=level
    )
    x, bias, error = (
        picos.RealVariable("x", len(A)),
        picos.RealVariable("b"),
        picos.RealVariable("e"),
    )
    mu, G = picos.RealVariable("mu"), C @ shape
    g, h = picos.Constant(shape.T) * (f - picos.Constant(A.T) * x), level * picos.Constant(B.T) * x
    program = picos.Problem()
    program.minimize = error
    core = bias * picos.I(4) - mu * picos.Constant(G.T @ G)
    program += picos.block([[bias, g.T, h.T], [g, core, 0], [h, 0, mu * picos.I(2)]]) >> 0
    program += abs(bias // (picos.Constant(np.linalg.cholesky(noise).T) * x)) <= error
    assert found.error == pytest.approx(program.solve(solver="cvxopt").value, rel=1e-5)
    attained = worst_bias(found, A, f, shape, B, C, level)
    variance = found.weights @ noise @ found.weights
    assert found.error == pytest.approx(np.sqrt(attained**2 + variance), rel=1e-5)
    assert found.bias >= attained * (1 - 1e-12)
    assert (found.exact, found.offset) == (True, 0)


@pytest.mark.parametrize("level", [0, 0.1])
def test_a_center_is_subtracted_and_the_bound_holds(level):
    A, f, shape, noise, B, C = problem(0)
    center = np.array([3, -2, 0, 1])
    signal = cp.Ellipsoid(shape, center=center)
    found = cp.robust_estimator(A, f, signal=signal, noise=noise, left=B, right=C, level=level)
    attained = worst_bias(found, A, f, shape, B, C, level, center)
    assert attained * (1 - 1e-12) <= found.bias <= attained * (1.2 if level else 1 + 1e-9)
    assert found.exact == (level == 0)
    assert found(A @ center) == pytest.approx(f @ center)


def test_simulated_errors_reach_the_bound_for_the_worst_signal():
    A, f, shape, noise, _, _ = problem(1)
    found = cp.robust_estimator(A, f, signal=cp.Ellipsoid(shape), noise=noise)
    v = cp.Ellipsoid(shape).maximizer(f - found.weights @ A)
    y = np.random.default_rng(0).multivariate_normal(A @ v, noise, 100_000)
    assert np.sqrt(np.mean((found(y) - f @ v) ** 2)) == pytest.approx(found.error, rel=0.01)


def test_units_change_nothing():
    A, f, shape, noise, B, C = problem(2)
    plain = cp.robust_estimator(
        A, f, signal=cp.Ellipsoid(shape), noise=noise, left=B, right=C, level=0.1
    )
    y, v = np.logspace(-9, 9, 5), np.logspace(6, -6, 4)
    scaled = cp.robust_estimator(
        y[:, None] * A / v,
        1e7 * f / v,
        signal=cp.Ellipsoid(v[:, None] * shape),
        noise=noise * np.outer(y, y),
        left=1e5 * y[:, None] * B,
        right=C / v,
        level=1e-6,
    )
    assert scaled.error == pytest.approx(1e7 * plain.error, rel=1e-8)
    assert scaled.weights * y == pytest.approx(1e7 * plain.weights, rel=1e-4)


def test_exact_measurements_leave_no_error():
    A, f, shape, *_ = problem(3)
    assert cp.robust_estimator(A, f, signal=cp.Ellipsoid(shape)).error < 1e-12


def test_a_level_alone_perturbs_all_of_the_matrix():
    found = cp.robust_estimator([[1]], [1], signal=cp.Ellipsoid([10]), level=0.3)
    assert found.error == pytest.approx(3)


def test_bad_input_is_named():
    with pytest.raises(ModelError, match="left must be a matrix"):
        cp.robust_estimator(np.eye(2), [1, 0], signal=cp.NormBall(2), left=[1, 2])
    with pytest.raises(ModelError, match="Use an Ellipsoid"):
        cp.robust_estimator(np.eye(2), [1, 0], signal=cp.Box(dimension=2))
    with pytest.raises(ModelError, match="A must have shape"):
        cp.robust_estimator(np.eye(3), [1, 0], signal=cp.NormBall(2))
    with pytest.raises(ModelError, match="noise must be positive semidefinite"):
        cp.robust_estimator(np.eye(2), [1, 0], signal=cp.NormBall(2), noise=[1, -1])
