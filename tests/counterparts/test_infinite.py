"""H∞ designs, against the loop that python-control closes, simulation and a direct search."""

import control
import numpy as np
import pytest
from scipy.optimize import minimize

from ctrlrobust import counterparts as cp
from ctrlrobust.counterparts.purified.gains import band_peak
from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.linalg.hinf import hinf_norm
from tests.counterparts.helpers import inventory

A, B = np.array([[0.8, 0.5], [-0.5, 0.8]]), np.array([[0.1, 0.3], [0.5, 0.2]])
NAMES = {"inputs": ["u", "d"], "outputs": ["y", "z"]}
PLANT = control.ss(A, B, np.eye(2), [[0, 0.1], [0, 0]], dt=0.5, **NAMES)
ANGLES = np.linspace(0, np.pi, 2001)


def norm(sys):
    return hinf_norm(sys.A, sys.B, sys.C, sys.D, discrete=True).norm


def test_optimum_equals_a_direct_search_over_the_taps():
    z = np.exp(1j * ANGLES)
    G = np.moveaxis(PLANT(z), -1, 0)

    def peak(taps):
        u = (taps[0] + taps[1] / z) * G[:, 0, 1]
        return np.linalg.norm(G[:, :, 1] + G[:, :, 0] * u[:, None], axis=1).max()

    found = cp.purified_hinf(PLANT, 2, controls="u", measurements="y")
    assert found.cost == pytest.approx(peak(found.taps.ravel()), rel=1e-4)
    direct = minimize(peak, found.taps.ravel() + 0.01, method="Nelder-Mead", tol=1e-8)
    assert found.cost == pytest.approx(direct.fun, rel=2e-4)


def test_controller_closes_the_loop_by_name_and_the_worst_sinusoid_attains_the_peak():
    specifications = [cp.PeakGain("z"), cp.PeakGain("u", at_most=0.4)]
    found = cp.purified_hinf(PLANT, 5, specifications, controls="u", measurements="y")
    loop = control.interconnect(
        [PLANT, found.controller], inplist="d", outlist=["z", "u"], check_unused=False
    )
    assert [norm(loop[0, 0]), norm(loop[1, 0])] == pytest.approx(found.peaks, rel=1e-6)
    assert 0.399 < found.peaks[1] <= 0.4
    assert found.cost < norm(PLANT[1, 1])
    angle, steps = ANGLES[np.abs(loop[0, 0](np.exp(1j * ANGLES))).argmax()], np.arange(700)
    z = control.forced_response(loop, 0.5 * steps, np.cos(angle * steps)).outputs[0]
    assert np.abs(z[400:]).max() == pytest.approx(found.cost, rel=2e-3)


def test_matrix_gains_weights_and_targets():
    rng = np.random.default_rng(0)
    sys = control.ss(A, rng.normal(size=(2, 3)), rng.normal(size=(2, 2)), 0, dt=1)
    weight, target = control.tf([0.5], [1, -0.5], 1), 0.1 * np.eye(2)
    specification = cp.PeakGain(weight=weight, input_weight=[1, 2], target=target)
    found = [cp.purified_hinf(sys, k, specification, controls=2) for k in (1, 3)]
    z = np.exp(1j * ANGLES)
    error = np.moveaxis(weight(z) * found[1].closed_loop(z)[:2], -1, 0) * [1, 2] - target
    assert np.linalg.norm(error, 2, axis=(1, 2)).max() == pytest.approx(found[1].cost, rel=1e-5)
    assert found[1].cost <= found[0].cost * (1 + 1e-4)


def test_a_band_frees_the_other_frequencies():
    band = cp.PeakGain("z", band=(0.2, 0.4))
    found = cp.purified_hinf(PLANT, 2, band, controls="u", measurements="y")
    gains = np.abs(found.closed_loop[1, 0](np.exp(1j * np.linspace(0.1, 0.2, 2001))))
    assert gains.max() == pytest.approx(found.cost, rel=1e-5)
    assert found.cost < 0.5 * norm(found.closed_loop[1, 0])


def test_band_peak_finds_a_resonance_that_a_grid_would_miss():
    poles = [
        (1 - damping) * np.exp(sign * 1j * angle)
        for damping, angle in ((1e-6, 1.234567), (1e-7, 2.5))
        for sign in (1, -1)
    ]
    sys = control.ss(control.zpk([], poles, 1e-5, dt=1))
    assert band_peak(sys, (0.1, 2)) == pytest.approx(
        (abs(sys(np.exp(1.234567j))), 1.234567), rel=1e-6
    )
    assert band_peak(sys, (0.1, 1)).norm == pytest.approx(abs(sys(np.exp(1j))))


