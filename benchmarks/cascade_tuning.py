"""A cascade as it is drawn, against differential evolution; and a proved gain schedule."""

from functools import partial

import control
import numpy as np
from scipy.optimize import differential_evolution

import ctrlrobust as cr
from benchmarks.harness import speedup, timed, within
from ctrlrobust.tuning import PI, Scheduled
from tests.tuning.oracles import s
from tests.tuning.test_diagrams import (
    GOALS,
    LIMITS,
    REJECTION,
    TANKS,
    V,
    by_hand,
    cascade,
    frozen_peaks,
)

INNER, OUTER, FILTER = 3 / (s + 2), 10 / (s + 1) ** 3, 0.05
POINTS = 1j * np.geomspace(1e-3, 1e3, 400)
BOUNDS = [(1e-3, 1)] * 3 + [(1e-3, 5)] * 2


def penalized(poles, C1, T2, outer):
    """Combine the goals, from the responses of the outer controller, inner loop and plant."""
    if poles.real.max() >= 0:
        return 1e3 + poles.real.max()
    S1 = 1 / (1 + C1 * T2 * outer)
    limits = S1 / 1.4, C1 * S1 / 2, (POINTS / 2 + 1) * T2 / 1.2, (1 + 2 / POINTS) * (1 - T2) / 1.2
    return np.abs(S1 / POINTS).max() + 20 * max(np.abs(limits).max() - 1, 0)


def by_transfer_functions(gains):
    """Evaluate the problem as a user of python-control would."""
    kp, ki, kd, *inner = gains
    C1 = control.tf([FILTER * kp + kd, kp + FILTER * ki, ki], [FILTER, 1, 0])
    T2 = control.feedback(INNER * control.tf(inner, [1, 0]))
    poles = control.feedback(C1 * T2 * OUTER).poles()
    return penalized(poles, C1(POINTS), T2(POINTS), OUTER(POINTS))


def by_polynomials(gains):
    """Evaluate it by formulas that were written for this one problem."""
    kp, ki, kd, *inner = gains
    above, below = [FILTER * kp + kd, kp + FILTER * ki, ki], [FILTER, 1, 0]
    loop = 3 * np.array(inner)
    closed = np.polyadd([1, 2, 0], loop)
    lags = np.convolve(np.convolve(below, closed), [1, 3, 3, 1])
    poles = np.roots(np.polyadd(lags, 10 * np.convolve(above, loop)))
    C1, T2 = (
        np.polyval(a, POINTS) / np.polyval(b, POINTS) for a, b in ((above, below), (loop, closed))
    )
    return penalized(poles, C1, T2, 10 / (POINTS + 1) ** 3)


def proved_schedule():
    fixed, simple = timed(lambda: cr.tune(TANKS, PI(), robust=True, **GOALS))
    controller = Scheduled(PI(), on=V, degree=2)
    ours, design = timed(lambda: cr.tune(TANKS, controller, robust=True, **GOALS))
    objectives, peaks = frozen_peaks(design, np.linspace(0.5, 3, 200))
    agree = objectives.max() <= design.value <= 7.2 and peaks.max() <= 1.4
    answers = f"a proved peak of S / s of {design.value:.3f}; the fixed PI: {simple.value:.1f}"
    return within("A proved schedule of a PI", ours, "a fixed PI", fixed, 20, agree, answers)


def run():
    yield proved_schedule()
    ours, design = timed(lambda: cr.tune(cascade(), minimize=REJECTION, subject_to=LIMITS), 3)
    is_met = (by_hand(design)[1:] <= [1.4, 2, 1.2, 1.2]).all()
    for function, how, target in (
        (by_transfer_functions, "python-control's transfer functions", 10),
        (by_polynomials, "formulas for this plant", 1),
    ):
        theirs, found = timed(partial(differential_evolution, function, BOUNDS, tol=1e-3, rng=0))
        agree = is_met and design.value <= 1.002 * found.fun
        answers = f"a peak of S / s of {design.value:.4f}; the peer: {found.fun:.4f}"
        peer = f"differential evolution on {how}"
        yield speedup("A cascade of a PID and a PI", ours, peer, theirs, target, agree, answers)
