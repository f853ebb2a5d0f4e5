import control
import numpy as np
import pytest

from ctrlrobust.linalg.lyapunov import Lyapunov


def stable_matrix(n, discrete, rng):
    A = rng.standard_normal((n, n))
    eigenvalues = np.linalg.eigvals(A)
    if discrete:
        return 0.95 * A / np.abs(eigenvalues).max()
    return A - (eigenvalues.real.max() + 0.1) * np.eye(n)


def residual(A, P, Q, discrete):
    left = A.T @ P @ A - P if discrete else A.T @ P + P @ A
    return np.linalg.norm(left + Q) / (np.linalg.norm(A) * np.linalg.norm(P))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 49, 130, 211])
def test_both_equations_have_small_residuals(n, discrete):
    rng = np.random.default_rng(n)
    A, root = stable_matrix(n, discrete, rng), rng.standard_normal((n, 2))
    Q, equation = root @ root.T, Lyapunov(A, discrete)
    assert equation.unstable_eigenvalue is None
    assert residual(A, equation.observability(Q), Q, discrete) < 1e-14
    assert residual(A.T, equation.controllability(Q), Q, discrete) < 1e-14
    assert np.sort_complex(equation.eigenvalues) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(A))
    )


@pytest.mark.parametrize("discrete", [False, True])
def test_the_units_of_the_states_do_not_matter(discrete):
    rng = np.random.default_rng(0)
    A, d = stable_matrix(12, discrete, rng), np.logspace(-6, 6, 12)
    P = Lyapunov(A, discrete).observability(np.eye(12))
    scaled = Lyapunov(A * d / d[:, None], discrete).observability(np.diag(d**2))
    np.testing.assert_allclose(scaled / np.outer(d, d), P, atol=1e-11 * P.max())


@pytest.mark.parametrize(
    ("A", "discrete", "named"),
    [([[0, 1], [0, -1]], False, 0), ([[0, 2], [-2, 0]], False, 2j), ([[-1, 1], [0, 0]], True, -1)],
)
def test_an_eigenvalue_on_the_boundary_is_found(A, discrete, named):
    assert Lyapunov(np.array(A, float), discrete).unstable_eigenvalue == pytest.approx(named)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_cost_is_the_trace_of_the_solution(discrete):
    rng = np.random.default_rng(2)
    d = np.logspace(-3, 3, 60)
    A, root, E = stable_matrix(60, discrete, rng), *rng.standard_normal((2, 60, 5))
    root[::3] = E[10:40] = 0
    solve = control.dlyap if discrete else control.lyap
    expected = np.trace(E.T @ solve(A.T, root @ root.T) @ E)
    form, root = Lyapunov(A * d / d[:, None], discrete), d[:, None] * root
    assert form.cost(root @ root.T, E / d[:, None]) == pytest.approx(expected, rel=1e-9)
    assert form.cost(np.zeros((60, 60)), E) == 0


def test_no_states():
    assert Lyapunov(np.zeros((0, 0))).observability(np.zeros((0, 0))).shape == (0, 0)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_shuffled_cascade_keeps_its_parts_apart(discrete):
    rng = np.random.default_rng(0)
    part = rng.permutation(np.repeat(np.arange(5), [3, 1, 4, 1, 2]))
    A = rng.standard_normal((11, 11)) * (part[:, None] <= part) / 8 - 0.5 * np.eye(11)
    d = 10.0 ** rng.permutation([-12, -6, 0, 6, 12])[part]
    scaled = Lyapunov(A * d / d[:, None], discrete)
    assert [block.stop - block.start for block in scaled.blocks] == [3, 1, 4, 1, 2]
    P = scaled.observability(np.diag(d**2)) / np.outer(d, d)
    residual = np.eye(11) + (A.T @ P @ A - P if discrete else A.T @ P + P @ A)
    assert np.abs(residual).max() < 1e-13


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_large_equation_has_a_small_residual(diagonal):
    rng = np.random.default_rng(1)
    A, Q = rng.standard_normal((2, 210, 210)) / 15
    A, Q = A - 2 * np.eye(210), np.diag(np.arange(210) % 3) if diagonal else Q + Q.T
    form = Lyapunov(A)
    P, W = form.observability(Q), form.controllability(Q)
    assert np.abs([A.T @ P + P @ A + Q, A @ W + W @ A.T + Q]).max() < 1e-12
