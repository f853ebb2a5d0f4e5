"""Costs and derivatives against SciPy and finite differences."""

from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest

from ctrlrobust.design.lq_cost import CostLoops, LQCost
from ctrlrobust.design.merit import Merit
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.regulator import GainSearch
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.optimize.minimax_step import OBJECTIVE, minimax_step
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.scenario.feedback.lmi.inequalities import damping_disc

from .families import true_cost


def stable_plants(rng, n, dt):
    def one():
        A = rng.standard_normal((n, n)) / (3 * np.sqrt(n)) - (0 if dt else np.eye(n))
        return control.ss(A, *(rng.standard_normal(s) for s in ((n, 2), (3, n), (3, 2))), dt)

    return [one() for _ in range(3)]


@pytest.mark.parametrize("n", [1, 4, 11])
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("output_feedback", [False, True])
def test_costs_and_gradients(n, dt, output_feedback):
    rng = np.random.default_rng(n)
    systems = stable_plants(rng, n, dt)
    plants, E = Plants.of_matrices(map(control.ssdata, systems), dt), rng.standard_normal((n, 2))
    Q, R = np.diag(rng.uniform(size=n)), np.array([[2, 0.5], [0.5, 1]])
    cost = LQCost(Q=Q, R=R, E=E, state_feedback=not output_feedback)
    K = 0.02 * rng.standard_normal((2, 3 if output_feedback else n))
    expected = [true_cost(sys, K, Q, R, E, output_feedback) for sys in systems]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(CostLoops(plants.stacked(), K, cost).costs, expected, rtol=1e-10)

    search = GainSearch(plants, cost, region=PoleRegion(0.9, 0.8, dt))
    merit = Merit(search.problem, 3.0, np.zeros(1), 0.0)
    x, step = K.ravel(), 1e-7 * rng.standard_normal(K.size)
    ahead, here, behind = (
        search._point(merit, plants, point).pieces() for point in (x + step, x, x - step)
    )
    change = (ahead.values - behind.values) / 2
    np.testing.assert_allclose(here.gradients @ step, change, rtol=1e-4, atol=1e-13)


@pytest.mark.parametrize("shared_out", [False, True])
def test_bounded_diagonal_gains_for_plants_with_weights_of_their_own(shared_out):
    rng = np.random.default_rng(0)
    systems = [stable_plants(rng, n, 0)[0][:2, :] for n in (100, 101, 3)]
    E = [rng.standard_normal((sys.nstates, 1)) for sys in systems]
    Q = [np.eye(sys.nstates) for sys in systems]
    plants = Plants.of_matrices(map(control.ssdata, systems), 0)
    cost = LQCost(Q=Q.__getitem__, R=np.eye(2), E=E.__getitem__)
    with ThreadPoolExecutor(2) as pool:
        options = {"structure": np.eye(2) > 0, "executor": pool if shared_out else None}
        search = GainSearch(plants, cost, bounds=(-1e-3, 1e-3), tolerance=1e-8, **options)
        K = search.gain(search.solve(Deadline()))

    def worst(K):
        return max(
            true_cost(s, K, q, np.eye(2), e, True) for s, q, e in zip(systems, Q, E, strict=True)
        )

    assert np.abs(K).max() == pytest.approx(1e-3)
    corners = [np.diag([a, b]) for a in (-1e-3, 1e-3) for b in (-1e-3, 1e-3)]
    assert worst(K) <= min(map(worst, corners)) * (1 + 1e-7)


def test_an_hinf_limit_binds_beside_the_cost():
    A, B, E = np.array([[0, 1], [1.0, 0]]), np.array([[0], [1.0]]), np.eye(2)
    plants = Plants.of_matrices([(A, B, None, None), (1.2 * A, B, None, None)], 0)
    cost, C = LQCost(Q=E, R=np.eye(1), E=E, state_feedback=True), E[:1]
    search = GainSearch(plants, cost, hinf=(B, C, np.zeros((1, 1)), 0.1))
    found = search.solve(Deadline())
    s = 1j * np.linspace(0, 20, 2001)
    peak = np.abs(control.ss(1.2 * A - B @ search.gain(found), B, C, 0)(s)).max()
    assert search.is_met(found)
    assert 0.099 < peak <= 0.1


@pytest.mark.parametrize("n", [2, 9])
def test_a_loop_on_the_boundary_has_infinite_cost(n):
    systems = [
        control.ss(np.diag([a] + [-1.0] * (n - 1)), np.ones((n, 1)), np.eye(n), 0)
        for a in (0, 1, -1)
    ]
    cost = LQCost(Q=np.eye(n), R=np.eye(1), E=np.eye(n)[:, 1:], state_feedback=True)
    stack = Plants.of_matrices(map(control.ssdata, systems), 0).stacked()
    costs = CostLoops(stack, np.zeros((1, n)), cost).costs
    np.testing.assert_allclose(costs, [np.inf, np.inf, (n - 1) / 2])


@pytest.mark.parametrize("seed", range(5))
def test_the_minimax_step_solves_its_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    gradients, values = rng.standard_normal((7, 3)), -rng.uniform(size=7)
    step = minimax_step(values, gradients, np.full(7, OBJECTIVE), 1.0)
    # Its optimality conditions: the step is a mean of gradients, whose pieces tie at the top.
    models = values + gradients @ step.direction
    assert step.weights.min() >= 0
    assert step.direction == pytest.approx(-step.weights @ gradients)
    assert models[step.weights > 0] == pytest.approx(models.max())
    assert step.weights.sum() == pytest.approx(1 - step.promised)


@pytest.mark.parametrize("damping", [0.01, 0.1, 0.5, 0.9, 0.99])
def test_the_discrete_damping_lens_is_well_damped(damping):
    centre, radius = damping_disc(damping)
    rim = centre + radius * np.exp(2j * np.pi * np.linspace(0, 1, 20001))
    s = np.log(rim[rim.imag < 0])
    ratios = -s.real / np.abs(s)
    assert damping <= ratios.min() <= damping + 1e-3
