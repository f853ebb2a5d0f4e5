"""The direct method against the LQR, closed forms, and a derivative-free search."""

from functools import partial

import control
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import ctrlrobust as cr
from ctrlrobust.scenario import validate

from .families import decay_and_damping, first_order, pendulum, record, true_cost, two_masses

LOOSE = {"epsilon": 0.2, "beta": 0.01, "rng": 0}


def test_the_promise_rests_on_the_held_out_plants():
    design = cr.scenario_feedback(pendulum, np.eye(2), 1, rng=0)
    guarantee = design.guarantee
    assert (guarantee.epsilon, guarantee.beta, guarantee.samples) == (0.05, 1e-6, 270)
    costs = [true_cost(sys, design.K, np.eye(2), np.eye(1)) for sys in design.held_out]
    np.testing.assert_allclose(design.costs, costs, rtol=1e-9)
    assert design.cost == pytest.approx(max(costs))
    assert design.cost <= float(guarantee.claim.split()[-1]) <= design.cost * (1 + 1e-5)
    assert len(repr(design)) < 120


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("n", [3, 12])
def test_without_uncertainty_it_is_the_lqr(n, dt):
    rng = np.random.default_rng(n)
    sys = control.ss(rng.standard_normal((n, n)) / 2, rng.standard_normal((n, 2)), np.eye(n), 0, dt)
    K, P, _ = control.lqr(sys, np.eye(n), np.eye(2))
    with pytest.warns(cr.CtrlRobustWarning):
        design = cr.scenario_feedback(
            [sys] * 6, 1, 1, output_feedback=True, initial=np.zeros((2, n))
        )
    np.testing.assert_allclose(design.K, K, atol=1e-3 * np.abs(K).max())
    assert design.cost == pytest.approx(np.trace(P), rel=1e-7)


class Spy:
    """A sampler that remembers the distinct plants that it drew, in order."""

    def __init__(self, sampler):
        self.sampler, self.plants = sampler, {}

    def __call__(self, rng):
        sys = self.sampler(rng)
        return self.plants.setdefault(sys.A.tobytes(), sys)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (two_masses, {"output_feedback": True}),
        (partial(two_masses, dt=0.3), {"structure": [[1, 1, 0, 0]]}),
        (pendulum, {}),
    ],
)
def test_no_nearby_gain_has_a_lower_worst_cost(sampler, options):
    spy = Spy(sampler)
    design = cr.scenario_feedback(spy, 1, 1, design_samples=12, **options, **LOOSE)
    plants, free = list(spy.plants.values())[:12], design.K != 0
    assert not {sys.A.tobytes() for sys in plants} & {sys.A.tobytes() for sys in design.held_out}

    def worst(x):
        K, Q = np.zeros(free.shape), np.eye(plants[0].nstates)
        K[free] = x
        return max(
            true_cost(s, K, Q, np.eye(1), None, "output_feedback" in options) for s in plants
        )

    peer = scipy.optimize.minimize(worst, 1.2 * design.K[free], method="Nelder-Mead")
    assert free.sum() == 2
    assert worst(design.K[free]) <= peer.fun * (1 + 1e-7)


def test_decentralised_gains_stabilise_coupled_unstable_subsystems():
    def coupled(rng):
        first, second = pendulum(rng), pendulum(rng)
        both = control.append(first, second)
        return both.A + 3 * np.kron([[-1, 1], [1, -1]], [[0, 0], [-1, 0]]), both.B

    mask = np.kron(np.eye(2), np.ones((1, 2))).astype(bool)
    design = cr.scenario_feedback(coupled, 1, 1, structure=mask, **LOOSE)
    assert not design.K[~mask].any()
    assert max(true_cost(s, design.K, np.eye(4), np.eye(2)) for s in design.held_out) < np.inf


def test_output_feedback_reaches_a_distant_stabilising_gain():
    # s³ + 3 s² - 4.4 s - k (s + 1) is stable just for k < -6.6.
    def plant(rng):
        return control.tf([-1, -1], [1, 3, -4 * rng.uniform(0.9, 1.1), 0])

    design = cr.scenario_feedback(plant, 1, 1, output_feedback=True, **LOOSE)
    assert design.K[0, 0] < -6.6
    loop = control.feedback(plant(np.random.default_rng(1)), design.K[0, 0])
    assert loop.poles().real.max() < 0


@pytest.mark.parametrize("dt", [0, 0.2])
def test_decay_and_damping_are_promised_too(dt):
    sampler = partial(two_masses, dt=dt)
    free = cr.scenario_feedback(sampler, 1, 1, **LOOSE)
    design = cr.scenario_feedback(sampler, 1, 1, decay=0.4, damping=0.35, **LOOSE)
    assert min(decay_and_damping(sys, free.K)[1] for sys in free.held_out) < 0.35
    assert (
        np.min([decay_and_damping(s, design.K) for s in design.held_out], 0) >= [0.4, 0.35]
    ).all()
    assert free.cost < design.cost < 2 * free.cost
    assert "0.35" in str(design.guarantee)


def occasionally_reversed(rng):
    return control.ss(rng.uniform(), -1 if rng.uniform() < 0.04 else 1, 1, 0)


def test_discarding_gives_up_plants_that_no_gain_serves():
    with pytest.raises(cr.InconclusiveError, match="discard"):
        cr.scenario_feedback(occasionally_reversed, 1, 1, **LOOSE)
    design = cr.scenario_feedback(occasionally_reversed, 1, 1, discard=20, **LOOSE)
    assert 0 < np.isinf(design.costs).sum() <= design.violated.sum() == 20
    assert scipy.stats.binom.cdf(20, design.guarantee.samples, 0.2) <= 0.01
    assert design.K[0, 0] > 1


