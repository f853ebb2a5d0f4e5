"""Tuning to limits on a step response, against differential evolution on a simulation."""

from functools import partial

import control
import numpy as np
from scipy.optimize import differential_evolution

import ctrlrobust as cr
from benchmarks.harness import speedup, timed
from ctrlrobust.tuning import PID, Effort, Step, StepPeak
from tests.tuning.oracles import peak, s, step_figures

PLANT = 10 * (s + 5) / ((s + 1) * (s + 2) * (s + 10))
FILTER = 0.01
TIME = np.linspace(0, 4, 2001)
POINTS = 1j * np.geomspace(0.1, 1e5, 200)


def penalized(output, load, effort, time):
    excesses = (output.max() - 1) / 0.05, abs(output[time >= 0.6] - 1).max() / 0.02, effort / 100
    return abs(load).max() + max(max(excesses) - 1, 0)


def by_simulation(gains):
    """Evaluate the problem as a user of python-control would."""
    kp, ki, kd = gains
    K = control.tf([FILTER * kp + kd, kp + FILTER * ki, ki], [FILTER, 1, 0])
    T, time = control.feedback(PLANT * K), TIME[::4]
    if (growth := T.poles().real.max()) >= 0:
        return 1e3 + growth
    output, load = (control.step_response(G, time).outputs for G in (T, control.feedback(PLANT, K)))
    return penalized(output, load, abs(control.feedback(K, PLANT)(POINTS)).max(), time)


def by_partial_fractions(gains):
    """Evaluate it by formulas that were written for this one problem."""
    kp, ki, kd = gains
    num, den = PLANT.num[0][0], PLANT.den[0][0]
    above, below = [FILTER * kp + kd, kp + FILTER * ki, ki], [FILTER, 1, 0]
    loop = np.convolve(num, above)
    closed = np.polyadd(np.convolve(den, below), loop)
    poles = np.roots(closed)
    if poles.real.max() >= 0:
        return 1e3 + poles.real.max()
    modes = (np.exp(TIME[:, None] * poles) - 1) / (poles * np.polyval(np.polyder(closed), poles))
    output, load = ((modes @ np.polyval(p, poles)).real for p in (loop, np.convolve(num, below)))
    effort = np.polyval(np.convolve(den, above), POINTS) / np.polyval(closed, POINTS)
    return penalized(output, load, abs(effort).max(), TIME)


def run():
    limits = [Step(overshoot=0.05, settling=0.6), Effort(at_most=100)]
    tune = partial(cr.tune, PLANT, PID(tf=FILTER), StepPeak(0, 0), subject_to=limits)
    ours, design = timed(tune, 3)
    K = design.controller
    overshoot, settling, *_ = step_figures(control.feedback(PLANT * K), 8)
    is_met = overshoot <= 0.05 and settling <= 0.6 and peak(control.feedback(K, PLANT)) <= 100
    for function, how, target in (
        (by_simulation, "python-control's simulation", 10),
        (by_partial_fractions, "formulas for this plant", 1),
    ):
        bounds = [(0, 50), (0, 50), (0, 5)]
        theirs, found = timed(partial(differential_evolution, function, bounds, tol=1e-3, rng=0))
        agree = is_met and design.value <= 1.002 * found.fun
        answers = f"a load peak of {design.value:.5f}; the peer: {found.fun:.5f}"
        peer = f"differential evolution on {how}"
        yield speedup("A PID under step limits", ours, peer, theirs, target, agree, answers)