def test_taps_remove_the_bullwhip_of_a_naive_gain():
    sys, naive = inventory(), 0.5 * np.kron(np.eye(3), [1, 0, 0])
    options = {"specifications": cp.PeakGain("u3"), "controls": [0, 1, 2]}
    with pytest.raises(ModelError, match="eigenvalue at 1"):
        cp.purified_hinf(sys, 1, **options)
    before = norm(control.ss(sys.A - sys.B[:, :3] @ naive, sys.B[:, 3:], -naive[2], 0, 1))
    costs = [cp.purified_hinf(sys, k, K=naive, **options).cost for k in (1, 6)]
    assert before > 50
    assert 1 - 1e-6 <= costs[1] <= costs[0] * (1 + 1e-4) < before / 10  # all demand must be ordered


def test_a_dynamic_stabiliser_serves_a_plant_that_no_gain_stabilises():
    A, b, c = np.array([[1, 1], [0, 1]]), np.array([[0.5], [1]]), np.array([[1, 0]])
    K, L = control.place(A, b, [0.5, 0.6]), control.place(A.T, c.T, [0.2, 0.3]).T
    observer = control.ss(A - b @ K - L @ c, L, K, 0, 1)
    sys = control.ss(A, np.c_[b, b], c, 0, 1)
    found = cp.purified_hinf(
        sys, 3, [cp.PeakGain(0), cp.PeakGain(1, at_most=4)], controls=0, K=observer
    )
    loop = sys[0, 0].feedback(found.controller, sign=1)
    assert norm(loop) == pytest.approx(found.cost, rel=1e-6)
    assert found.cost < norm(sys[0, 0].feedback(observer))


def test_no_unit_changes_the_design():
    x, y = np.array([1e-6, 1e5]), np.array([[1e7], [1]])
    sys = control.ss(
        A * x[:, None] / x, B * x[:, None] * [1e-6, 1], y / x * np.eye(2), y * PLANT.D, 0.5
    )
    options = {"specifications": cp.PeakGain(1), "controls": 0, "measurements": 0}
    costs = [cp.purified_hinf(each, 3, **options).cost for each in (sys, PLANT)]
    assert costs[0] == pytest.approx(costs[1], rel=2e-4)


def test_infeasible_limits_say_how_far_the_disturbance_must_shrink():
    def limited(factor):
        limits = [cp.PeakGain("z", at_most=0.1 * factor), cp.PeakGain("u", at_most=0.1 * factor)]
        return cp.purified_hinf(PLANT, 2, [cp.PeakGain("y"), *limits], controls="u")

    with pytest.raises(InfeasibleError, match="shrink to") as caught:
        limited(1)
    assert limited(1.002 / caught.value.scale).peaks[1] <= 0.1002 / caught.value.scale
    with pytest.raises(InfeasibleError):
        limited(0.998 / caught.value.scale)


def test_limits_alone_are_met_with_the_most_room_and_drawn():
    found = cp.purified_hinf(PLANT, 2, cp.PeakGain("z", at_most=5), controls="u", measurements="y")
    best = cp.purified_hinf(PLANT, 2, cp.PeakGain("z"), controls="u", measurements="y")
    assert 5 * found.cost == pytest.approx(best.cost, rel=2e-4)
    assert found.plot().lines[0].get_ydata().max() == pytest.approx(found.peaks[0], rel=1e-3)


@pytest.mark.parametrize(
    ("specification", "message"),
    [
        (cp.PeakGain("w"), "no index or name"),
        (cp.PeakGain(band=(7, 8)), "Nyquist"),
        (cp.PeakGain(weight=control.tf(1, [1, 1])), "time step"),
        (cp.PeakGain(weight=control.tf(1, [1, -2], 0.5)), "must be stable"),
        (cp.PeakGain(weight=np.ones((2, 3))), "shape"),
        (cp.PeakGain(at_most=0), "above 0"),
        (3, "must be a PeakGain"),
    ],
)
def test_bad_input_is_named(specification, message):
    with pytest.raises(ModelError, match=message):
        cp.purified_hinf(PLANT, 1, specification, controls="u")
