"""Nine ways in which a proof by integral quadratic constraints can be false, and edited proofs."""

import math
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ctrlrobust as cr
from ctrlrobust import ModelError
from ctrlrobust.linalg.verified import Enclosure
from ctrlrobust.lmi.certificates.iqc_loop import OperatorLoop
from ctrlrobust.lmi.certificates.iqc_multipliers import Basis, FilteredPlant
from tests.lmi.iqc.test_limits import INTEGRATOR, OSCILLATOR, T1, delayed, drifting, lure, s

SIX = control.tf([2, 0.92], [1, -0.5, 0], True)


def growth(loop, values, end, start=1.0):
    """Return by how much a simulated state is larger in the last quarter than in the first."""
    sys = loop.to_nonlinear(values)
    x0 = start * (np.arange(sys.nstates) < 2)
    found = solve_ivp(lambda t, x: sys.updfcn(t, x, [0], {}), (0, end), x0, rtol=1e-4)
    sizes = np.abs(found.y[:2]).max(axis=0)
    return sizes[found.t > 0.75 * end].max() / sizes[found.t < 0.25 * end].max()


def test_1_copies_of_a_nonlinearity_do_not_cancel():
    phi = cr.Nonlinearity("phi", slope=(-2, 2), odd=True)
    loop = cr.feedback(1 / (s + 1), 0.5 * (phi * 2) - phi, sign=1)
    hostile = {"phi": lambda v: np.sign(v) * np.interp(abs(v), [0, 1, 2, 9], [0, -2, 0, 0])}
    assert growth(loop, hostile, 40) > 0.9
    assert cr.robust_stability(loop).status == "unknown"
    assert cr.robust_stability(loop, level=0.2)


def test_2_varying_blocks_do_not_commute_with_dynamics():
    a, b = (cr.Parameter(name, 0.5, 1.5, rate=0.5) for name in "ab")
    plant = a * cr.ss(1 / (s + 0.005)) * b * (1 / (s + 1) ** 2)
    loop = cr.feedback(plant * (0.5 * (s + 0.005)))
    hostile = {"a": lambda t: 1 + 0.5 * np.sin(t), "b": lambda t: 1 - 0.5 * np.sin(t)}
    assert growth(loop, hostile, 100) > 1.1
    assert not cr.robust_stability(loop)
    for build in lambda: (1 + s) * plant, lambda: plant.discretize(0.1):
        with pytest.raises(ModelError, match="'a'"):
            build()


def test_3_a_soft_constraint_gives_no_decay_rate_and_no_h2_norm():
    loop = lure(T1)(4.4)
    assert cr.robust_stability(loop)
    for analysis in cr.lmi.decay_rate, cr.lmi.worst_case_h2:
        with pytest.raises(ModelError, match="'phi'"):
            analysis(loop)


def test_4_the_homotopy_needs_a_stable_start():
    proof = cr.robust_stability(lure(1 / (s + 1), "sector")(0.5)).certificate
    mirrored = lure(1 / (1 - s), "sector")(0.5)  # the same inequality holds, with -P
    assert not replace(proof, system=mirrored, P=-proof.P).verify()
    assert not replace(proof, system=mirrored, P=-proof.P, open_loop=-proof.open_loop).verify()
    assert cr.robust_stability(mirrored).status == "unstable"
    for low, status in (1.1, "stable"), (0.9, "unstable"):
        loop = cr.feedback(1 / (s - 1), cr.Nonlinearity("phi", slope=(low, 5)))
        assert cr.robust_stability(loop).status == status


@pytest.mark.parametrize("G", [-(s + 1) / (s + 10), control.tf([-1, 0], [1, 0.9], 1)])
def test_5_an_algebraic_loop_must_be_solvable(G):
    assert not cr.robust_stability(lure(G)(1.01))
    proof = cr.robust_stability(lure(G)(0.05)).certificate
    assert proof.verify()
    assert not replace(proof, algebraic=-proof.algebraic).verify()


def test_5_a_derivative_is_bounded_only_behind_a_strictly_proper_path():
    jitter = cr.delay(cr.Parameter("h", 0, 0.01), rate=math.inf)
    assert not cr.robust_stability((0.1 * (s + 2) / (s + 1) * jitter).feedback())
    assert cr.lmi.worst_case_hinf(1 / (s + 1) * jitter).upper == math.inf
    assert cr.lmi.worst_case_hinf(jitter * (1 / (s + 1))).upper < 1.02


def test_6_only_an_odd_function_admits_negative_kernels():
    odd = cr.robust_stability(lure(SIX, odd=True)(1.05))
    assert odd
    assert not cr.robust_stability(lure(SIX)(0.92))
    assert not replace(odd.certificate, system=lure(SIX)(1.05)).verify()
    assert cr.robust_stability(cr.feedback(SIX, 1.05 * cr.deadzone(1)))
    assert not cr.robust_stability(cr.feedback(SIX, 1.05 * (1 - cr.saturation(-1, 3))))


def test_6_a_function_that_is_not_odd_has_an_orbit():
    curve = cr.robust_stability(lure(SIX)(0.92)).perturbation["phi"]
    slopes = np.diff(curve.outputs) / np.diff(curve.inputs)
    assert (curve(0), slopes.min() >= 0, slopes.max() <= 0.92) == (0, True, True)
    member = lure(SIX)(0.92).to_nonlinear({"phi": curve})
    states = control.input_output_response(member, np.arange(7), 0, curve.start).states
    assert np.abs(curve.start).max() > 0.1
    assert states[:, 3] == pytest.approx(curve.start)


