"""Find a gain of the given structure that stabilises a few plants at once."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ctrlrobust.linalg.balancing import power_of_two, rescale
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import Mask, Vector
from ctrlrobust.scenario.feedback.goal import Goal, typical_rate
from ctrlrobust.scenario.feedback.loops import Loops
from ctrlrobust.scenario.feedback.minimax import Curvature, minimise
from ctrlrobust.scenario.feedback.objective import Candidate, Effort, Objective
from ctrlrobust.scenario.feedback.plants import Plants

_SHIFTS = 40
_RANDOM_STARTS = 8


def stabilise(
    objective: Objective, plants: Plants, effort: Effort, x: Vector
) -> tuple[Vector, bool]:
    """Return the most stable gain found from ``x``, and whether it stabilises all the plants.

    An unstable loop has no cost and so no gradient. Shifting its poles left of the boundary gives
    it both; lowering that cost pushes the poles away from the boundary, so the shift can shrink.
    """
    goal = objective.goal
    loops = Loops(plants, objective.gain(x), goal)
    outside = float(growth(loops.poles, goal.discrete).max())
    gap = first_gap = max(outside, 0.05 * typical_rate(loops.poles, goal.discrete))
    best = outside, x
    for _ in range(_SHIFTS):
        if np.isfinite(loops.costs).all() or effort.exhausted() or gap < 1e-7 * first_gap:
            break
        shift = max(outside, 0) + gap
        evaluate = partial(Candidate, replace(objective, shift=shift), plants, effort)
        start = evaluate(x)
        if not np.isfinite(start.value):
            break
        x = minimise(
            evaluate, start, tolerance=1e-3, iterations=20, exhausted=effort.exhausted,
            curvature=Curvature(),
        ).x  # fmt: skip
        loops = Loops(plants, objective.gain(x), goal)
        outside = float(growth(loops.poles, goal.discrete).max())
        gap = 0.25 * (shift - outside)
        best = min(best, (outside, x), key=lambda pair: pair[0])
    stable = bool(np.isfinite(loops.costs).all())
    return (x if stable else best[1]), stable


def starting_gains(
    plant: Plants, goal: Goal, structure: Mask, units: Vector, rng: np.random.Generator
) -> Iterator[Vector]:
    """Yield gains to search from, the most promising first. ``goal`` has definite weights."""
    zero = np.zeros(np.count_nonzero(structure))
    unconstrained = structure.all() and not goal.output_feedback
    zero_first = not unconstrained and np.isfinite(Loops(plant, 0.0 * structure, goal).costs[0])
    if zero_first:
        yield zero
    fitted = _fit_regulator(plant, goal, structure, units)
    if fitted is not None:
        yield fitted[0]
    if not zero_first:
        yield zero
    if fitted is not None:
        for spread in np.geomspace(0.3, 30, _RANDOM_STARTS):
            yield spread * fitted[1] * rng.standard_normal(len(zero))


def _fit_regulator(
    plant: Plants, goal: Goal, structure: Mask, units: Vector
) -> tuple[Vector, Vector] | None:
    """Return the entries whose inputs are nearest to the LQR's in mean square, and their scales."""
    d = power_of_two(units)
    A, B, Q = rescale(plant.A[0], d), plant.B[0] / d[:, None], goal.Q * np.outer(d, d)
    regulator = solve_riccati(A, B, Q, goal.R, discrete=goal.discrete)
    if regulator is None:
        return None
    F = regulator.K
    X = regulator.closed_loop.controllability(goal.W / np.outer(d, d))
    C = plant.C[0] * d - plant.D[0] @ F if goal.output_feedback else np.diag(d)
    sizes = np.sqrt(np.abs(np.diag(C @ X @ C.T)))
    sizes[sizes == 0] = np.inf
    C = C / sizes[:, None]
    K = np.zeros(structure.shape)
    for row, free in enumerate(structure):
        K[row, free] = np.linalg.lstsq(C[free] @ X @ C[free].T, C[free] @ X @ F[row])[0]
    scales = np.outer(np.sqrt(np.abs(np.diag(F @ X @ F.T))), 1 / sizes)
    return (K / sizes)[structure], scales[structure]
