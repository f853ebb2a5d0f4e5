"""Proved bounds against simulations with hostile functions, rates and delays.

The loops are stepped here by hand, so that nothing is shared with the library's models.
"""

import math

import control
import numpy as np
import pytest

import ctrlrobust as cr
from tests.everyday.plants import PLANTS

RUNS, STEPS = 60, 1500


def random_plant(rng, states, discrete):
    """Return a resonance, perhaps with a lag, of unit peak gain; and its form for one step."""
    turn, damping = rng.uniform(0.7, 1.5), rng.uniform(0.05, 0.3)
    A = np.array([[-damping, turn, 0], [-turn, -damping, 0], [0, 0, -rng.uniform(0.3, 2)]])
    G = control.ss(A[:states, :states], *rng.standard_normal((2, states)), 0)
    G = G / np.abs(G(1j * np.linspace(0, 5, 200))).max()
    stepped = control.c2d(G, 0.7 if discrete else 0.05)
    return (stepped if discrete else G), stepped


def hostile_function(rng, largest, odd):
    """Return a function for each run, whose slope switches between its bounds."""
    corners = np.sort(rng.lognormal(-1, 1.5, (2, RUNS, 5)), axis=-1)
    starts = np.concatenate([np.zeros((2, RUNS, 1)), corners], axis=-1)
    widths = np.diff(starts, append=np.inf)
    slopes = largest * rng.integers(0, 2, starts.shape)

    def side(k, v):
        return (slopes[k] * np.clip(v[:, None] - starts[k], 0, widths[k])).sum(axis=1)

    return lambda v, *_: side(0, v) - side(0 if odd else 1, -v)


def hostile_path(rng, low, high, change):
    """Return for each run a path that moves at its full rate between random ends."""
    periods, phases = rng.uniform(2, 150, RUNS), rng.uniform(0, 7, RUNS)
    ends = np.sort(rng.choice([low, high, *rng.uniform(low, high, 2)], (2, RUNS)), axis=0)
    path = [ends[0]]
    for k in range(STEPS):
        goal = np.where(np.sin(2 * np.pi * k / periods + phases) > 0, *ends)
        path.append(path[-1] + np.clip(goal - path[-1], -change, change))
    return np.array(path)


def hostile_block(kind, rng, dt, discrete):
    """Return a block, and its members as functions of the input, the step and the past inputs."""
    if kind in ("slope", "odd"):
        block = cr.Nonlinearity("phi", slope=(0, 1), odd=kind == "odd")
        return block, hostile_function(rng, 1, kind == "odd")
    if kind == "rate":
        rate = rng.uniform(0.1, 1)
        gains = hostile_path(rng, -1, 1, rate * dt)
        return cr.Parameter("k", -1, 1, rate=rate), lambda v, k, _: gains[k] * v
    rate = rng.choice([0.3, 0.9, math.inf])
    longest = 3 if discrete else 16
    lags = np.round(hostile_path(rng, 0, longest, min(rate, 99))).astype(int)
    block = cr.delay(cr.Parameter("h", 0, longest * dt), rate=rate, dt=dt if discrete else None)
    return block, lambda v, k, past: past[k - lags[k], np.arange(RUNS)]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("kind", ["slope", "odd", "rate", "delay"])
def test_no_simulated_member_exceeds_a_proved_gain(kind, discrete):
    rng = np.random.default_rng([len(kind), ord(kind[0]), discrete])
    G, stepped = random_plant(rng, 2 if kind == "rate" else 3, discrete)
    block, member = hostile_block(kind, rng, stepped.dt, discrete)
    gain = next(
        g
        for g in (2 if kind == "rate" else 8) * 0.7 ** np.arange(20)
        if cr.robust_stability(cr.feedback(g * G, block))
    )
    worst = cr.lmi.worst_case_hinf(cr.feedback(gain * G, block))
    assert worst.lower <= worst.upper < math.inf

    time = stepped.dt * np.arange(STEPS)[:, None]
    frequencies = np.where(rng.random(RUNS) < 0.5, worst.frequency, rng.uniform(0, 2, RUNS))
    d = rng.lognormal(-1, 2, RUNS) * np.cos(frequencies * time) * (time < time[-1] / 2)
    x, y = np.zeros((G.nstates, RUNS)), np.zeros((STEPS, RUNS))
    for k in range(STEPS):
        y[k] = gain * (stepped.C @ x)[0]
        x = stepped.A @ x + stepped.B * (d[k] - member(y[k], k, y))
    ratio = (np.linalg.norm(y, axis=0) / np.linalg.norm(d, axis=0)).max()
    assert worst.nominal / 20 < ratio <= worst.upper


@pytest.mark.parametrize("plant", PLANTS[::2], ids=str)
def test_an_everyday_loop_tolerates_a_mild_nonlinearity_and_not_a_wild_one(plant):
    def loop(low, high):
        phi = cr.Nonlinearity("phi", slope=(low, high))
        return cr.feedback(plant.uncertain * phi, plant.controller)

    assert cr.robust_stability(loop(0.9, 1.1), time_varying=False)
    verdict = cr.robust_stability(wild := loop(-8, 10), time_varying=False)
    values = wild.parameter_values(verdict.perturbation)
    true = plant.exact(**{name: values[name] for name in plant.ranges}) * values["phi"]
    poles = control.feedback(true, plant.controller).poles()
    assert (np.abs(poles).max() - 1 if plant.dt else poles.real.max() / plant.crossover) > -1e-6
