"""The Riccati route for large plants, against the semidefinite program and the corners."""

import itertools
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.riccati_doubling import solve_game
from ctrlrobust.lmi.synthesis.large import RiccatiSynthesis
from ctrlrobust.runtime.limits import Deadline

BOTH_TIMES = pytest.mark.parametrize("dt", [0, 0.02])


def tower(states, dt=0, units=None):
    """A shear building in energy coordinates, with two uncertain storeys and an uncertain force."""
    floors, identity = states // 2, np.eye(states)
    S = np.sqrt(np.linspace(400, 200, floors))[:, None] * (np.eye(floors) - np.eye(floors, k=-1))
    A = np.block([[0 * S, S], [-S.T, -0.05 * np.eye(floors) - 0.001 * S.T @ S]])
    d = np.ones(states) if units is None else units
    B, step = identity[:, [floors, floors + floors // 2, -1]] / d[:, None], dt or 1
    A = (scipy.linalg.expm(dt * A) if dt else A) * d / d[:, None]
    blocks = [
        cr.FullBlock(np.r_[np.zeros(floors), -0.05 * step * S[j]] / d, identity[j] * d)
        for j in (1, floors - 2)
    ]
    blocks.append(cr.FullBlock(0.1 * step * B[:, 0], None, right_input=[1, 0, 0]))
    return cr.UncertainSystem(control.ss(A, step * B, identity[:1], 0, dt), blocks)


def corners(model):
    return [model.at(signs) for signs in itertools.product((-1, 1), repeat=3)]


def peak(sys, K, E, C):
    omega = np.linspace(0, 45, 200)
    points = np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega
    resolvent = points[:, None, None] * np.eye(len(E)) - (sys.A - sys.B @ K)
    return np.linalg.norm(C @ np.linalg.solve(resolvent, E), 2, axis=(1, 2)).max()


def least_damping(sys, K):
    poles = np.linalg.eigvals(sys.A - sys.B @ K) + 0j
    poles = np.log(poles) if sys.dt else poles
    return (-poles.real / abs(poles)).min()


def largest_input(design, x0):
    P, K = design.certificate.P, design.K
    return np.sqrt(x0 @ P @ x0 * (K * np.linalg.solve(P, K.T).T).sum(axis=1)).max()


@BOTH_TIMES
@pytest.mark.parametrize("option", ["none", "decay", "damping", "hinf", "input_limit", "polytope"])
def test_the_cost_is_near_that_of_the_semidefinite_program(dt, option):
    model, x0 = tower(8, dt), np.eye(8)[2]
    plain = cr.robust_feedback(model, 1, 0.01)
    options = {
        "decay": {"decay": 2},
        "damping": {"damping": 1.3 * least_damping(model.nominal, plain.K)},
        "hinf": {"hinf": 0.98 * cr.lmi.worst_case_hinf(plain.cost_loop()).upper},
        "input_limit": {"input_limit": 0.7 * largest_input(plain, x0), "x0": x0},
    }.get(option, {})
    model = model.to_polytope() if option == "polytope" else model
    program = cr.robust_feedback(model, 1, 0.01, **options).certificate
    found = RiccatiSynthesis(model, program.specification, 1.0, Deadline()).design()
    assert found.verify(exact=True)
    assert found.cost <= program.cost * (1.05 if option in ("input_limit", "polytope") else 1.001)


@BOTH_TIMES
@pytest.mark.parametrize("as_polytope", [False, True])
def test_options_combine_on_a_large_plant_in_poor_units(dt, as_polytope):
    d = 10 ** np.random.default_rng(0).uniform(-4, 4, 50)
    model, Q, E = tower(50, dt, d), np.diag(d**2), np.diag(1 / d)[:, 25::5]
    plants, x0, C = corners(model), np.eye(50)[12] / d, np.diag(d)[[0, 12]]
    plain = cr.robust_feedback(model, Q, 0.01, disturbance=E)
    hinf, limit = 1.1 * peak(plants[0], plain.K, E, C), 0.8 * largest_input(plain, x0)
    options = {"hinf": hinf, "regulated": (C, 0), "input_limit": limit, "x0": x0, "decay": 0.02}
    given = model.to_polytope() if as_polytope else model
    design = cr.robust_feedback(given, Q, 0.01, disturbance=E, **options)
    assert 0.9 * limit < largest_input(design, x0) < limit
    for sys in plants[::3]:
        F = (sys.A - sys.B @ design.K) * d[:, None] / d
        weight = np.eye(50) + 0.01 * (design.K / d).T @ (design.K / d)
        solve = (
            scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
        )
        assert np.diag(solve(F.T, weight if dt else -weight))[25::5].sum() <= design.cost
        assert peak(sys, design.K, E, C) < hinf

    proof = pickle.loads(pickle.dumps(design)).certificate
    assert proof.verify()
    assert not replace(proof, storages={"hinf": -proof.storages["hinf"]}).verify()
    assert not replace(proof, specification=replace(proof.specification, hinf=hinf / 3)).verify()


@pytest.mark.parametrize(("dt", "as_polytope"), [(0, False), (0, True), (0.002, False)])
def test_damping_holds_at_the_corners_of_a_large_plant(dt, as_polytope):
    d = 10 ** np.random.default_rng(0).uniform(-4, 4, 44)
    model, weights = (
        tower(44, dt, d),
        {"Q": np.diag(d**2), "R": 0.01, "disturbance": np.diag(1 / d)},
    )
    wanted = 1.1 * least_damping(model.nominal, cr.robust_feedback(model, **weights).K)
    given = model.to_polytope() if as_polytope else model
    design = cr.robust_feedback(given, damping=wanted, hinf=100 / (dt or 1), **weights)
    assert wanted < min(least_damping(sys, design.K) for sys in corners(model)) < 1.5 * wanted
    proof = design.certificate
    assert proof.verify()
    assert not replace(
        proof, specification=replace(proof.specification, damping=2 * wanted)
    ).verify()


def test_what_stops_a_large_design_is_named():
    sys, rng = tower(50).nominal, np.random.default_rng(0)
    vertices = [(sys.A + 1e-3 * rng.standard_normal((50, 50)), sys.B) for _ in range(8)]
    with pytest.raises(cr.InconclusiveError, match="vertices differ by a rank above"):
        cr.robust_feedback(cr.PolytopicSystem(vertices), 1, 1)
    with pytest.raises(cr.InconclusiveError, match="time_limit ran out"):
        cr.robust_feedback(sys, 1, 1, hinf=1, time_limit=0)


@pytest.mark.parametrize("discrete", [False, True])
def test_doubling_solves_a_game_as_the_schur_method_does(discrete):
    rng = np.random.default_rng(1)
    A, B, S = 0.4 * rng.standard_normal((6, 6)), rng.standard_normal((6, 3)), np.zeros((6, 3))
    S[0, 2] = 0.3
    data = A, B, np.eye(6), np.diag([-1e4, 1, 2]), S
    found, expected = (solve(*data, discrete=discrete) for solve in (solve_game, solve_riccati))
    np.testing.assert_allclose(found.K, expected.K, rtol=1e-7, atol=1e-10)
    ours, theirs = (each.closed_loop.controllability(np.eye(6)) for each in (found, expected))
    assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)
    assert solve_game(A, B, np.eye(6), np.diag([-0.01, 1, 2]), S, discrete=False) is None