def test_discarding_lowers_the_cost_under_a_heavy_tail():
    def heavy(rng):
        return control.ss(rng.lognormal(), 1, 1, 0)

    strict = cr.scenario_feedback(heavy, 1, 1, rng=1)
    lenient = cr.scenario_feedback(heavy, 1, 1, discard=20, rng=1)
    assert lenient.cost < 0.8 * strict.cost


def test_later_tries_fit_into_beta():
    spy = Spy(lambda rng: control.ss(rng.lognormal(), 1, 1, 0))
    design = cr.scenario_feedback(spy, 1, 1, design_samples=1, rng=0)
    later = design.guarantee.samples
    assert later > 270
    assert 0.95**270 + 7 * 0.95**later <= 1e-6
    assert (len(spy.plants) - 1 - 270) % later == 0


def test_recorded_plants_give_the_best_level_that_they_support():
    plants = record(pendulum, 300)
    design = cr.scenario_feedback(plants, 1, 1)
    assert design.guarantee.samples == len(design.held_out) == 200
    assert design.guarantee.epsilon == pytest.approx(1 - 1e-6 ** (1 / 200))
    assert not validate(design, plants).violations
    assert np.array_equal(design.K, cr.scenario_feedback(iter(plants), 1, 1).K)


def test_no_more_recorded_plants_exceed_the_cost_than_are_discarded():
    plants = record(first_order, 200)
    assert validate(cr.scenario_feedback(plants, 1, 1, discard=8), plants).violations == 8


def test_recorded_plants_that_fail_weaken_the_guarantee():
    plants = record(first_order, 99)
    wild = control.ss(50, 1, 1, 0)
    with pytest.warns(cr.CtrlRobustWarning, match="1 of the 95 held-out plants"):
        design = cr.scenario_feedback([*plants, wild], 1, 1, design_samples=5)
    assert np.isfinite(design.cost)
    assert scipy.stats.binom.cdf(1, 95, design.guarantee.epsilon) < 1e-6 / 95


@pytest.mark.parametrize("method", ["direct", "lmi"])
def test_the_units_of_the_states_do_not_matter(method):
    T = 10.0 ** np.array([5, -4, 0, -6])
    plain = cr.scenario_feedback(two_masses, 1, 1, method=method, **LOOSE)
    scaled = cr.scenario_feedback(
        partial(two_masses, units=T),
        np.diag(T**-2),
        1,
        disturbance=np.diag(T),
        method=method,
        **LOOSE,
    )
    np.testing.assert_allclose(scaled.K * T, plain.K, atol=1e-3)
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-4)


def test_a_mode_that_costs_nothing_is_still_stabilised():
    def split(rng):
        return np.diag(rng.uniform(0.5, 1.5, 2)), np.eye(2)

    design = cr.scenario_feedback(split, np.diag([1, 0]), 1, disturbance=[1, 0], **LOOSE)
    assert max(design.closed_loop(sys).poles().real.max() for sys in design.held_out) < 0


def test_a_stable_plant_with_no_state_weight_needs_no_gain():
    design = cr.scenario_feedback(lambda rng: ([[-1 - rng.uniform()]], [[1]]), 0, 1, **LOOSE)
    assert design.cost == pytest.approx(0, abs=1e-9)


def test_a_search_that_is_cut_short_keeps_its_guarantee():
    full = cr.scenario_feedback(pendulum, 1, 1, **LOOSE)
    start = 2 * full.K
    short = cr.scenario_feedback(pendulum, 1, 1, initial=start, max_evaluations=1, **LOOSE)
    with pytest.warns(cr.CtrlRobustWarning, match="time_limit"):
        late = cr.scenario_feedback(pendulum, 1, 1, initial=start, time_limit=0, **LOOSE)
    assert np.array_equal(short.K, start)
    assert full.cost < short.cost == late.cost == short.costs.max()
    with pytest.raises(cr.InconclusiveError, match="max_evaluations"):
        cr.scenario_feedback(pendulum, 1, 1, initial=0 * start, max_evaluations=1, **LOOSE)


@pytest.mark.parametrize("name", ["AC1", "HE1", "NN2", "NN17"])
def test_output_feedback_on_compleib(data, name):
    with np.load(data / "compleib" / f"{name}.npz") as file:
        sys = control.ss(file["A"], file["B"], file["C"], 0)
    with pytest.warns(cr.CtrlRobustWarning):
        design = cr.scenario_feedback([sys] * 2, 1, 1, output_feedback=True)
    Q, R = np.eye(sys.nstates), np.eye(sys.ninputs)
    peer = scipy.optimize.minimize(
        lambda x: true_cost(sys, x.reshape(design.K.shape), Q, R, None, True),
        design.K.ravel(),
        method="Nelder-Mead",
        options={"maxfev": 300},
    )
    assert design.cost == pytest.approx(peer.fun, rel=1e-6)


def test_a_search_that_runs_out_of_evaluations_says_so():
    options = {"epsilon": 0.3, "beta": 0.01, "rng": 0}
    assert cr.scenario_feedback(two_masses, 1, 1, **options).converged
    assert not cr.scenario_feedback(two_masses, 1, 1, max_evaluations=1, **options).converged
