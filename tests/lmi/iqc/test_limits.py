"""Published loops: each is proved near its known limit, and never beyond a known counterexample.

The discrete plants are from Carrasco, Heath, Zhang, Ahmad and Wang, *Convex searches for
discrete-time Zames-Falb multipliers*. The delay's values are those of Kao and Rantzer. Each upper
value is the slope, range or delay of a periodic solution or of an unstable linear member.
"""

import math

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import PI, Poles, Sensitivity

s = control.tf("s")
T1 = control.tf([1, -0.2, -0.1], [1, 2, 1, 1])
OSCILLATOR = control.ss([[-0.21, -1], [1, 0]], [[0.8], [0]], [[0, 1]], 0)
TWO_STATES = control.ss([[-2, 0], [0, -0.9]], [[-1, 0], [-1, -1]], np.eye(2), 0)
INTEGRATOR = control.ss(0, -1, 1, 0)
SEVEN = control.tf(
    [1.341, -1.221, 0.6285, -0.5618, 0.1993], [1, -0.935, 0.7697, -1.118, 0.6917, -0.1352], True
)
FITTS = control.tf([1, 0, 0], [1, 0.04, 2.0206, 0.040404, 0.98030201])


def lure(G, kind="slope", odd=False):
    return lambda k: cr.feedback(G, cr.Nonlinearity("phi", odd=odd, **{kind: (0, k)}))


def drifting(G, rate):
    return lambda size: cr.feedback(G, cr.Parameter("d", -size, size, rate=rate), 1)


def delayed(G, rate):
    return lambda h: cr.feedback(G, cr.delay(cr.Parameter("h", 0, h), rate=rate), 1)


def twice(first, second):
    a, b = (cr.Nonlinearity(name, slope=(0, 1)) for name in (first, second))
    return lambda k: (k * (1 / (s + 1) * a - 1 / (s + 1.01) * b)).feedback(1, 1)


def mixed(k):
    gains = (1 + 0.05 * cr.Dynamics("D")) * cr.Parameter("g", 0.9, 1.1)
    return (T1 * gains * cr.Nonlinearity("phi", slope=(0, k))).feedback()


LIMITS = {
    "circle": (lure(SEVEN, "sector"), 0.106, 0.493),
    "many taps": (lure(SEVEN), 0.487, 0.4922),
    "odd taps": (lure(SEVEN, odd=True), 0.522, 0.5281),
    "slow poles": (lure(control.tf([0.1, 0], [1, -1.8, 0.81], 0.5)), 12.9, 13.03),
    "Nyquist": (lure(T1), 4.55, 4.59),
    "below Nyquist": (lure(-(s**2) / control.tf([1, 0.2, 6, 0.1, 1], 1), odd=True), 1.1, 1.955),
    "Fitts": (lure(FITTS, odd=True), 0.02, 0.568),
    "two functions": (twice("a", "b"), 0.99, 1.001),
    "one function": (twice("a", "a"), 100, 101.1),
    "slow": (drifting(OSCILLATOR, 0.1), 1.14, 1.236),
    "fast": (drifting(OSCILLATOR, 3), 0.272, 0.415),
    "constant delay": (delayed(TWO_STATES, 0), 6.05, 6.173),
    "slow delay": (delayed(TWO_STATES, 0.1), 4.66, 5.78),
    "fast delay": (delayed(TWO_STATES, 1), 1.34, 3.8),
    "any delay": (delayed(INTEGRATOR, math.inf), 0.99, 1.502),
    "mixed": (mixed, 2.72, 3.486),
}


@pytest.mark.parametrize(("loop", "proved", "false"), LIMITS.values(), ids=LIMITS)
def test_a_loop_is_proved_near_its_limit_and_not_beyond(loop, proved, false):
    verdict = cr.robust_stability(loop(proved))
    assert verdict.status == "stable"
    assert verdict.certificate.verify()
    assert cr.robust_stability(loop(false)).status != "stable"


def test_constant_blocks_beside_a_nonlinearity_get_dynamic_scalings():
    assert cr.robust_stability(mixed(3.4), time_varying=False)


