"""The worst H2 norm for constant blocks, against grids of plants and numerical integration."""

import dataclasses
import itertools
import math
import pickle
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.linalg.polynomials import PolynomialMatrix
from ctrlrobust.linalg.verified import Enclosure, Exact
from ctrlrobust.lmi import BandH2Certificate, worst_case_h2

s = control.tf("s")


def h2_norm(sys):
    A, (units, _) = scipy.linalg.matrix_balance(sys.A, permute=False, separate=True)
    B, C = sys.B / units[:, None], sys.C * units
    if sys.dt:
        gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    else:
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    return math.sqrt(np.trace(C @ gramian @ C.T) + (sys.D**2).sum())


def random_model(count, rational, discrete):
    """Return a model in poor units, and a level near the one that destabilises it."""
    rng = np.random.default_rng([count, rational, discrete])
    n, sizes = 4, rng.integers(1, 3, count).tolist()
    m = sum(sizes)
    A = rng.standard_normal((n, n))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)
    B, C, D = (rng.standard_normal(shape) for shape in [(n, m + 2), (m + 2, n), (m + 2, m + 2)])
    D[:m, :m] *= rational
    if discrete:
        A = scipy.linalg.expm(A / 2)
    else:  # the parameters enter B or C, but make no direct term
        D[np.s_[m:] if count % 2 else np.s_[:, m:]] = 0
    units, time = 10 ** rng.uniform(-4, 4, n), 1 if discrete else 10 ** rng.uniform(-3, 3)
    A, B, C = time * A * units / units[:, None], time * B / units[:, None], C * units
    model = cr.UncertainSystem.from_lft(control.ss(A, B, C, D, discrete), sizes)
    return model, 0.8 * cr.stability_radius(model).upper


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("rational", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_bound_is_true_and_within_three_percent(count, rational, discrete):
    model, level = random_model(count, rational, discrete)
    worst = worst_case_h2(model, level=level, time_varying=False)
    grid = itertools.product(np.linspace(-level, level, round(50 ** (1 / count))), repeat=count)
    assert max(h2_norm(model.at(point)) for point in grid) <= worst.upper <= 1.03 * worst.lower
    assert h2_norm(model.at(worst.perturbation)) == pytest.approx(worst.lower, rel=1e-6)
    assert worst.certificate.verify(exact=count == 1)


def oscillator():
    k, m = cr.Parameter("k", 0.5, 1.5), cr.Parameter("m", 0.8, 1.2)
    return cr.ss([[0, 1], [-k / m, -0.01 / m]], [[0], [1 / m]], [[1, 0]], 0)


def test_a_lightly_damped_oscillator_has_its_textbook_norm():
    worst = worst_case_h2(oscillator(), time_varying=False)
    true = math.sqrt(1 / (2 * 0.01 * 0.5))  # the square is 1 / (2 c k), whatever the mass
    assert worst.lower == pytest.approx(true)
    assert true <= worst.upper <= 1.03 * true


def test_a_channel_that_no_signal_reaches_costs_no_boxes():
    m, k = cr.Parameter("m", 0.8, 1.2), cr.Parameter("k", 0.5, 1.5)
    A, B = [[1, 0.01], [-0.01 * k / m, 0.99]], [[0, 0], [0.01, 0.01 / (m * k**2)]]
    worst = worst_case_h2(cr.ss(A, B, [[1, 0]], 0, 0.01)[:, 0], time_varying=False)
    assert worst.upper <= 1.01 * worst.lower
    assert len(worst.certificate.pieces) < 30


def test_an_edited_claim_fails():
    model, level = random_model(2, True, False)
    proof = pickle.loads(pickle.dumps(worst_case_h2(model, level=level, time_varying=False)))
    proof, low, edit = proof.certificate, 0.999 * proof.lower, dataclasses.replace
    assert proof.verify()
    lowered = tuple(edit(piece, bound=low) for piece in proof.pieces)
    bare = tuple(edit(piece, energy=piece.energy.times(0)) for piece in proof.pieces)
    for changes in [
        {"bound": low},
        {"bound": low, "pieces": lowered},
        {"pieces": proof.pieces[1:]},
        {"pieces": bare},
        {"level": 1.3 * level},
        {"system": 2 * model},
    ]:
        assert not edit(proof, **changes).verify()


def test_an_unstable_system_has_no_polynomial_proof():
    a = cr.Parameter("a", 1, 2)
    proof = worst_case_h2(
        oscillator() * cr.tf(1, [1, a]), level=0.3, time_varying=False
    ).certificate
    growing = oscillator() * cr.tf(1, [1, -a])
    assert proof.verify()
    assert not dataclasses.replace(proof, system=growing).verify()


def test_a_worst_plant_inside_the_range_is_covered():
    k = cr.Parameter("k", 0.5, 2.5)
    model = cr.tf(1, [1, 0.1, k]) * (1 / (s**2 + 0.1 * s + 2))
    worst = worst_case_h2(model, time_varying=False)
    true = max(h2_norm(model.at({"k": value})) for value in np.linspace(1.8, 2.1, 31))
    assert true <= worst.upper <= 1.03 * true


@pytest.mark.parametrize("place", ["before", "both"])
def test_an_impulse_may_meet_a_dead_time_first(place):
    k, K = cr.Parameter("k", 0.8, 1.2), 1 + 0.5 / s
    G = k / (3 * s + 1)
    plant = {
        "before": G * cr.delay(0.5),
        "both": cr.delay(0.2) * G * cr.delay(0.3),
    }[place]
    omega = np.geomspace(1e-4, 1e5, 20000)
    exact = 1.2 * np.exp(-0.5j * omega) / (3j * omega + 1)
    true = math.sqrt(np.trapezoid(abs(exact / (1 + exact * K(1j * omega))) ** 2, omega) / math.pi)
    worst = worst_case_h2(cr.feedback(plant, K), time_varying=False)
    assert true <= worst.upper <= 1.25 * worst.lower
    assert worst.certificate.verify()
    if isinstance(proof := worst.certificate, BandH2Certificate):
        for changes in [{"bound": true}, {"bands": proof.bands[1:]}, {"corner": 2 * proof.corner}]:
            assert not dataclasses.replace(proof, **changes).verify()


def test_many_parameters_get_a_finite_bound():
    model = cr.ss([[0, 1], [-1, -0.02]], [[0], [1]], [[1, 0]], 0)
    springs = sum(cr.Parameter(f"k{i}", -0.05, 0.05) for i in range(7))
    worst = worst_case_h2(cr.feedback(model, springs), time_varying=False)
    assert math.sqrt(1 / (2 * 0.02 * 0.65)) <= worst.upper < math.inf
    assert worst.certificate.verify()


@pytest.mark.parametrize("kind", [Enclosure, Exact])
def test_a_polynomial_is_positive_only_if_it_is_so_on_the_whole_box(kind):
    def square_plus(constant):
        t = PolynomialMatrix.affine(np.array([[0.0]]), [np.eye(1)]).map(kind.of)
        return t @ t + t.constant(kind.of(np.array([[constant]])))

    assert square_plus(1.001).is_positive()
    assert not square_plus(-0.5).is_positive()  # though it is at both corners


def test_an_enclosed_product_holds_the_exact_one():
    rng = np.random.default_rng(0)
    a, b = (PolynomialMatrix.affine(M[0], M[1:]) for M in rng.standard_normal((2, 3, 5, 5)))
    enclosed, exact = (a.map(k.of) @ b.map(k.of) @ a.map(k.of) for k in (Enclosure, Exact))
    errors = sum(
        abs(term.integers * Fraction(2) ** term.exponent - np.vectorize(Fraction)(found.value))
        for term, found in zip(exact.terms.values(), enclosed.terms.values(), strict=True)
    )
    assert (errors <= sum(term.error for term in enclosed.terms.values())).all()
    assert errors.any()


@pytest.mark.parametrize("corners", [[(1, 1), (2, 1), (1.5, 3)], [(1, 1), (1, 3), (2, 1), (2, 3)]])
def test_a_polytope_of_constant_plants_is_as_tight(corners):
    vertices = [control.ss([[0, 1], [-k, -0.05]], [[0], [1]], [[c, 0]], 0) for k, c in corners]
    model = cr.PolytopicSystem(vertices)
    assert worst_case_h2(model, level=0.9).upper == math.inf
    worst = worst_case_h2(model, level=0.9, time_varying=False)
    assert h2_norm(model.at(worst.perturbation)) == pytest.approx(worst.lower)
    shares = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.2), 50)
    sampled = max(h2_norm(model.at(0.9 * w + 0.1 / len(w))) for w in shares)
    assert sampled <= worst.upper <= 1.03 * worst.lower
    assert worst.certificate.verify()
