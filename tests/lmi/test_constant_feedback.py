"""State feedback for constant parameters, against a grid of plants and a direct minimisation."""

import itertools
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ctrlrobust as cr

BOTH_TIMES = pytest.mark.parametrize("dt", [0, 0.3])
GRID = list(itertools.product(np.linspace(0.5, 2, 9), [0.9, 1, 1.1]))


def masses(ss, k, gain, dt=0):
    """Two masses and a spring; in discrete time, by Euler's rule."""
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]])
    B = np.array([[0], [0], [gain], [0]])
    return ss(np.eye(4) + dt * A, dt * B, np.eye(4), 0, dt) if dt else ss(A, B, np.eye(4), 0)


def model(dt=0):
    return masses(cr.ss, cr.Parameter("k", 0.5, 2), cr.Parameter("gain", 0.9, 1.1), dt)


def cost(sys, K):
    F = sys.A - sys.B @ K
    poles = np.linalg.eigvals(F)
    if (abs(poles).max() - 1 if sys.dt else poles.real.max()) >= 0:
        return np.inf
    return np.trace((control.dlyap if sys.dt else control.lyap)(F.T, np.eye(len(F)) + K.T @ K))


def peak(sys, K, C):
    omega = np.linspace(0, 5, 400)
    loop = control.ss(sys.A - sys.B @ K, np.eye(4), C, 0, sys.dt)
    response = loop(np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega, squeeze=False)
    return np.linalg.norm(response, 2, axis=(0, 1)).max()


@pytest.fixture(scope="module")
def design():
    wanted = {"decay": 0.2, "damping": 0.3, "hinf": 12}
    return cr.robust_feedback(model(), 1, 1, time_varying=False, **wanted)


@BOTH_TIMES
def test_the_cost_is_proved_and_near_the_minimax_optimum(dt):
    found = cr.robust_feedback(model(dt), 1, 1, time_varying=False)
    plants = [masses(control.ss, *values, dt) for values in GRID]
    worst = max(cost(sys, found.K) for sys in plants)
    assert worst == pytest.approx(found.attained, 1e-3)
    assert worst <= found.cost <= 1.02 * worst
    corners = [plants[k] for k in (0, 2, -3, -1)]
    best = scipy.optimize.minimize(
        lambda x: x[-1],
        np.append(found.K, 2 * worst),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda x: [x[-1] - min(cost(s, x[None, :-1]), 1e4) for s in corners],
        },
    )
    assert worst <= 1.002 * best.fun
    assert found.cost < 0.5 * cr.robust_feedback(model(dt), 1, 1).cost
    assert (found.time_varying, found.certificate.verify()) == (False, True)


@BOTH_TIMES
def test_limits_hold_on_a_grid_and_bind(dt):
    plants, C = [masses(control.ss, *values, dt) for values in GRID], np.eye(4)[[1]]
    free = cr.robust_feedback(model(dt), 1, 1, time_varying=False)
    limit = 0.8 * max(peak(sys, free.K, C) for sys in plants)
    options = {"hinf": limit, "regulated": (C, 0)}
    quiet = cr.robust_feedback(model(dt), 1, 1, time_varying=False, **options)
    assert 0.9 * limit < max(peak(sys, quiet.K, C) for sys in plants) < limit
    damped = cr.robust_feedback(model(dt), 1, 1, time_varying=False, decay=0.2, damping=0.25)
    poles = np.array([np.linalg.eigvals(sys.A - sys.B @ damped.K) for sys in plants])
    poles = np.log(poles) / dt if dt else poles
    assert -poles.real.max() > 0.2
    assert 0.25 < (-poles.real / abs(poles)).min() < (0.35 if dt else 0.26)  # a lens, if sampled
    for each in (quiet, damped):
        assert free.attained < max(cost(sys, each.K) for sys in plants) <= each.cost