def test_a_radius_is_the_largest_slope_and_has_a_witness():
    loop = lure(T1)(1)
    radius = cr.stability_radius(loop)
    assert 4.56 < radius.lower < 4.58946 < radius.upper < 4.61
    assert radius.converged
    assert radius.certificate.verify(exact=True)
    gain = loop.parameter_values(radius.perturbation)["phi"]
    assert 0 <= gain <= radius.upper
    assert control.feedback(T1, gain).poles().real.max() > -1e-9


def test_a_gain_meets_that_of_the_worst_linear_member():
    G = control.tf([400, -200, 400], [1, 60, 1100, 6000])
    worst = cr.lmi.worst_case_hinf(cr.feedback(G, cr.Nonlinearity("phi", slope=(0, 1), odd=True)))
    assert 7.4618 < worst.lower <= worst.upper < 7.5
    assert worst.certificate.verify(exact=True)


@pytest.mark.parametrize(("time", "signal"), [(1e5, 1e-6), (1e-4, 1e7)])
def test_units_of_time_signals_and_states_change_nothing(time, signal):
    def rescaled(G):
        G = control.ss(G)
        d = np.geomspace(1e-5, 1e4, G.nstates)
        return control.ss(time * G.A * d / d[:, None], time * G.B / d[:, None], G.C * d, G.D)

    assert cr.robust_stability(lure(rescaled(T1) * signal)(4.5 / signal))
    slow = drifting(rescaled(OSCILLATOR) * signal, 0.5 * time / signal)
    assert cr.robust_stability(slow(0.7 / signal))
    assert cr.robust_stability(delayed(rescaled(TWO_STATES), 0.5)(2.25 / time))


def test_a_slow_parameter_is_proved_in_discrete_time_and_on_a_large_plant():
    assert cr.robust_stability(drifting(control.c2d(OSCILLATOR, 0.1), 0.1)(1.0))
    filtered = OSCILLATOR * math.prod(control.ss(1 / (s / (300 + 50 * k) + 1)) for k in range(7))
    assert cr.robust_stability(drifting(filtered, 0.02)(0.9))


def test_rates_of_zero_and_infinity_override_time_varying():
    assert cr.robust_stability(drifting(OSCILLATOR, 0)(1.2), time_varying=True)
    assert not cr.robust_stability(drifting(OSCILLATOR, math.inf)(0.5), time_varying=False)


def test_a_small_jitter_around_a_long_delay_needs_no_stability_at_zero_delay():
    G = 0.5 / (s**2 - 0.1 * s + 2)  # only a delay stabilises it
    assert cr.robust_stability(cr.feedback(G, cr.delay(cr.Parameter("h", 1, 1.1), rate=0.5), 1))


def test_no_time_gives_unknown_and_says_so():
    verdict = cr.robust_stability(lure(T1)(4), time_limit=0)
    assert verdict.status == "unknown"
    assert "time_limit" in verdict.reason
    assert cr.stability_radius(lure(T1)(1), time_limit=0).lower == 0


@pytest.mark.parametrize(
    "block",
    [cr.Nonlinearity("phi", slope=(0.5, 2)), cr.delay(cr.Parameter("h", 0, 0.3), rate=0.5)],
    ids=["nonlinearity", "delay"],
)
def test_tune_ends_with_a_proof_for_the_model_as_it_is(block):
    plant, limits = block * (1 / (s + 1) ** 2), [Sensitivity(at_most=1.6), Poles(decay=0.05)]
    limits = limits[: 1 + isinstance(block, cr.Nonlinearity)]  # a delay has no decay rate
    design = cr.tune(
        plant, PI(), Sensitivity(weight=1 / s), subject_to=limits, robust=True, time_limit=None
    )
    assert all(isinstance(proof, cr.lmi.IQCCertificate) for proof in design.certificate.proofs)
    assert design.certificate.verify()
    assert [goal.proved for goal in design.goals] == [True, True, False][: 1 + len(limits)]
    worst = cr.lmi.worst_case_hinf(cr.feedback(1, plant * design.controller))
    assert worst.upper <= 1.6 * 1.005
