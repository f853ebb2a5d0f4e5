"""The plants of an uncertain model on which some figure is largest, by a local ascent.

This proves nothing: it gives a value that is attained, and plants to design for.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem
from ctrlrobust.runtime.limits import Deadline

type Figure = Callable[[control.StateSpace], tuple[float, Matrix | None]]
"""Gives a value, and the direction of its gradient in ``[[A, B], [C, D]]`` if that is known."""

_STEPS = 20  # a corner takes two, and a maximum inside the ranges about a dozen
_SHORTEST_STEP = 0.1  # as a share of the way to a corner
_DIFFERENCE = 1e-4  # of a half range: far above the error of a figure that is found by iteration


class Worst(NamedTuple):
    """A value, and the argument of the model's ``at`` that gives the plant which has it."""

    value: float
    perturbation: Any


def worst_plant(
    model: UncertainSystem | PolytopicSystem, figure: Figure, deadline: Deadline, level: float = 1.0
) -> Worst:
    """Return the largest value found within a level. An ill-posed plant has an infinite one."""
    return local_maxima(model, figure, deadline, level)[0]


def local_maxima(
    model: UncertainSystem | PolytopicSystem, figure: Figure, deadline: Deadline, level: float = 1.0
) -> list[Worst]:
    """Climb from the centre and from some corners, and return the ends, the worst first.

    A polytope is tried at its centre and its vertices.
    """
    if isinstance(model, PolytopicSystem):
        count = len(model.vertices)
        points = [np.full(count, 1 / count), *(level * np.eye(count) + (1 - level) / count)]
        found = [Worst(figure(model.at(weights))[0], weights.tolist()) for weights in points]
    else:
        rng = np.random.default_rng(0)
        center, radius = np.zeros(len(model.blocks)), np.full(len(model.blocks), level)
        found = [climb(model, figure, deadline, center, radius)]
        for _ in range(200 // (model.nstates + 30) if radius.any() else 0):
            corner = _extreme(model, rng.standard_normal(model.feedthrough.T.shape), center, radius)
            found.append(climb(model, figure, deadline, center, radius, corner))
    return sorted(found, key=lambda worst: -worst.value)


def climb(
    system: UncertainSystem,
    figure: Figure,
    deadline: Deadline,
    center: Vector,
    radius: Vector,
    start: list[Matrix] | None = None,
    shortest_step: float = _SHORTEST_STEP,
) -> Worst:
    """Take Frank-Wolfe steps towards the extreme blocks that the gradient points at.

    Each block is real and constant, and stays within its ``radius`` of its ``center`` times the
    identity. By default the ascent starts there.
    """

    def evaluate(deltas: list[Matrix]) -> tuple[float, Matrix | None]:
        try:
            plant = system.at(deltas)
        except ModelError:  # the loop is ill posed here
            return math.inf, None
        return figure(plant)

    deltas = start or _extreme(system, np.ones(system.feedthrough.T.shape), center, 0 * radius)
    (value, slope), step = evaluate(deltas), 1.0
    target = None
    for _ in range(_STEPS if radius.any() else 0):
        deadline.tick()
        if not math.isfinite(value) or step < shortest_step or deadline.expired:
            break
        if target is None:
            if slope is None:
                gradient = _by_differences(system, deltas, value, lambda d: evaluate(d)[0])
            else:
                gradient = _by_chain_rule(system, deltas, slope)
            target = _extreme(system, gradient, center, radius)
        trial = [(1 - step) * old + step * new for old, new in zip(deltas, target, strict=True)]
        higher, turned = evaluate(trial)
        if abs(higher - value) <= 1e-6 * abs(value):
            break
        if higher > value:
            deltas, value, slope, target = trial, higher, turned, None
        else:
            step /= 2
    return Worst(value, deltas)


def _by_chain_rule(system: UncertainSystem, deltas: list[Matrix], slope: Matrix) -> Matrix:
    """Return the gradient by Δ, given that by the plant's matrices."""
    left = np.vstack([system.left, system.left_output])
    right = np.hstack([system.right, system.right_input])
    Delta, F = system._block_matrix(deltas), system.feedthrough
    gradient = np.linalg.solve((np.eye(len(Delta)) - Delta @ F).T, left.T @ slope @ right.T)
    return np.asarray(np.linalg.solve(np.eye(len(F)) - F @ Delta, gradient.T).T)


def _by_differences(
    system: UncertainSystem,
    deltas: list[Matrix],
    value: float,
    figure: Callable[[list[Matrix]], float],
) -> Matrix:
    """Return a multiple of each block's gradient, from one step along each of its unknowns."""
    gradients = []
    for k, (block, is_scalar) in enumerate(zip(deltas, system._structure.scalar, strict=True)):
        units = [np.eye(len(block))] if is_scalar else np.eye(block.size).reshape(-1, *block.shape)
        gradient = np.zeros(block.shape)
        for unit in units:
            # The step leads inwards, since the model may mean nothing beyond its ranges.
            step = -math.copysign(_DIFFERENCE, np.vdot(unit, block))
            moved = figure([*deltas[:k], block + step * unit, *deltas[k + 1 :]])
            gradient += np.clip((moved - value) / step, -1e100, 1e100) * unit
        gradients.append(gradient)
    return np.asarray(system._structure.join(gradients))


def _extreme(
    system: UncertainSystem, gradient: Matrix, center: Vector, radius: Vector
) -> list[Matrix]:
    """Return the extreme blocks within some ranges that agree best with a gradient."""
    units = system._structure.split(system._structure.steepest(gradient))
    return [
        middle * np.eye(*unit.shape) + size * unit
        for unit, middle, size in zip(units, center, radius, strict=True)
    ]
