"""Proved bounds on μ, against the textbook LMI's and Slycot's bounds on a grid of frequencies."""

import warnings
from contextlib import suppress

import control
import cvxpy as cp
import numpy as np
import slycot

import ctrlrobust as cr
from benchmarks.harness import Row, seconds, speedup, timed, times, within
from ctrlrobust.lmi.lft.related import with_performance_block
from tests.lmi.mixed_oracles import lightly_damped, mixed_system, slycot_mu
from tests.lmi.worked_loops import column


def textbook_mu(responses, sizes):
    """Bisect for the least β with ``M* D M <= β² D`` at each frequency, to three digits."""
    weights = cp.Variable(len(sizes))
    D = cp.diag(np.repeat(np.eye(len(sizes)), sizes, axis=0) @ weights)
    bounds = []
    for M in responses:
        inverse_square, slack = cp.Parameter(nonneg=True), cp.Variable()
        form = D - inverse_square * (M.conj().T @ D @ M)
        lmi = (form + form.H) / 2 >> slack * np.eye(len(M))
        problem = cp.Problem(cp.Maximize(slack), [lmi, weights >= 0, cp.sum(weights) == 1])
        low, high = np.abs(np.linalg.eigvals(M)).max(), np.linalg.norm(M, 2)
        while high > 1.001 * low:
            inverse_square.value, holds = 1 / (low * high), False
            with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
                holds = problem.solve(solver="CLARABEL") > 0
            middle = np.sqrt(low * high)
            low, high = (low, middle) if holds else (middle, high)
        bounds.append(high)
    return bounds


def distillation_column():
    loop, omega = column(), np.geomspace(1e-3, 1e3, 100)
    ours, margin = timed(lambda: cr.lmi.robust_performance(loop), repeats=3)
    system = with_performance_block(loop)
    M = control.ss(system.nominal.A, system.left, system.right, system.feedthrough)(1j * omega)
    theirs, found = timed(lambda: textbook_mu(np.moveaxis(M, -1, 0), [1, 1, 2]))
    fortran, _ = timed(lambda: [slycot.ab13md(each, [1, 1, 2], [2, 2, 2]) for each in M.T], 3)
    proved, peak = margin.mu[1], max(found)
    answers = (
        f"μ is at most {proved:.3f} at all frequencies; the grid peaks at {peak:.3f}. "
        f"The proof takes {times(ours / fortran)} as long as `ab13md` there ({seconds(fortran)})"
    )
    agree = peak <= proved * 1.001 < 1.02 * peak and margin.certificate.verify()
    task = "Robust performance of the distillation column"
    return speedup(task, ours, "bisection in CVXPY on 100 frequencies", theirs, 20, agree, answers)


def mixed_blocks():
    system = mixed_system(0, 100, [1, 1, 1, 1, (1, 1, 1), (1, 1, 1), (1, 1, 1), *[(2, 2, 1)] * 3])
    ours, radius = timed(lambda: cr.stability_radius(system, time_varying=False))
    theirs, bounds = timed(lambda: slycot_mu(system, np.linspace(0, 15, 1000)))
    answers = f"μ is at most {1 / radius.lower:.5g}; the grid peaks at {bounds.max():.5g}"
    agree = radius.lower * bounds.max() > 0.98 and radius.certificate.verify()
    task = "Constant radius, 100 states, 10 mixed blocks"
    return within(task, ours, "`ab13md` on 1000 frequencies", theirs, 5, agree, answers)


def is_tight(system, radius):
    """Tell whether the proof is within 2% of a perturbation, or else of Slycot's bound."""
    if radius.lower >= 0.98 * radius.upper:
        return True
    poles = system.nominal.poles()
    grid = np.outer(poles.imag[poles.imag > 0], 1 + np.sinh(np.linspace(-9, 9, 401)) * 1e-4)
    return radius.lower * slycot_mu(system, np.r_[0, grid.ravel()]).max() > 0.98


def light_damping(count=1000):
    systems = list(map(lightly_damped, range(count)))
    ours, radii = timed(lambda: [cr.stability_radius(x, time_varying=False) for x in systems])
    tight = sum(map(is_tight, systems, radii, strict=True))
    return Row(
        f"Constant radius, {count} random plants with damping ratios from 1e-4 to 1e-2",
        f"{seconds(ours / count)} each",
        "all within 2%",
        tight == count,
        f"{tight} within 2% of a destabilising perturbation or of `ab13md`",
    )


def run():
    yield distillation_column()
    yield mixed_blocks()
    yield light_damping()
