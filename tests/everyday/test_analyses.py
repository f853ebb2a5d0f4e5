"""Every analysis on every everyday plant, with its figures recomputed by python-control."""

import math
from functools import cache

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust import lmi
from tests.everyday.plants import BY_NAME, CONTINUOUS, PLANTS
from tests.lmi.test_constant_h2 import h2_norm

every_plant = pytest.mark.parametrize("plant", PLANTS, ids=str)


@cache
def loop_of(plant):
    """Return the map from a disturbance at the plant's input to its output."""
    return cr.feedback(plant.uncertain, plant.controller)


def true_loop(plant, values):
    return control.feedback(plant.exact(**values), plant.controller)


def physical(plant, perturbation):
    values = loop_of(plant).parameter_values(perturbation)
    return {name: values[name] for name in plant.ranges}


def decay_of(sys):
    poles = sys.poles()
    return -math.log(np.abs(poles).max()) / sys.dt if sys.dt else -poles.real.max()


def peak(plant, values):
    omega = plant.frequencies(1500)
    points = np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega
    G, K = (
        plant.response(omega, **values),
        np.moveaxis(plant.controller(points, squeeze=False), -1, 0),
    )
    return np.linalg.norm(np.linalg.solve(np.eye(G.shape[1]) + G @ K, G), 2, axis=(1, 2)).max()


@every_plant
def test_the_radius_lies_between_a_proof_and_an_unstable_plant(plant):
    loop = loop_of(plant)
    varying, constant = (cr.stability_radius(loop, time_varying=flag) for flag in (True, False))
    assert 0 < varying.proved <= constant.proved <= constant.attained <= 1.03 * constant.proved
    assert constant.proved > 1
    assert constant.certificate.verify()
    if math.isfinite(constant.frequency):
        beyond = [1.001 * value for value in constant.perturbation]
        assert decay_of(true_loop(plant, physical(plant, beyond))) < 0
    # More uncertainty never improves the verdict.
    levels = 0.9 * constant.proved, 1.1 * constant.attained
    verdicts = [cr.robust_stability(loop, level=level, time_varying=False) for level in levels]
    assert [verdict.status for verdict in verdicts] == ["stable", "unstable"]
    assert lmi.mu_bounds(loop, plant.frequencies(3)).lower.max() <= 1 / constant.proved


@every_plant
def test_the_norms_bound_every_corner_and_are_attained(plant):
    loop = loop_of(plant)
    gain = lmi.worst_case_hinf(loop, time_varying=False)
    assert max(peak(plant, values) for values in plant.corners()) <= gain.proved
    assert gain.proved <= 1.02 * gain.attained
    assert peak(plant, physical(plant, gain.perturbation)) == pytest.approx(gain.attained, rel=0.01)
    assert lmi.worst_case_hinf(loop, level=0.5, time_varying=False).attained <= gain.proved
    margin = lmi.robust_performance(loop, gain=1.1 * gain.proved)
    assert 1 < margin.proved <= margin.attained <= 1.02 * margin.proved
    lost = physical(plant, [1.001 * value for value in margin.perturbation])
    assert peak(plant, lost) > 1.09 * gain.proved or decay_of(true_loop(plant, lost)) < 0

    energy = lmi.worst_case_h2(loop, time_varying=False)
    true = max(h2_norm(true_loop(plant, values)) for values in plant.corners())
    has_cover = plant.dead_time and not plant.dt
    assert true <= energy.proved <= (1.3 if has_cover else 1.03) * true
    assert gain.certificate.verify()
    assert energy.certificate.verify()


@every_plant
def test_the_decay_rate_holds_at_every_corner(plant):
    decay = lmi.decay_rate(loop_of(plant))
    slowest = min(decay_of(true_loop(plant, values)) for values in plant.corners())
    assert decay.proved <= slowest
    assert decay.attained <= 1.01 * slowest
    assert bool(decay.reason) == (decay.proved <= 0)


@pytest.mark.parametrize("plant", CONTINUOUS[-2:], ids=str)
def test_units_change_nothing(plant):
    """Time runs 1e4 times faster, and the output is in units a million times larger."""
    loop, time, gain = loop_of(plant), 1e4, 1e-6
    d = 10 ** np.random.default_rng(0).uniform(-3, 3, loop.nstates)
    sys = loop.nominal
    A = time * sys.A * d / d[:, None]
    B, C = (
        time * np.hstack([loop.left, sys.B]) / d[:, None],
        np.vstack([loop.right, gain * sys.C]) * d,
    )
    D = np.block([[loop.feedthrough, loop.right_input], [gain * loop.left_output, gain * sys.D]])
    other = cr.UncertainSystem.from_lft(control.ss(A, B, C, D), [b.shape[0] for b in loop.blocks])
    for analysis, factor in [
        (cr.stability_radius, 1),
        (lmi.worst_case_hinf, gain),
        (lmi.worst_case_h2, gain * math.sqrt(time)),
    ]:
        ours, theirs = (analysis(model, time_varying=False) for model in (loop, other))
        assert theirs.attained == pytest.approx(factor * ours.attained, rel=1e-3)
        assert theirs.proved == pytest.approx(factor * ours.proved, rel=0.01)


def test_the_cover_of_a_hold_is_no_witness():
    plant = BY_NAME["integrator-lag"].sampled("zoh")
    radius = cr.stability_radius(loop_of(plant), time_varying=False)
    assert 1 < radius.proved <= radius.attained < math.inf
    assert not radius.perturbation[-1].any()
    beyond = [1.01 * value for value in radius.perturbation]
    assert decay_of(true_loop(plant, physical(plant, beyond))) < 0


def test_names_stay_text_in_a_figure():
    model = cr.ss(-cr.Parameter("a", 1, 2), 1, 1, 0, inputs="$u^$", outputs=r"$\y$")
    ax = lmi.worst_case_hinf(model).plot_step(samples=1)
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == r"$\y$"
