"""Lower bounds on worst-case norms: constant perturbations that a local ascent finds."""

import math
from collections.abc import Callable
from typing import Any

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.gramians import cost_matrix
from ctrlrobust.linalg.hinf import hinf_norm
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from ctrlrobust.models.systems import is_discrete
from ctrlrobust.runtime.limits import Deadline

type Norm = Callable[[control.StateSpace], tuple[float, Matrix | None]]
"""Gives a norm and, where it is finite, the direction of its gradient in ``[[A, B], [C, D]]``."""


def h2_and_slope(sys: control.StateSpace) -> tuple[float, Matrix | None]:
    """The `Norm` of the impulse response's energy."""
    A = sys.A
    B = sys.B
    C = sys.C
    D = sys.D
    discrete = is_discrete(sys)
    P, schur = cost_matrix(A, C.T @ C, discrete)
    if P is None or (D.any() and not discrete):
        return math.inf, None
    gramian = schur.controllability(B @ B.T)
    slope = np.block([[P @ (A @ gramian if discrete else gramian), P @ B], [C @ gramian, D]])
    return math.sqrt(max(np.vdot(B, P @ B) + np.vdot(D, D), 0)), slope


def hinf_and_slope(sys: control.StateSpace) -> tuple[float, Matrix | None]:
    """The `Norm` of the largest gain over all frequencies."""
    A = sys.A
    B = sys.B
    C = sys.C
    D = sys.D
    discrete = is_discrete(sys)
    norm, frequency = hinf_norm(A, B, C, D, discrete=discrete)
    if math.isinf(norm):
        return norm, None
    resolvent = np.zeros(A.shape, complex)
    if math.isfinite(frequency):
        point = np.exp(1j * frequency) if discrete else 1j * frequency
        resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
    U, _, Vh = np.linalg.svd(C @ resolvent @ B + D)
    y = U[:, 0].conj()
    u = Vh[0].conj()
    return norm, np.outer(np.append(y @ C @ resolvent, y), np.append(resolvent @ B @ u, u)).real


def largest_found(system: Model, level: float, norm: Norm, deadline: Deadline) -> tuple[float, Any]:
    """Return the largest norm found within a level, and the argument of ``system.at`` for it."""
    if isinstance(system, PolytopicSystem):
        count = len(system.vertices)
        points = [np.full(count, 1 / count), *(level * np.eye(count) + (1 - level) / count)]
        return max(((norm(system.at(w))[0], w.tolist()) for w in points), key=lambda pair: pair[0])
    rng = np.random.default_rng(0)
    shape = system.feedthrough.T.shape
    whole = Ranges.within(np.full(len(system.blocks), level))
    best = largest_within(system, whole, norm, deadline)
    for _ in range(200 // (system.nominal.nstates + 30) if system.blocks and level else 0):
        start = _steepest(system, rng.standard_normal(shape), whole)
        best = max(best, _ascend(system, whole, norm, start, deadline), key=lambda pair: pair[0])
    return best


def largest_within(
    system: UncertainSystem, ranges: Ranges, norm: Norm, deadline: Deadline
) -> tuple[float, list[Matrix]]:
    """Climb from the centre of some ranges, and return the norm and the blocks at the top."""
    center = _steepest(system, np.ones(system.feedthrough.T.shape), Ranges(*[ranges.center] * 2))
    return _ascend(system, ranges, norm, center, deadline)


def _ascend(
    system: UncertainSystem, ranges: Ranges, norm: Norm, deltas: list[Matrix], deadline: Deadline
) -> tuple[float, list[Matrix]]:
    """Take Frank-Wolfe steps towards the extreme blocks that the gradient points at."""

    def evaluate(deltas: list[Matrix]) -> tuple[float, Matrix | None]:
        try:
            return norm(system.at(deltas))
        except ModelError:  # the loop is ill posed here
            return math.inf, None

    (value, slope) = evaluate(deltas)
    step = 1.0
    left = np.vstack([system.left, system.left_output])
    right = np.hstack([system.right, system.right_input])
    for _ in range(20 if ranges.radius.any() else 0):
        deadline.tick()
        if slope is None or step < 0.1 or deadline.expired:
            break
        Delta = system._block_matrix(deltas)
        F = system.feedthrough
        gradient = np.linalg.solve((np.eye(len(Delta)) - Delta @ F).T, left.T @ slope @ right.T)
        gradient = np.linalg.solve(np.eye(len(F)) - F @ Delta, gradient.T).T
        target = _steepest(system, gradient, ranges)
        trial = [(1 - step) * old + step * new for old, new in zip(deltas, target, strict=True)]
        higher, turned = evaluate(trial)
        if abs(higher - value) <= 1e-6 * value:
            break
        if higher > value:
            deltas, value, slope = trial, higher, turned
        else:
            step /= 2
    return value, deltas


def _steepest(system: UncertainSystem, gradient: Matrix, ranges: Ranges) -> list[Matrix]:
    """Return the extreme blocks within some ranges that agree best with a gradient."""
    units = system._structure.split(system._structure.steepest(gradient))
    return [
        center * np.eye(*unit.shape) + radius * unit
        for unit, center, radius in zip(units, ranges.center, ranges.radius, strict=True)
    ]
