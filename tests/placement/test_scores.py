"""Scores against per-candidate Gramians, quadrature and published benchmarks."""

import control
import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import ctrlrobust as cr
from tests.placement.oracles import gramian, in_units, random_plant

pytestmark = pytest.mark.filterwarnings("ignore::ctrlrobust.CtrlRobustWarning")
TIME_BASES = pytest.mark.parametrize("dt", [0, 0.1])


def everywhere(A, dt=0):
    """The plant with an input and an output at each state."""
    return control.ss(A, np.eye(len(A)), np.eye(len(A)), 0, dt)


def chain(n, below, diagonal, above):
    return below * np.eye(n, k=-1) + diagonal * np.eye(n) + above * np.eye(n, k=1)


@TIME_BASES
def test_equal_one_gramian_per_candidate(dt):
    rng = np.random.default_rng(0)
    sys, root = random_plant(rng, 9, 5, dt=dt), rng.standard_normal((3, 9))
    Q, diagonal = np.array([[2, 1], [1, 3]]), np.arange(9)
    for options, weight in [
        ({}, np.eye(9)),
        ({"weight": root.T @ root}, root.T @ root),
        ({"weight": diagonal}, np.diag(diagonal)),
        ({"weight": scipy.sparse.eye_array(9) * 2}, 2 * np.eye(9)),
        ({"output_weight": Q}, sys.C.T @ Q @ sys.C),
        ({"output_weight": 1}, sys.C.T @ sys.C),
    ]:
        expected = [np.trace(weight @ gramian(sys, [i])) for i in range(5)]
        assert_allclose(cr.actuator_scores(sys, **options), expected, rtol=1e-11)


def test_equal_slycot():
    pytest.importorskip("slycot")
    sys = random_plant(np.random.default_rng(1), 70, 3)
    expected = [np.trace(control.gram(sys[:, i], "c")) for i in range(3)]
    assert_allclose(cr.actuator_scores(sys), expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["building", "cdplayer", "iss", "pde"])
def test_match_published_gramians_in_any_units(data, name):
    file = scipy.io.loadmat(data / "slicot" / f"{name}.mat")
    A, B, C, S, R = (scipy.sparse.csr_array(file[key]).toarray().astype(float) for key in "ABCSR")
    sys, n = control.ss(A, B, C, 0), len(A)
    for d in [np.ones(n), 10 ** np.random.default_rng(0).uniform(-6, 6, n), np.logspace(-6, 6, n)]:
        scaled = in_units(sys, d)
        assert_allclose(cr.actuator_scores(scaled, weight=d**2).sum(), (S**2).sum(), rtol=1e-8)
        each = ((R @ B) ** 2).sum(axis=0)
        assert_allclose(cr.actuator_scores(scaled, output_weight=1), each, rtol=1e-8)
    assert_allclose(cr.place_sensors(sys, 1).scores.sum(), (R**2).sum(), rtol=1e-8)


