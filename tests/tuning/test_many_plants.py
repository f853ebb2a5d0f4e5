"""Lists, samplers and uncertain models: what is promised holds on plants built here."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import (
    H2,
    PI,
    PID,
    FixedOrder,
    Margins,
    Poles,
    Sensitivity,
    UnmetGoalsError,
)
from tests.tuning.oracles import OMEGA, is_stable, peak, s, sensitivity

REJECTION, ROBUST = Sensitivity(weight=1 / s), Sensitivity(at_most=1.6)
LOW, HIGH = [0.8, 4, 0.5], [1.2, 6, 1]
JW = 1j * OMEGA[1000:5000:4]


def process(gain, lag, dead_time):
    return gain / (lag * s + 1) * control.tf(*control.pade(dead_time, 3))


def sampler(rng):
    return process(*rng.uniform(LOW, HIGH))


def figures(design, plant_responses):
    """Return the peaks of S / s and of S, for each row of responses."""
    S = abs(1 / (1 + plant_responses * design.controller(JW)))
    return (S / abs(JW)).max(axis=-1), S.max(axis=-1)


def fresh_figures(design, count):
    gain, lag, dead_time = np.random.default_rng(99).uniform(LOW, HIGH, (count, 3)).T[..., None]
    late = control.tf(*control.pade(1, 3))((dead_time * JW).ravel()).reshape(count, -1)
    return figures(design, gain / (lag * JW + 1) * late)


@pytest.fixture(scope="module")
def sampled():
    return cr.tune(sampler, PID(tf=0.2), REJECTION, subject_to=ROBUST, epsilon=0.1, rng=0)


def test_every_operating_point_is_met_whatever_its_order():
    plants = [1 / (s + 1) ** 2, 2 / (s + 1) ** 3, process(1, 2, 0.5)]
    design = cr.tune(plants, PI(), REJECTION, subject_to=ROBUST)
    objectives, peaks = figures(design, np.array([plant(JW) for plant in plants]))
    assert design.guarantee is None
    assert design.value == pytest.approx(objectives.max(), rel=1e-3)
    assert 1.59 < peaks.max() <= 1.6
    assert design.goals[1].plant == peaks.argmax()


def test_simulation_confirms_the_guarantee(sampled):
    guarantee = sampled.guarantee
    assert (1 - guarantee.epsilon) ** guarantee.samples <= guarantee.beta <= 1e-6
    objectives, peaks = fresh_figures(sampled, 3000)
    assert np.mean((objectives > sampled.value) | (peaks > 1.6)) <= guarantee.epsilon <= 0.1
    assert np.quantile(objectives, 0.9) < sampled.value < 1.01 * objectives.max()


def test_validate_counts_what_a_sweep_counts(sampled):
    def wider(rng):
        return process(*rng.uniform(0.8 * np.array(LOW), 1.2 * np.array(HIGH)))

    check = sampled.validate(wider, samples=150, rng=1)
    objectives, peaks = figures(sampled, np.array([plant(JW) for plant in check.scenarios]))
    assert check.violations > 10
    np.testing.assert_array_equal(check.violated, (objectives > sampled.value) | (peaks > 1.6))


def test_discarding_buys_a_better_value_at_the_same_risk(sampled):
    design = cr.tune(
        sampler, PID(tf=0.2), REJECTION, subject_to=ROBUST, epsilon=0.1, discard=20, rng=0
    )
    objectives, peaks = fresh_figures(design, 3000)
    assert design.value < sampled.value
    assert 0.01 < np.mean((objectives > design.value) | (peaks > 1.6)) <= 0.1


def test_recorded_plants_earn_a_guarantee_or_say_how_many_are_needed():
    records = list(map(sampler, [np.random.default_rng(5)] * 200))
    design = cr.tune(records, PI(), [REJECTION, Sensitivity(weight=2)], epsilon="auto")
    assert design.guarantee.samples < 200
    assert (1 - design.guarantee.epsilon) ** design.guarantee.samples <= 1.000001e-6
    with pytest.raises(cr.ModelError, match=r"\d{4}"):
        cr.tune(records, PI(), REJECTION, epsilon=0.01)


def test_the_seed_alone_fixes_the_result():
    with ThreadPoolExecutor(2) as pool:
        first, second = (
            cr.tune(sampler, PI(), REJECTION, subject_to=ROBUST, epsilon=0.3, rng=4, executor=each)
            for each in (None, pool)
        )
    assert (first.parameters, first.value) == (second.parameters, second.value)


def test_without_time_nothing_is_promised_that_was_not_tested():
    with pytest.raises(UnmetGoalsError, match="time_limit") as caught:
        cr.tune(sampler, PID(), REJECTION, subject_to=ROBUST, rng=0, time_limit=0)
    assert caught.value.design.guarantee is None


def test_a_certificate_covers_the_exact_dead_time():
    gain, lag, dead_time = map(cr.Parameter, ["gain", "lag", "dead_time"], LOW, HIGH, strict=True)
    plant = cr.tf([gain], [lag, 1]) * cr.delay(dead_time)
    design = cr.tune(plant, PID(tf=0.2), REJECTION, subject_to=ROBUST, robust=True)
    assert design.certificate.verify()
    grid = np.array(list(itertools.product(*np.linspace(LOW, HIGH, 4).T))).T[..., None]
    objectives, peaks = figures(design, grid[0] / (grid[1] * JW + 1) * np.exp(-grid[2] * JW))
    assert 0.95 * design.value < objectives.max() <= design.value
    assert 1.5 < peaks.max() <= design.goals[1].value <= 1.6


def test_a_fixed_delay_behind_an_uncertain_mass():
    m, k = cr.Parameter("m", 0.8, 1.2), cr.Parameter("k", 20, 30)
    plant = cr.tf([1], [m, 5, k]) * cr.delay(0.02)
    design = cr.tune(plant, PID(tf=0.01), REJECTION, subject_to=ROBUST, robust=True)
    assert design.certificate.verify()
    corners = [np.exp(-0.02 * JW) / (m * JW**2 + 5 * JW + k) for m in (0.8, 1.2) for k in (20, 30)]
    assert figures(design, np.array(corners))[1].max() <= 1.6


def test_a_proved_decay_rate_holds_over_the_range():
    plant = cr.tf([1], [1, cr.Parameter("c", -0.5, 1), cr.Parameter("k", 1, 4)])
    design = cr.tune(plant, PID((0, 20), (0, 20), (0, 8), 0.02), Poles(), robust=True)
    assert design.certificate.verify()
    rates = [
        -control.feedback(1 / (s**2 + c * s + k), design.controller).poles().real.max()
        for c, k in itertools.product(np.linspace(-0.5, 1, 7), np.linspace(1, 4, 7))
    ]
    assert 0.9 * min(rates) < design.value <= min(rates)


def test_a_proved_h2_norm_holds_over_the_range():
    def system(make, k):
        return make([[0, 1], [-k, -0.2]], [[0, 0], [1, 1]], np.eye(3, 2, 0)[[0, 2, 1]], D)

    D = [[0, 0], [0, 1], [0, 0]]
    plant = system(cr.ss, cr.Parameter("k", 0.5, 2))
    design = cr.tune(plant, FixedOrder(0), H2(), controls=1, measurements=2, robust=True)
    assert design.certificate.verify()
    norms = [control.norm(system(control.ss, k).lft(-design.controller)) for k in (0.5, 1, 2)]
    assert 0.97 * design.value < max(norms) <= design.value


def test_margins_hold_under_unmodelled_dynamics():
    weight = (0.5 * s + 0.1) / (0.25 * s + 1)
    plant = 1 / (s + 1) ** 2 * (1 + weight * cr.Dynamics("delta"))
    design = cr.tune(plant, PI(), REJECTION, subject_to=Margins(phase=40), robust=True)
    assert design.certificate.verify()
    for corner, sign in itertools.product(np.geomspace(0.1, 30, 12), (-1, 1)):
        one = 1 / (s + 1) ** 2 * (1 + sign * weight * (corner - s) / (corner + s))
        S = sensitivity(one, design.controller)
        assert is_stable(S)
        assert 1 / peak(S - 0.5, OMEGA[::5]) >= 2 * np.tan(np.radians(20))


def test_a_certificate_without_a_proof_for_each_claim_fails():
    plant = cr.tf([cr.Parameter("gain", 1, 2)], [1, 2, 1])
    certificate = cr.tune(plant, PI(), REJECTION, subject_to=ROBUST, robust=True).certificate
    assert certificate.verify(exact=True)
    assert not replace(certificate, proofs=certificate.proofs[:1]).verify()


def test_a_sampled_design_runs_a_fair_share_of_its_risk(sampled):
    objectives, peaks = fresh_figures(sampled, 3000)
    assert sampled.guarantee.discarded > 0
    assert np.mean((objectives > sampled.value) | (peaks > 1.6)) > 0.1 / 8


def test_few_records_with_a_long_tail_do_not_turn_the_gain_down():
    for seed in range(2):
        gains = np.random.default_rng(seed).lognormal(0, 0.3, 45)
        records = [control.ss(gain / (s + 1) ** 3) for gain in gains]
        call = partial(cr.tune, records, PI(), REJECTION, subject_to=ROBUST, starts=1)
        with warnings.catch_warnings(action="ignore"):  # a record may fail, which raises epsilon
            assert call(epsilon="auto").value < 2.1 * call().value
