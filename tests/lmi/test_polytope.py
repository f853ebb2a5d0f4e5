from dataclasses import replace

import control
import numpy as np
import pytest

from ctrlrobust.lmi import decay_rate, robust_stability, stability_radius
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from tests.lmi.textbook_feedback import solve


def polytope(matrices, dt=0):
    return PolytopicSystem((A, np.ones(len(A)), None, 0, dt) for A in np.array(matrices, float))


def random_vertices(dt):
    rng = np.random.default_rng(1)
    return 0.2 * rng.standard_normal((4, 3, 3)) + (0.3 if dt else -1) * np.eye(3)


def textbook_margin(plants, level, decay=0.0):
    """Return the greatest margin of a common Lyapunov matrix of unit trace."""
    import picos

    centre, dt, identity = plants.nominal.A, plants.nominal.dt, picos.I(3)
    P, margin, problem = picos.SymmetricVariable("P", 3), picos.RealVariable("t"), picos.Problem()
    problem += [P >> margin * identity, picos.trace(P) == 1]
    for vertex in plants.vertices:
        A = picos.Constant(centre + level * (vertex.A - centre))
        change = np.exp(2 * decay * dt) * A.T * P * A - P if dt else A.T * P + P * A + 2 * decay * P
        problem += change << -margin * identity
    problem.maximize = margin
    return solve(problem).value


@pytest.mark.parametrize("dt", [0, 0.5])
def test_radius_and_decay_are_the_textbook_ones(dt):
    plants = polytope(random_vertices(dt), dt)
    radius, decay = stability_radius(plants), decay_rate(plants)
    assert textbook_margin(plants, radius.lower) > 0 > textbook_margin(plants, 1.005 * radius.lower)
    assert textbook_margin(plants, 1, decay.lower) > -1e-8
    assert textbook_margin(plants, 1, 1.005 * decay.lower) < 0
    assert radius.converged
    assert radius.certificate.verify(exact=True)
    assert decay.certificate.verify(exact=True)
    poles = plants.at(radius.perturbation).poles()
    assert 0 <= (abs(poles).max() - 1 if dt else poles.real.max()) < 1e-6
    for exact in (False, True):
        assert not replace(radius.certificate, level=1.01 * radius.lower).verify(exact=exact)
        assert not replace(decay.certificate, decay=1.01 * decay.lower).verify(exact=exact)


def test_units_of_states_and_time_do_not_matter():
    vertices, d = random_vertices(0), np.array([1e-6, 1, 1e5])
    expected = stability_radius(polytope(vertices)).lower
    for scaled in (vertices * d / d[:, None], 1e12 * vertices, 1e-12 * vertices):
        assert stability_radius(polytope(scaled)).lower == pytest.approx(expected, rel=2e-3)


def test_the_three_answers():
    sys = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    spring = UncertainSystem.from_intervals(sys, [[0, 0], [1, 0]]).to_polytope()
    answers = [robust_stability(spring, level=level) for level in (1.3, 1.5, 3)]
    assert [answer.status for answer in answers] == ["stable", "unknown", "unstable"]
    assert spring.at(answers[2].perturbation).poles().real.max() > 0
    radius = stability_radius(spring)
    assert (radius.lower, radius.upper) == pytest.approx((7**0.5 / 2, 2), rel=1e-3)


def test_stable_vertices_may_have_an_unstable_plant_between_them():
    plants = polytope([[[-1, 3], [0, -1]], [[-1, 0], [3, -1]], -3 * np.eye(2)])
    answer = robust_stability(plants)
    assert answer.status == "unstable"
    assert min(answer.perturbation) >= 0
    assert plants.at(answer.perturbation).poles().real.max() > 0


def test_extreme_radii():
    assert stability_radius(polytope([[[0.1, 1], [0, -1]]] * 2)).lower == 0
    assert stability_radius(polytope([[[-1, k], [0, -1]] for k in (-1, 1)])).lower == np.inf
    assert decay_rate(polytope([[[-1, 2], [-3, -4]]])).lower == pytest.approx(2.5, rel=1e-5)


def test_lightly_damped_modes():
    def beam(stiffness):
        A = np.kron(np.diag([1.0, 4, 9, 16]), [[0, 1], [-1, -2e-6]])
        return A + stiffness * np.outer([0, 1] * 4, [1, 0] * 4)

    assert robust_stability(polytope([beam(-1e-6), beam(1e-6)])).status == "stable"


def test_large_polytope_gets_a_bound_without_a_cone_solver():
    plants = polytope([-np.eye(80) + sign * np.full((80, 80), 1 / 160) for sign in (-1, 1)])
    radius = stability_radius(plants)
    assert 1.7 < radius.lower < 2 <= radius.upper < 2.001