AWKWARD = {
    "rod": chain(60, 1, -2, 1),
    "cascade": chain(30, 1, -1, 0),
    "nearly a cascade": chain(12, 1, -1.5, 1e-17),
    "springs": np.block([[np.zeros((25, 25)), np.eye(25)], [chain(25, 1, -2, 1), -np.eye(25) / 9]]),
    "apart": scipy.linalg.block_diag(chain(4, -3, -0.1, 3), chain(3, 1, -2, 1), [[-1]]),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("options", [{}, {"horizon": 7}, {"band": (0.2, 1.5)}], ids=str)
@TIME_BASES
def test_do_not_depend_on_units(name, options, dt):
    A = AWKWARD[name]
    sys, n = everywhere(np.eye(len(A)) + A / 200 if dt else A, dt), len(A)
    expected = cr.actuator_scores(sys, **options)
    if not options:
        assert_allclose(expected[0], np.trace(gramian(sys, [0])), rtol=1e-9)
    for d in [10 ** np.random.default_rng(0).uniform(-6, 6, n), np.logspace(-6, 6, n)]:
        scores = cr.actuator_scores(in_units(sys, d), weight=d**2, **options)
        assert_allclose(scores, expected, rtol=1e-9)


def test_discrete_poles_at_zero_and_near_minus_one():
    poles = np.array([0, 0, -1 + 1e-7, 0.5, 1 - 1e-7])
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    sys = control.ss(rotation * poles @ rotation.T, rotation, np.eye(5), 0, True)
    assert_allclose(cr.actuator_scores(sys), 1 / (1 - poles**2), rtol=1e-7)
    assert_allclose(cr.actuator_scores(everywhere(np.eye(4, k=-1), 1)), [4, 3, 2, 1])


@pytest.mark.parametrize(
    ("A", "dt", "named"),
    [
        ([[0, 1], [0, -1]], 0, "at 0,"),
        ([[-1, 1], [1, -1]], None, "at 0,"),
        ([[0, 2], [-2, 0]], 0, "at 0 ± 2j"),
        ([[0.3, 1], [0, -1]], 0, "at 0.3,"),
        ([[0.5, 0.5], [0.5, 0.5]], 1, "at 1,"),
        ([[-1, 1], [0, 0]], True, "at -1,"),
        ([[0.6, 0.8], [-0.8, 0.6]], 1, "at 0.6 ± 0.8j"),
    ],
)
def test_an_eigenvalue_on_or_past_the_boundary_is_named(A, dt, named):
    with pytest.raises(cr.ModelError, match=f"eigenvalue {named}.*horizon"):
        cr.actuator_scores(everywhere(A, dt))


@pytest.mark.parametrize("dt", [0, 1])
def test_an_integrator_hidden_by_a_skew_basis_is_refused(dt):
    rng = np.random.default_rng(0)
    for _ in range(40):
        left, right = (np.linalg.qr(rng.standard_normal((6, 6)))[0] for _ in range(2))
        basis = left * np.logspace(0, 3, 6) @ right
        A = basis * (dt - np.linspace(0, 0.9, 6)) @ np.linalg.inv(basis)
        with pytest.raises(cr.ModelError, match="eigenvalue"):
            cr.actuator_scores(everywhere(A, dt))


@pytest.mark.parametrize("horizon", [1e-4, 0.7, 30])
def test_finite_horizon_of_an_unstable_plant_equals_quadrature(horizon):
    A = np.random.default_rng(2).standard_normal((5, 5)) / 2
    expected, _ = scipy.integrate.quad_vec(
        lambda t: (scipy.linalg.expm(A * t) ** 2).sum(axis=0), 0, horizon, epsrel=1e-12
    )
    assert_allclose(cr.actuator_scores(everywhere(A), horizon=horizon), expected, rtol=1e-10)


def test_finite_horizon_of_integrators_and_stiff_lags():
    T = 1e3
    assert_allclose(cr.actuator_scores(everywhere(np.eye(2, k=1)), horizon=T), [T, T + T**3 / 3])
    assert_allclose(cr.actuator_scores(everywhere(np.zeros((1, 1))), horizon=T), T)
    rates = np.array([1e-6, 1, 1e9])
    scores = cr.actuator_scores(everywhere(np.diag(-rates)), horizon=T)
    assert_allclose(scores, -np.expm1(-2 * rates * T) / (2 * rates), rtol=1e-12)


@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_a_discrete_horizon_counts_steps(steps):
    A = np.random.default_rng(3).standard_normal((4, 4))
    expected = sum((np.linalg.matrix_power(A, k) ** 2).sum(axis=0) for k in range(steps))
    assert_allclose(cr.actuator_scores(everywhere(A, 0.1), horizon=steps), expected, rtol=1e-12)


def test_a_horizon_that_overflows_is_explained():
    with pytest.raises(cr.ModelError, match=r"overflows.*eigenvalue at 2"):
        cr.actuator_scores(everywhere(np.diag([2, -1])), horizon=1e4)


@TIME_BASES
@pytest.mark.parametrize("band", [(0, 0.8), (0.5, 3), (2, np.inf)], ids=str)
@pytest.mark.parametrize("defective", [False, True])
def test_a_band_equals_the_integral_over_frequency(dt, band, defective):
    sys = random_plant(np.random.default_rng(4), 5, 3, dt=dt)
    if defective:
        sys = control.ss(chain(5, 0, -0.5, 1), sys.B, sys.C, 0, dt)

    def density(frequency):
        point = np.exp(1j * frequency * dt) if dt else 1j * frequency
        response = np.linalg.solve(point * np.eye(5) - sys.A, sys.B)
        return (abs(response) ** 2).sum(axis=0) * (dt or 1) / np.pi

    top = min(band[1], np.pi / dt) if dt else band[1]
    expected, _ = scipy.integrate.quad_vec(density, band[0], top, epsrel=1e-11)
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert_allclose(cr.actuator_scores(sys, band=band), expected, rtol=1e-8)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_bands_of_a_large_plant_add_up():
    sys = random_plant(np.random.default_rng(5), 150, 4)
    parts = [cr.actuator_scores(sys, band=band) for band in [(0, 0.4), (0.4, np.inf)]]
    assert_allclose(sum(parts), cr.actuator_scores(sys), rtol=1e-10)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    responses = [np.linalg.solve(0.2j * (x + 1) * np.eye(150) - sys.A, sys.B) for x in nodes]
    expected = 0.2 / np.pi * weights @ (np.abs(responses) ** 2).sum(axis=1)
    assert_allclose(parts[0], expected, rtol=1e-9)


def test_an_unseen_input_scores_zero_and_never_less():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    sys = control.ss(rotation * -np.arange(1, 9) @ rotation.T, rotation, rotation.T[:1], 0)
    scores = cr.actuator_scores(sys, output_weight=1)
    assert_allclose(scores, np.eye(8)[0] / 2, atol=1e-14)
    assert (scores >= 0).all()
