"""Regions of attraction and anti-windup, against published figures and simulation."""

import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.lmi import anti_windup, attraction_region

s = control.tf("s")
SQUARE = np.array([[1.0, 1], [1, -1]])
# Gomes da Silva and Tarbouriech's examples: the plant, the controller, the scales without and with
# anti-windup, and the gain.
EXAMPLES = {
    "discrete": (
        control.ss(1.2, 1, 1, 0, True),
        control.ss(1, 0.05, 1, 1, True),
        1.7562,
        1.9165,
        0.092,
    ),
    "continuous": (control.ss(0.1, 1, 1, 0), control.ss(0, 0.2, 1, 2), 4.3514, 6.5956, 0.1269),
}


def simulate(plant, K, gain, low, high, starts, steps=4000, step=0.02):
    """Return the trajectories of a strictly proper plant's loop, with plain NumPy."""
    n = plant.nstates

    def change(state):
        x, c = state[:n], state[n:]
        v = K.C @ c - K.D @ plant.C @ x
        u = np.clip(v, np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1)))
        return np.vstack([plant.A @ x + plant.B @ u, K.A @ c - K.B @ plant.C @ x + gain @ (u - v)])

    states = [starts.T]
    for _ in range(steps):
        x = states[-1]
        states.append(change(x) if plant.dt else x + step * change(x + step / 2 * change(x)))
    return np.array(states).transpose(0, 2, 1)


def assert_returns(region, plant, K, gain, low, high):
    """Start on the boundary, and a little inside for the integrator's sake."""
    directions = np.random.default_rng(0).standard_normal((30, len(region.P)))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    starts = 0.99 * scipy.linalg.solve_triangular(np.linalg.cholesky(region.P).T, directions.T).T
    paths = simulate(plant, K, gain, low, high, starts)
    storage = np.einsum("tki,ij,tkj->tk", paths, region.P, paths)
    assert storage.max() <= 1
    assert storage[-1].max() < 1e-2


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize(("size", "time"), [(1, 1), (1e4, 1e-3), (1e-5, 1e5)])
def test_the_published_regions_are_reached_in_any_units(name, size, time):
    G, K, without, best, gain = EXAMPLES[name]
    time = 1 if G.dt else time
    # The input is in other units, and the controller's state in yet others.
    G = control.ss(time * G.A, time * G.B / size, G.C, 0, G.dt)
    K = control.ss(time * K.A, time * K.B * 1e3, K.C * size / 1e3, K.D * size, K.dt)
    points = SQUARE * [1, 1e3]
    loop = cr.feedback(G * cr.saturation(-size, size), K)
    assert attraction_region(loop, points=points).scale == pytest.approx(without, rel=3e-3)
    design = anti_windup(G, K, size, points=points)
    assert design.region.scale == pytest.approx(best, rel=3e-3)
    assert design.gain.item() == pytest.approx(gain * time * 1e3 / size, rel=0.05)
    assert design.certificate.verify(exact=True)
    assert design.region.contains(design.region.scale * points).all()
    assert not design.region.contains(1.01 * design.region.scale * points).all()


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_simulated_start_returns(name):
    G, K, *_ = EXAMPLES[name]
    design = anti_windup(G, K, (-1, 3), points=SQUARE)
    assert_returns(design.region, G, K, design.gain, -1, 3)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_several_actuators_and_an_uncertain_plant(dt):
    def plant(ss, a):
        A, B = np.array([[a, 1], [0, -0.5]]), np.array([[1, 0, 0.5], [0, 1, 0.2]])
        return ss(np.eye(2) + dt * A, dt * B, np.eye(2), 0, dt) if dt else ss(A, B, np.eye(2), 0)

    K = control.ss(np.zeros((2, 2)), np.eye(2), np.eye(3, 2), [[2, 0], [0, 2], [1, 0]])
    K, high = control.c2d(K, dt) if dt else K, np.array([1, 0.2, 1])
    uncertain = plant(cr.ss, cr.Parameter("a", 0.1, 0.4))
    design = anti_windup(uncertain, K, high)
    for a in (0.1, 0.4):
        assert_returns(design.region, plant(control.ss, a), K, design.gain, -high, high)
    points = np.eye(2, 4)
    plain = attraction_region(cr.feedback(uncertain * cr.saturation(-high, high), K), points=points)
    again = attraction_region(design.closed_loop(), points=points)
    certain = anti_windup(plant(control.ss, 0.4), K, high)
    assert 0 < plain.scale < design.region.scale <= 1.01 * certain.region.scale
    assert again.scale == pytest.approx(design.region.scale, rel=0.02)


def test_a_stable_plant_returns_from_everywhere():
    region = attraction_region(cr.feedback(1 / (s + 1) * cr.saturation(-1, 1), 10))
    assert region.is_global
    assert region.contains([1e30])
    assert region.certificate.verify(exact=True)


def test_an_integrator_has_a_vast_region_but_no_global_proof():
    region = attraction_region(cr.feedback(1 / s * cr.saturation(-1, 1), 2))
    assert region.scale > 1e3
    assert not region.is_global


def test_a_weak_valve_shrinks_the_region_to_the_true_one():
    """The state of x' = x + u returns if it is below the least that u can reach."""
    valve = cr.Nonlinearity("valve", sector=(0.5, 2))
    region = attraction_region(cr.feedback(1 / (s - 1) * valve * cr.saturation(-1, 1), 6))
    assert 0.3 < region.scale * abs(region.system.nominal.C.item()) < 0.5


def test_an_edited_claim_fails():
    G, K, *_ = EXAMPLES["continuous"]
    design = pickle.loads(pickle.dumps(anti_windup(G, K, 1, points=SQUARE)))
    proof = design.certificate
    assert proof.verify()
    for changes in [
        {"P": proof.P / 1.1, "weights": proof.weights / 1.1},
        {"H": 0 * proof.H},
        {"weights": -proof.weights},
        {"system": cr.feedback(G * cr.saturation(-1, 0.9), K)},
    ]:
        assert not dataclasses.replace(proof, **changes).verify()


def test_the_plot_shows_the_ellipse():
    G, K, *_ = EXAMPLES["continuous"]
    region = anti_windup(G, K, 1, points=SQUARE).region
    outline = region.plot().lines[0].get_xydata()
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", outline, region.P, outline), 1)
    attraction_region(
        cr.feedback(1 / (s - 1) * cr.saturation(-1, 1), 2)
    ).plot().figure.canvas.draw()


def test_an_unstable_linear_loop_has_no_region():
    region = attraction_region(cr.feedback(1 / (s - 1) * cr.saturation(-1, 1), 0.5))
    assert (bool(region), region.scale, region.contains([0])) == (False, 0, False)
    assert "pole at 0.5" in region.reason


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": (1, 2)}, "low < 0 < high"),
        ({"limits": 0}, "positive size"),
        ({"points": [[1, 2, 3]]}, "1 or 2 entries"),
        ({"controller": control.ss([], [], [], 2)}, "no state"),
        ({"controller": 2}, "no state"),
        ({"controller": -EXAMPLES["continuous"][1]}, "negative feedback"),
        ({"plant": 1 / s * cr.saturation(-1, 1)}, "already"),
        ({"plant": cr.delay(cr.Parameter("h", 0, 0.1), rate=0.5) * (1 / s)}, "delay that varies"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    G, K, *_ = EXAMPLES["continuous"]
    with pytest.raises(cr.ModelError, match=message):
        anti_windup(**{"plant": G, "controller": K, "limits": 1} | changes)