def test_an_edited_certificate_fails(design):
    proof = pickle.loads(pickle.dumps(design)).certificate
    wanted, proofs = proof.specification, proof.proofs
    assert proof.verify()
    edits = [
        {"cost": 0.99 * proof.cost},
        {"K": 0.5 * proof.K},
        {"level": 1.1},
        {"system": masses(cr.ss, cr.Parameter("k", 0.2, 2), cr.Parameter("gain", 0.9, 1.1))},
        {"proofs": {**proofs, "cost": proofs["hinf"]}},
        {"proofs": {**proofs, "damping": proofs["decay"]}},
        {"proofs": {"cost": proofs["cost"]}},
        *(
            {"specification": replace(wanted, **change)}
            for change in [{"decay": 0.5}, {"damping": 0.5}, {"hinf": 1.0}, {"Q": 2 * wanted.Q}]
        ),
    ]
    assert [replace(proof, **edit).verify() for edit in edits] == [False] * len(edits)


def test_the_design_gives_its_controller_loops_and_validation(design):
    values, sys = {"k": 0.7, "gain": 1.05}, masses(control.ss, 0.7, 1.05)
    assert_allclose(control.feedback(sys, design.controller).A, design.closed_loop().at(values).A)
    for loop in (design.cost_loop().at(values), design.cost_loop(sys)):
        assert control.norm(loop, 2) ** 2 == pytest.approx(cost(sys, design.K))
    assert design.validate(samples=50, rng=0).violations == 0
    wider = [masses(control.ss, k, 1) for k in (1, 0.01)]
    assert cr.scenario.validate(design, wider).violated.tolist() == [False, True]


@pytest.mark.parametrize("corners", [4, 3])
def test_a_polytope_costs_what_its_worst_plant_does(corners):
    plants = cr.PolytopicSystem(model().to_polytope().vertices[:corners])
    found = cr.robust_feedback(plants, 1, 1, time_varying=False, level=0.8)
    scaled = [plants.at(0.8 * e + 0.2 / corners) for e in np.eye(corners)]
    assert 1 <= found.cost / max(cost(sys, found.K) for sys in scaled) <= 1.02
    assert found.certificate.verify()
    assert found.validate(samples=50, rng=0).violations == 0


def test_a_gain_exists_where_one_lyapunov_matrix_has_none():
    """No input reaches the oscillator, which a varying spring could pump."""

    def pumped(ss, k):
        return ss([[0, 1, 0], [-k, -0.1, 0], [1, 0, 1]], [[0], [0], [1]], np.eye(3), 0)

    plant = pumped(cr.ss, cr.Parameter("k", 0.5, 2))
    with pytest.raises(cr.CtrlRobustError, match=r"time_varying=False|No gain could be checked"):
        cr.robust_feedback(plant, 1, 1)
    found = cr.robust_feedback(plant, 1, 1, time_varying=False)
    assert max(cost(pumped(control.ss, k), found.K) for k in np.linspace(0.5, 2, 9)) <= found.cost


def test_unknown_dynamics_are_covered():
    plant = model() * (1 + 0.3 * cr.Dynamics("d"))
    found = cr.robust_feedback(plant, 1, 1, time_varying=False)
    assert found.certificate.verify()
    assert found.validate(samples=100, rng=0).violations == 0
    with pytest.raises(cr.ModelError, match="decay cannot be guaranteed"):
        cr.robust_feedback(plant, 1, 1, time_varying=False, decay=0.1)


def test_it_never_costs_more_than_the_default():
    plant = cr.ss(cr.Parameter("a", -1, 1), 1, 1, 0)
    for options in [{}, {"level": 0}, {"input_limit": 3}]:
        constant, varying = (
            cr.robust_feedback(plant, 1, 1, time_varying=v, **options) for v in (0, 1)
        )
        assert constant.cost <= varying.cost


def test_a_plant_that_no_gain_serves_is_reported():
    with pytest.raises(cr.InfeasibleError, match="mode at 1 that no input moves"):
        cr.robust_feedback(cr.ss(1, cr.Parameter("b", 0, 2), 1, 0), 1, 1, time_varying=False)
    with pytest.raises(cr.CtrlRobustError, match="No gain was found"):
        cr.robust_feedback(cr.ss(1, cr.Parameter("b", -1, 2), 1, 0), 1, 1, time_varying=False)
    with pytest.raises(cr.InconclusiveError, match="time_limit"):
        cr.robust_feedback(model(), 1, 1, time_varying=False, decay=1, time_limit=0)
