"""Verdicts on loops with dead time, against Nyquist's test with the exact delay."""

import math

import control
import numpy as np
import pytest

import ctrlrobust as cr

s = control.tf("s")
RESONANCE = 0.6 * s / (s**2 + 0.1 * s + 144)


def is_stable(L, theta):
    """For a stable, strictly proper L."""
    omega = np.linspace(0, 200, 100_001)
    return abs(np.unwrap(np.angle(1 + L(1j * omega) * np.exp(-1j * omega * theta)))[-1]) < 1


@pytest.mark.parametrize("theta", [0.3, 0.8, 1.05, 1.3, 2.1])
def test_a_phase_stabilised_resonance_gets_the_true_verdict(theta):
    verdict = cr.robust_stability(cr.feedback(RESONANCE * cr.delay(theta), 1), time_varying=False)
    assert verdict.status == ("stable" if is_stable(RESONANCE, theta) else "unstable")
    assert verdict.certificate.verify() if verdict else 11 < verdict.frequency < 13


def test_the_other_analyses_raise_the_order_too():
    k = cr.Parameter("k", 0.8, 1.2)
    loop = cr.feedback(k * RESONANCE * cr.delay(1.05), 1)
    points = 1j * np.linspace(10, 14, 4001)
    L = 1.2 * RESONANCE(points) * np.exp(-1.05 * points)
    worst = cr.lmi.worst_case_hinf(loop, time_varying=False)
    assert np.abs(L / (1 + L)).max() <= worst.upper < 1.2 * np.abs(L / (1 + L)).max()
    assert cr.lmi.robust_performance(loop, gain=2).lower > 1
    radius = cr.stability_radius(loop, time_varying=False)
    assert 1 < radius.lower <= radius.upper
    assert not is_stable(loop.parameter_values(radius.perturbation)["k"] * 1.01 * RESONANCE, 1.05)


def test_a_cover_alone_is_no_witness():
    """The gain margin of exp(-s) / s is π / 2. A first-order cover fails long before."""
    loop = cr.feedback(cr.Parameter("k", 1, 1.5) * cr.delay(1, order=1) / s, 1)
    assert cr.robust_stability(loop, time_varying=False)
    radius = cr.stability_radius(loop, time_varying=False)
    assert 1.25 + 0.25 * radius.upper == pytest.approx(math.pi / 2, rel=1e-3)
    assert 1.25 + 0.25 * radius.upper >= math.pi / 2
    assert radius.lower > 0.97 * radius.upper


def test_an_uncertain_delay_is_unstable_only_beyond_its_margin():
    for longest, status in [(1.5, "stable"), (1.6, "unstable")]:
        loop = cr.feedback(cr.delay(cr.Parameter("h", 1, longest), order=2) / s, 1)
        verdict = cr.robust_stability(loop, time_varying=False)
        assert verdict.status == status
    assert math.pi / 2 <= loop.parameter_values(verdict.perturbation)["h"] <= 1.6 + 1e-9


def test_what_no_order_decides_is_unknown():
    """A delay of 400 rad is beyond any approximant that is tried."""
    theta = 128 * math.pi / 12
    L = 0.11 * s / (s**2 + 0.1 * s + 144)
    assert is_stable(L, theta)
    verdict = cr.robust_stability(cr.feedback(L * cr.delay(theta), 1), time_varying=False)
    assert verdict.status == "unknown"
    assert "order" in verdict.reason
