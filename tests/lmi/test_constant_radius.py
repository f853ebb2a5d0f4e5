"""The radius for constant blocks, against gain margins, Slycot's μ and sampling."""

import itertools

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.grid.links.plants import uncertain_inertia
from ctrlrobust.lmi.certificates.bands import band_holds
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ScalingParameters
from ctrlrobust.lmi.mu.gkyp import band_candidates
from ctrlrobust.lmi.mu.peaks import ResponseCache
from ctrlrobust.lmi.mu.upper_bound import ScalingSearch
from ctrlrobust.runtime.limits import Deadline
from tests.lmi import radius_oracles as oracle
from tests.lmi.radius_oracles import plant, random_system
from tests.placement.oracles import building


def constant_radius(system):
    return cr.stability_radius(system, time_varying=False)


def test_one_real_gain_has_the_classical_gain_margin():
    # Real μ is zero except at the phase crossover, so every frequency grid misses this limit.
    loop = control.ss(control.tf([1, 0], np.polymul([1, 0.02, 1], [1, 2, 4])))
    system = cr.UncertainSystem(loop, [cr.FullBlock(loop.B, loop.C)])
    margin = min(control.margin(loop)[0], control.margin(-loop)[0])
    radius = constant_radius(system)
    assert 0.99 * margin <= radius.lower <= margin <= radius.upper <= 1.0001 * margin


def test_a_lightly_damped_spring_tolerates_far_more_constant_error():
    system = cr.UncertainSystem.from_intervals(plant([[0, 1], [-1, -0.002]]), [[0, 0], [1, 0]])
    assert cr.stability_radius(system).lower == pytest.approx(0.002, rel=1e-3)
    assert 0.99 < constant_radius(system).lower < 1


def test_a_window_of_instability_between_stable_ends_is_found():
    # The characteristic polynomial s³ + (1 + δ) s² + (1 + δ) s + 0.9 + 2.7 δ
    # is unstable for δ in (0.2, 0.5).
    A = [[0, 1, 0], [0, 0, 1], [-0.9, -1, -1]]
    system = cr.UncertainSystem(plant(A), [cr.FullBlock([0, 0, -1], [2.7, 1, 1])])
    radius = constant_radius(system)
    assert 0.198 <= radius.lower <= 0.2 <= radius.upper <= 0.2001


@pytest.mark.parametrize("seed", range(3))
def test_matches_the_peak_of_slycots_bound(seed):
    slycot = pytest.importorskip("slycot")
    system = random_system(seed, 4, [1, 1, (2, 2)])
    radius = constant_radius(system)
    M = control.ss(system.nominal.A, system.left, system.right, 0)
    frequencies = [0, radius.frequency, *np.linspace(0.02, 4, 80)]
    peak = max(slycot.ab13md(M(1j * f), [1, 1, 2], [1, 1, 2])[0] for f in frequencies)
    assert radius.lower * peak == pytest.approx(0.99, abs=0.02)


@pytest.mark.parametrize(("dt", "feedthrough"), [(0, 0), (0, 0.5), (0.1, 0), (1, 0.5)])
@pytest.mark.parametrize(("seed", "blocks"), list(enumerate([[1, 1, 1], [2, 1], [(2, 2), (1, 2)]])))
def test_lies_between_the_time_varying_radius_and_instability(seed, blocks, dt, feedthrough):
    system = random_system(seed, 4, blocks, dt=dt, feedthrough=feedthrough, margin=0.05)
    radius, rng = constant_radius(system), np.random.default_rng(seed)
    assert cr.stability_radius(system).lower <= radius.lower <= radius.upper
    assert radius.converged
    assert radius.certificate.verify(exact=True)
    assert oracle.growth(system.at(radius.perturbation)) > 0
    for _ in range(20):
        assert oracle.growth(system.at(oracle.extreme_blocks(system, radius.lower, rng))) < 0


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_size_of_the_blocks_only_scales_the_radius(size):
    system = cr.UncertainSystem.from_intervals(plant([[0, 1], [-1, -0.1]]), [[0, 0], [size, 0]])
    assert 0.99 < constant_radius(system).lower * size < 1


def test_a_chain_of_damped_masses_survives_until_a_mass_vanishes():
    # Masses of 1 + δ. Any large skew term allows this level, but only a modest one can be proved.
    K, one, zero = (
        80 * np.eye(3) - 40 * np.eye(3, k=1) - 40 * np.eye(3, k=-1),
        np.eye(3),
        0 * np.eye(3),
    )
    A = np.block([[zero, one], [-K, -0.2 * one]])
    blocks = [cr.FullBlock(np.eye(6)[k], -A[k]) for k in (3, 4, 5)]
    radius = constant_radius(cr.UncertainSystem(plant(A), blocks, feedthrough=-one))
    assert 0.995 < radius.lower < 1 < radius.upper < 1.0001
    assert radius.converged


@pytest.fixture(scope="module")
def many_machines():
    model = cr.grid.swing_model("case300")
    return MDelta.of(uncertain_inertia(model, model.system))


@pytest.mark.parametrize("skew", [100, 1000])
def test_a_large_lightly_damped_loop_is_proved_at_the_first_attempt(many_machines, skew):
    # A time limit may leave room for no second one.
    responses = ResponseCache(many_machines, needs_skew=True)
    T = responses.first_multipliers().T
    parameters = ScalingParameters(many_machines.structure, constant=True)
    search = ScalingSearch(responses, parameters, DGScalings(T, np.full(len(T), 1j * skew)))
    search.scan(Deadline())
    search.settle(Deadline())
    proof = next(band_candidates(search, 0.998 * search.level, Deadline()))
    assert band_holds(many_machines, proof, exact=False, exact_fallback=False)


def test_time_is_kept_for_a_proof_also_if_the_schur_form_is_known(many_machines):
    analysis = MuAnalysis(many_machines.conditioned(), Deadline())
    assert analysis.proof_seconds > 8 * analysis.loop.schur_seconds > 0


def test_a_deadline_leaves_a_partial_proof_that_says_so(monkeypatch):
    """The clock counts how often it is read, so the test does not depend on the machine."""
    factors = [cr.Parameter(name, 0.8, 1.2) for name in "abcd"]
    model = building(cr.ss, factors).select(inputs=[0, 10, 15])
    loop = model.closed_loop(control.lqr(model.nominal, np.eye(40), 0.01 * np.eye(3))[0])
    ticks = itertools.count()
    monkeypatch.setattr("time.monotonic", lambda: next(ticks) * 1e-3)
    hurried = cr.stability_radius(loop, time_varying=False, time_limit=2)
    assert 1 < hurried.lower < 0.98 * hurried.upper  # one Lyapunov function proves 0.23
    assert "time ran out" in hurried.reason
    assert hurried.certificate.verify()


def test_the_level_is_steady_under_rounding():
    def radius(gain):
        m, k = cr.Parameter("m", 2, 4), cr.Parameter("k", 30, 50)
        pid = control.tf([30.25, 87.4, 334.6], [0.01, 1, 0])
        return constant_radius(cr.feedback(cr.tf([gain], [m, 5, k]) * cr.delay(0.02), pid)).lower

    assert radius(1 + 1e-9) == pytest.approx(radius(1), rel=1e-4)
