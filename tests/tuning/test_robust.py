"""What robust=True proves is true of a sweep of the plants, and near it."""

import copy
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import (
    H2,
    PI,
    PID,
    Complementary,
    Effort,
    Hinf,
    LeadLag,
    Margins,
    Poles,
    Sensitivity,
    Tracking,
)
from tests.tuning.oracles import peak, s, sensitivity

OMEGA = np.geomspace(1e-5, 1e4, 5000)
GAINS, LAGS = np.linspace(0.8, 1.2, 5), np.linspace(0.8, 1.2, 5)
K, TAU = cr.Parameter("k", 0.8, 1.2), cr.Parameter("tau", 0.8, 1.2)


def loop_gains(design, omega, integrators=0):
    """Return G K of k / (s**integrators (tau s + 1)²) for each plant of a grid."""
    z = 1j * omega
    plants = GAINS[:, None, None] / (z**integrators * (LAGS[:, None] * z + 1) ** 2)
    return plants * design.controller(z)


@pytest.fixture(scope="module")
def plant():
    return K / (TAU * s + 1) ** 2


@pytest.mark.parametrize(("integrators", "gains"), [(0, (1, 0.6)), (1, (0.3, 0.02))])
def test_integrators_of_the_plant_and_the_controller_cancel_a_weights(plant, integrators, gains):
    weight = 1 / s ** (integrators + 1)
    goals = [Sensitivity(weight=weight), Tracking(1, weight=weight, norm="h2")]
    design = cr.tune(plant / s**integrators, PI(*gains), goals, robust=True)
    errors = abs(weight(1j * OMEGA) / (1 + loop_gains(design, OMEGA, integrators)))
    true = errors.max(), np.sqrt(np.trapezoid(errors**2, OMEGA).max() / np.pi)
    for goal, value in zip(design.goals, true, strict=True):
        assert value <= goal.value <= 1.05 * value
    assert design.certificate.verify()


@pytest.mark.parametrize("order", [1, 2])
def test_an_improper_weight_is_proved(plant, order):
    design = cr.tune(plant, PI(1, 0.6), Complementary(weight=(s + 1) ** order), robust=True)
    L = loop_gains(design, OMEGA)
    true = abs((1j * OMEGA + 1) ** order * L / (1 + L)).max()
    assert true <= design.value <= 1.03 * true
    assert design.certificate.verify()


@pytest.mark.parametrize("band", [(0.1, 0.5), (2, np.inf)], ids=str)
def test_norms_are_proved_in_a_band(plant, band):
    goals = [Sensitivity(weight=1 / s, band=band), H2(0, 0, band=band)]
    design = cr.tune(plant, PI(1, 0.6), goals, robust=True)
    omega = np.geomspace(*np.clip(band, 1e-5, 1e4), 3000)
    L = loop_gains(design, omega)
    largest = abs(1 / (omega * (1 + L))).max()
    squares = abs(L / (1 + L) / design.controller(1j * omega)) ** 2
    energy = np.sqrt(np.trapezoid(squares, omega).max() / np.pi)
    assert largest <= design.goals[0].value <= 1.03 * largest
    assert energy <= design.goals[1].value <= 1.4 * energy
    assert all(goal.proved for goal in design.goals)
    assert design.goals[1].attained == pytest.approx(energy, rel=1e-3)
    if band[1] < np.inf:  # the skirts of a band-pass filter make the bound loose
        assert f"the worst plant found has {design.goals[1].attained:.4g}" in str(design)
    assert design.certificate.verify()


def test_poles_in_a_band_are_checked_and_not_called_proved(plant):
    design = cr.tune(plant, PI(2, 1), Poles(damping=0.1, band=(0.5, 5)), robust=True)
    assert design.goals[0].proved is False
    assert design.certificate.claims == ("the loop is stable",)
    poles = [
        control.feedback(k * (2 + 1 / s) / (t * s + 1) ** 2).poles() for k in GAINS for t in LAGS
    ]
    assert design.value == pytest.approx(np.min(-np.real(poles) / np.abs(poles)), rel=1e-3)


def test_an_integrating_plant_with_dynamics_gets_a_tight_bound():
    weight = (0.2 * s + 0.1) / (0.1 * s + 1)
    plant = K / (s * (s + 1)) * (1 + weight * cr.Dynamics("d"))
    limits = [Margins(3, 25), Effort(at_most=15)]
    design = cr.tune(
        plant, PI(), Sensitivity(weight=1 / s), subject_to=limits, robust=True, starts=2
    )
    z = 1j * OMEGA
    L = GAINS[:, None] * design.controller(z) / (z * (z + 1))
    true = (1 / (OMEGA * (abs(1 + L) - abs(weight(z) * L)))).max()
    assert true <= design.value <= 1.05 * true


def test_a_peak_between_the_points_of_the_searchs_grid_is_learnt():
    k = cr.Parameter("k", 60e3, 62.5e3)
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, -3.5, 3.5], [k, -k, 3.5, -3.5]]
    shaft = cr.ss(A, [[0], [0], [1e3], [0]], [[1, 0, 0, 0]], 0)
    computing = control.tf(1, [1, 0], 0.002)
    start = {"gain": 10.5649, "lead1": 0.01284, "lead2": 0.00132}
    design = cr.tune(
        shaft.discretize(0.002, "zoh") * computing,
        LeadLag(2, lag=1e-7, start=start),
        Sensitivity(weight=1 / s**2),
        subject_to=Sensitivity(at_most=1.6),
        robust=True,
        starts=1,
    )
    held = shaft.at({"k": 62.5e3}).sample(0.002) * computing
    assert 1.58 < peak(sensitivity(held, design.controller)) <= 1.6


def test_an_unused_output_that_repeats_a_parameter_changes_nothing():
    w = cr.Parameter("w", 8, 12)
    A, B = [[0, 1], [-w * w, -0.1 * w]], [[0, 0], [1, 1]]
    values = [
        cr.tune(
            cr.ss(A, B, C, 0),
            PID(50, 0, 3, 0.02),
            Hinf(0, 0),
            controls=1,
            measurements=0,
            robust=True,
        ).value
        for C in ([[1, 0]], [[1, 0], [0, w * w]])
    ]
    assert values[1] == pytest.approx(values[0], rel=0.02)


def test_a_certificate_refuses_edited_claims(plant):
    design = cr.tune(plant, PI(1, 0.6), [Sensitivity(), Poles()], robust=True)
    certificate = design.certificate
    (norm, decay), proofs = certificate.claims, certificate.proofs
    for same in (pickle.loads(pickle.dumps(certificate)), copy.deepcopy(certificate)):
        assert same.verify()
    for edits in (
        {"claims": ("the peak of S is at most 0.1", decay)},
        {"claims": (norm, "the decay rate is at least 100")},
        {"claims": (norm.replace(" S ", " T "), decay)},
        {"claims": (decay, norm)},
        {"proofs": (proofs[0], proofs[0])},
        {"claims": (norm,)},
    ):
        edited = replace(certificate, **edits)
        assert not edited.verify()
        assert not pickle.loads(pickle.dumps(edited)).verify()
