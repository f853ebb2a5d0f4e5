"""Weights with integrators, against frequency responses from python-control."""

import math

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.lmi import robust_performance, worst_case_h2, worst_case_hinf
from ctrlrobust.lmi.lft.integrators import cancel_integrators
from tests.everyday.plants import BY_NAME, PLANTS

s = control.tf("s")
IN_PLANT = {"integrator-lag": 1, "double-integrator": 2}


def in_time_base(weight, plant):
    return control.c2d(weight, plant.dt, "tustin") if plant.dt else weight


def controller_with(plant, integrators):
    """Add slow integral action, until the controller has so many more integrators."""
    action = control.ss(in_time_base(1 + 0.03 * plant.crossover / s, plant))
    K = plant.controller
    for _ in range(integrators):
        K = K * control.append(*[action] * K.ninputs)
    return K


def loop_type(plant):
    return IN_PLANT.get(plant.name, plant.name != "light-mode")


@pytest.mark.parametrize("plant", PLANTS, ids=str)
@pytest.mark.parametrize("added", [0, 1, 2])
def test_the_loop_cancels_as_many_integrators_as_it_has(plant, added):
    K, count = controller_with(plant, added), loop_type(plant) + added
    S = cr.feedback(np.eye(K.ninputs), plant.uncertain * K)
    step = in_time_base(plant.crossover / s, plant)
    omega, values = plant.frequencies(12)[2:9], plant.corners()[1]
    points = np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega
    for after, before in {(count, 0), (0, count), (count // 2, count - count // 2)}:
        weighted = step**after * S * step**before if count else S
        found = cancel_integrators(weighted)
        assert cr.robust_stability(found, level=0)
        true = S.at(values)(points) * step(points) ** count
        assert np.abs(found.at(values)(points) - true).max() < 1e-6 * np.abs(true).max()
    for too_many in (step ** (count + 1) * S, S * step ** (count + 1)):
        assert cancel_integrators(too_many) is too_many


@pytest.mark.parametrize("time", [1e-6, 1, 1e5])
def test_the_bounds_are_those_of_the_exact_weight_in_any_units(time):
    """For G = k / s and a gain of one, S / s is 1 / (s + k)."""
    S = cr.feedback(1, cr.Parameter("k", time, 2 * time) / s)
    for weighted in (S / s, (1 / s) * S, 1 / (1 + cr.Parameter("k", time, 2 * time) / s) / s):
        peak = worst_case_hinf(weighted, time_varying=False)
        assert peak.lower == pytest.approx(1 / time)
        assert peak.upper <= 1.02 / time
        assert peak.certificate.verify()
        energy = worst_case_h2(weighted, time_varying=False)
        assert energy.upper == pytest.approx((2 * time) ** -0.5, rel=0.01)
    assert robust_performance(S / s, gain=1 / time).upper == pytest.approx(1, rel=1e-3)


def test_a_varying_gain_does_not_cancel_a_weight_at_the_output():
    """The integral of the error is that of y' / k(t), which a periodic k makes grow."""
    S = cr.feedback(1, cr.ss(0, cr.Parameter("k", 1, 2), 1, 0))
    varying = worst_case_hinf((1 / s) * S)
    assert (varying.upper, varying.lower) == (math.inf, pytest.approx(1))
    assert "time_varying=False" in varying.reason
    assert robust_performance((1 / s) * S, time_varying=True).lower == 0
    assert worst_case_hinf(S * (1 / s)).upper < math.inf


@pytest.mark.parametrize("leak", [1e-3, 1e-8])
def test_a_leaking_controller_cancels_nothing(leak):
    S = cr.feedback(1, BY_NAME["lag"].uncertain * (2 + 2 / (s + leak)))
    assert worst_case_hinf(S / s, time_varying=False).upper == math.inf
    assert "cancels the integrator" in robust_performance(S / s).reason


def test_a_cancellation_at_the_nominal_value_alone_does_not_count():
    model = (1 / s) * cr.tf([1, cr.Parameter("z", -0.1, 0.1)], [1, 1])
    assert worst_case_hinf(model, time_varying=False).upper == math.inf


def test_a_hidden_integrator_of_the_loop_is_still_unstable():
    G = cr.ss(0, cr.Parameter("k", 1, 2), 1, 0)
    T = cr.feedback(G * control.ss(s / (s + 1)), 1)
    assert worst_case_hinf(T, time_varying=False).upper == math.inf


def test_a_resonant_controller_cancels_a_resonant_weight():
    plant, K, weight = BY_NAME["lag"], 2 + s / (s**2 + 4), 1 / (s**2 + 4)
    worst = worst_case_hinf(weight * cr.feedback(1, plant.uncertain * K), time_varying=False)
    points = 1j * plant.frequencies(3000)
    true = max(
        np.abs(weight(points) / (1 + plant.exact(**values)(points) * K(points))).max()
        for values in plant.corners()
    )
    assert true <= worst.upper <= 1.03 * true