def test_7_a_function_that_varies_gets_neither_popov_nor_zames_falb():
    loop = lure(T1, "sector")(1.6)
    fixed = cr.robust_stability(loop, time_varying=False)
    assert fixed
    assert not cr.robust_stability(loop)
    assert not replace(fixed.certificate, time_varying=True).verify()
    assert not cr.robust_stability(lure(T1, "sector")(1.9), time_varying=False)


def test_8_a_pade_approximant_covers_only_constant_delays():
    assert cr.robust_stability(delayed(INTEGRATOR, 0)(1.55))
    assert not cr.robust_stability(delayed(INTEGRATOR, math.inf)(1.55), time_varying=False)
    loop = delayed(INTEGRATOR, 0.5)(1).closed_loop(np.zeros((1, 12)))
    with pytest.raises(ModelError, match="no longer knows"):
        cr.robust_stability(loop)


def test_9_a_rate_is_physical_wherever_the_nominal_value_lies():
    def loop(rate):
        return cr.feedback(OSCILLATOR, cr.Parameter("d", 0, 0.95, nominal=0.05, rate=rate), 1)

    verdict = cr.robust_stability(loop(0.5))
    assert verdict.status == "unstable"
    assert growth(loop(0.5), verdict.perturbation, 60) > 1.2
    signal = verdict.perturbation["d"]
    assert np.abs(np.diff(signal(np.arange(0, 20, 0.01)))).max() <= 0.005 * (1 + 1e-9)
    assert min(signal.values) >= 0
    assert max(signal.values) <= 0.95
    assert cr.robust_stability(loop(0.1))


def test_a_saturated_plant_is_unstable_only_if_a_state_diverges():
    sat = cr.saturation(-1, 1)
    loop = (1 / (s - 1) * sat).feedback(2)
    verdict = cr.robust_stability(loop)
    assert verdict.status == "unstable"
    assert growth(loop, {}, 8, start=1.1) > 10
    verdict = cr.robust_stability((1 / s**2 * sat).feedback(1 + s))
    assert verdict.status == "unknown"
    assert "attraction_region" in verdict.reason


def test_an_edited_certificate_fails():
    proof = pickle.loads(pickle.dumps(cr.lmi.worst_case_hinf(lure(T1)(3)).certificate))
    assert proof.verify()
    edits = [
        {"level": 1.6},
        {"level": -1.0},
        {"bound": proof.bound * 0.9},
        {"bound": -proof.bound},
        {"P": proof.P * 0},
        {"P": proof.P[1:, 1:]},
        {"coefficients": -proof.coefficients, "P": -proof.P},
        {"coefficients": proof.coefficients * np.nan},
        {"poles": -proof.poles},
        {"system": drifting(OSCILLATOR, 1)(1)},
    ]
    assert not any(replace(proof, **edit).verify() for edit in edits)


def test_a_kernel_may_not_outweigh_the_static_term():
    loop = OperatorLoop.of(lure(SIX)(1), 1, True, performance=False, from_zero=True)
    plant = FilteredPlant(loop, Basis(taps=1), None, Enclosure)
    assert plant.admits(np.array([1, 0.5, 0.5]))
    assert not plant.admits(np.array([1, 0.5, 0.5 + 1e-15]))
    assert not plant.admits(np.array([1, 0.5, -1e-300]))


def test_a_parameter_may_pump_at_any_speed_and_in_discrete_time():
    k = cr.Parameter("k", 0.5, 1.5, rate=math.inf)
    loop = cr.ss([[0, 1], [-k, -0.2]], [0, 1], [1, 0])
    assert growth(loop, cr.robust_stability(loop).perturbation, 60) > 2
    a = cr.Parameter("a", -0.5, 0.5, rate=5)
    signal = cr.robust_stability(cr.ss([[a, 1], [-0.8, 0]], [0, 1], [1, 0], 0, 0.1)).perturbation[
        "a"
    ]
    values = signal(0.1 * np.arange(200))
    assert np.abs(np.diff(values)).max() <= 0.5 + 1e-9
    assert np.abs(np.linalg.multi_dot([[[v, 1], [-0.8, 0]] for v in values])).max() > 100


def test_a_sampled_delay_fails_at_a_whole_number_of_samples():
    jitter = cr.delay(cr.Parameter("h", 0, 0.03), rate=math.inf, dt=0.01)
    radius = cr.stability_radius(cr.feedback(control.tf(0.2, [1, -1], 0.01) * jitter))
    assert radius.upper == pytest.approx(13 / 3, rel=0.005)  # 8 samples; 7 are stable
    assert radius.perturbation["h"] == pytest.approx(0.08)


def test_a_varying_delay_has_its_true_nominal_gain_and_does_not_commute():
    jitter, lag = cr.delay(cr.Parameter("h", 0, 1), rate=0.5), 1 / (s + 1)
    worst = cr.lmi.worst_case_hinf(jitter)
    assert (worst.nominal, worst.upper) == pytest.approx((1, math.sqrt(2)), rel=0.005)
    assert 0.01 < cr.lmi.worst_case_hinf((jitter * lag - lag * jitter) * lag).upper < 2.2
