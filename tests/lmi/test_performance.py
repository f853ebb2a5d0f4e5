"""Norms for constant parameters and robust performance, against grids of plants."""

import itertools
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest

import ctrlrobust as cr
from tests.lmi.worked_loops import column, oscillator, s

OMEGA = np.r_[0, np.geomspace(0.01, 100, 4000)]


def oscillators(spread=0.3, points=5):
    """Return m, c and k of a grid of the plants of `oscillator`, as columns."""
    factors = np.linspace(1 - spread, 1 + spread, points)
    return (np.array(list(itertools.product(factors, repeat=3))) * [3, 1, 2]).T[..., None]


def worst_gain(spread=0.3, omega=OMEGA):
    m, c, k = oscillators(spread)
    return abs(1 / (k - m * omega**2 + 1j * c * omega)).max()


@pytest.fixture(scope="module")
def worst():
    return cr.lmi.worst_case_hinf(oscillator(), time_varying=False)


def test_the_worst_gain_is_bracketed_within_two_percent(worst):
    assert worst.lower == pytest.approx(worst_gain(), rel=1e-4)
    assert worst.lower <= worst.upper <= 1.02 * worst.lower
    assert worst.certificate.verify(exact=True)
    values = worst.system.parameter_values(worst.perturbation)
    assert values == pytest.approx({"m": 3.9, "c": 0.7, "k": 1.4})


def test_a_band_leaves_the_resonance_out():
    found = cr.lmi.worst_case_hinf(oscillator(), time_varying=False, band=(2, 10))
    assert found.lower == pytest.approx(worst_gain(omega=np.linspace(2, 10, 100)), rel=1e-4)
    assert found.lower <= found.upper <= 1.02 * found.lower


def test_the_worst_h2_norm_is_bracketed_within_two_percent():
    found = cr.lmi.worst_case_h2(oscillator(), time_varying=False)
    assert found.lower == pytest.approx(np.sqrt(1 / (2 * 0.7 * 1.4)), rel=1e-4)
    assert found.lower <= found.upper <= 1.02 * found.lower
    assert found.certificate.verify(exact=True)
    assert not replace(found.certificate, bound=0.99 * found.lower).verify()


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_worst_case_inside_the_range_is_found(dt):
    # The notch misses the resonance at both ends, but most where the plant's mode meets the other.
    w = cr.Parameter("w", 1.5, 2.6)
    plant = cr.tf([w**2], [1, 0.2 * w, w**2]) * (4 / (s**2 + 0.2 * s + 4))
    found = cr.lmi.worst_case_hinf(plant.discretize(dt) if dt else plant, time_varying=False)
    w, jw = np.linspace(1.5, 2.6, 200)[:, None], 1j * np.linspace(1, 3, 2000)
    gains = abs(w**2 / (jw**2 + 0.2 * w * jw + w**2) * 4 / (jw**2 + 0.2 * jw + 4))
    assert 0 < gains.max(axis=1).argmax() < 199
    assert found.lower == pytest.approx(gains.max(), rel=1e-3)
    assert gains.max() <= found.upper <= 1.02 * gains.max()


def test_the_worst_sensitivity_under_dynamics_has_a_closed_form():
    L, W = 2 / (s * (s + 2)), (0.5 * s + 0.2) / (0.1 * s + 1)
    loop = cr.feedback(1, L * (1 + W * cr.Dynamics("delta")))
    found, jw = cr.lmi.worst_case_hinf(loop, time_varying=False), 1j * OMEGA[1:]
    expected = (1 / (abs(1 + L(jw)) - abs((W * L)(jw)))).max()
    assert found.lower == pytest.approx(expected, rel=1e-3)
    assert expected <= found.upper <= 1.02 * expected
    assert abs(loop.at(found.perturbation)(jw)).max() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_a_tampered_certificate_fails(worst, exact):
    proof = pickle.loads(pickle.dumps(worst.certificate))
    assert proof.verify(exact=exact)
    for change in [
        {"bound": 0.99 * worst.lower},
        {"level": 1.1},
        {"pieces": proof.pieces[1:]},
        {"system": oscillator(0.35)},
    ]:
        assert not replace(proof, **change).verify(exact=exact)


def test_the_distillation_column_has_its_published_performance_mu():
    margin = cr.lmi.robust_performance(column())
    assert margin.mu[0] == pytest.approx(5.78, abs=0.005)
    assert margin.mu[0] <= margin.mu[1] < 1.02 * 5.78
    assert margin.certificate.verify(exact=True)


def test_the_level_at_which_a_gain_is_reached():
    margin = cr.lmi.robust_performance(oscillator(), gain=2)
    assert worst_gain(0.3 * margin.upper) == pytest.approx(2, rel=1e-3)
    assert 0.98 * margin.upper <= margin.lower <= margin.upper


def test_a_plant_that_can_be_unstable_has_no_bound():
    found = cr.lmi.worst_case_hinf(cr.tf([1], [1, cr.Parameter("a", -1, 3)]), time_varying=False)
    assert (found.lower, found.upper, found.certificate) == (np.inf, np.inf, None)
    assert found.reason


def test_the_envelopes_mark_the_worst_plant(worst):
    gains = {line.get_label(): line.get_ydata() for line in worst.plot().lines}
    (label,) = [label for label in gains if "worst" in label]
    assert max(gains[label]) == pytest.approx(worst.lower, rel=1e-3)
    (line,) = [line for line in worst.plot_step().lines if "worst" in line.get_label()]
    expected = control.step_response(1 / (3.9 * s**2 + 0.7 * s + 1.4), line.get_xdata())
    np.testing.assert_allclose(line.get_ydata(), expected.outputs, atol=1e-3)
