"""Minimise the largest of some smooth functions, by sequential quadratic programming.

Limits enter through an exact penalty. The Hessian of the Lagrangian is a BFGS model on top of a
metric that the problem supplies, so the steps do not depend on the units of the variables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.optimize.curvature import Curvature
from ctrlrobust.optimize.minimax_step import WALL, minimax_step

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_PATIENT = 1e-3  # of the tolerance: a step that promises less is not taken even with patience
_BACKTRACKS = 25  # each at least halves the step, so this reaches rounding


@dataclass(frozen=True, eq=False)
class Pieces:
    """Smooth functions at one point: their values, their gradients as rows, and their roles.

    The list may change from point to point, as the peaks of a frequency response do. A piece is
    then continued by the one of its ``families`` entry whose ``places`` entry is nearest.
    """

    values: Vector
    gradients: Matrix
    roles: Indices
    penalty: float = 1.0
    families: Indices | None = None
    places: ComplexArray | None = None

    def change_to(self, later: "Pieces", weights: Vector) -> Vector:
        """Return the change in the gradient of the Lagrangian with these multipliers."""
        if self.families is None or self.places is None or later.places is None:
            return weights @ (later.gradients - self.gradients)
        active = np.flatnonzero(weights)
        distances = np.abs(self.places[active, None] - later.places)
        distances[self.families[active, None] != later.families] = math.inf
        continued = np.isfinite(distances.min(axis=1))
        active, nearest = active[continued], distances[continued].argmin(axis=1)
        return weights[active] @ (later.gradients[nearest] - self.gradients[active])


class MinimaxPoint(Protocol):
    """The functions at one value of the variables.

    ``value`` is the largest objective plus the penalty times the largest positive limit, and
    infinite where the functions do not exist.
    """

    @property
    def x(self) -> Vector: ...

    @property
    def value(self) -> float: ...

    def pieces(self) -> Pieces:
        """Return the functions that are, or may soon become, the largest."""


def minimize_max[Point: MinimaxPoint](
    evaluate: Callable[[Vector], Point],
    point: Point,
    *,
    tolerance: float,
    iterations: int,
    exhausted: Callable[[], bool],
    curvature: Curvature,
    bounds: tuple[Vector, Vector] | None = None,
    good_enough: float = -math.inf,
    patience: int = 0,
) -> tuple[Point, bool]:
    """Descend from a finite ``point`` until a step promises less than ``tolerance``.

    In a narrow valley the steps promise little until the model has learnt its direction. With
    ``patience``, the search ends instead when that many steps together gain less than
    ``tolerance``. Return the last point, and whether the search ended by itself.
    """

    def within_bounds(x: Vector) -> Point:
        return evaluate(x if bounds is None else np.clip(x, *bounds))

    pieces, history, least_gain = point.pieces(), [point.value], tolerance
    tolerance *= _PATIENT if patience else 1
    for _ in range(iterations):
        is_stalled = (
            0 < patience < len(history) and history[-1 - patience] - point.value < least_gain
        )
        if point.value < good_enough or is_stalled:
            break
        values, rows, roles = _with_bounds(pieces, point.x, bounds)
        whitened, restore = curvature.whiten(rows, point)
        step = minimax_step(values, whitened, roles, pieces.penalty)
        trial, length = None, 0.0
        if step is not None and step.promised > tolerance:
            direction = restore(step.direction)
            trial, length = _line_search(within_bounds, point, direction, step.promised, exhausted)
        if trial is None or step is None:
            if exhausted():
                return point, False
            if not curvature.learnt:
                break
            curvature.forget()  # the model may be at fault: let the plain metric confirm
            continue
        later = trial.pieces()
        change = pieces.change_to(later, step.weights[: len(pieces.values)])
        curvature.learn(trial.x - point.x, change, -length * step.weights @ rows)
        gained, point, pieces = point.value - trial.value, trial, later
        history.append(point.value)
        if gained < tolerance and curvature.learnt <= 1:
            break
    else:
        return point, False
    return point, True


def _with_bounds(
    pieces: Pieces, x: Vector, bounds: tuple[Vector, Vector] | None
) -> tuple[Vector, Matrix, Indices]:
    """Append a wall for each finite bound."""
    if bounds is None:
        return pieces.values, pieces.gradients, pieces.roles
    values = np.concatenate([bounds[0] - x, x - bounds[1]])
    finite = np.flatnonzero(np.isfinite(values))
    rows = np.zeros((len(finite), len(x)))
    rows[np.arange(len(finite)), finite % len(x)] = np.where(finite < len(x), -1, 1)
    return (
        np.concatenate([pieces.values, values[finite]]),
        np.concatenate([pieces.gradients, rows]),
        np.concatenate([pieces.roles, np.full(len(finite), WALL)]),
    )


def _line_search[Point: MinimaxPoint](
    evaluate: Callable[[Vector], Point],
    point: Point,
    direction: Vector,
    promised: float,
    exhausted: Callable[[], bool],
) -> tuple[Point | None, float]:
    """Shorten the step, by quadratic interpolation, until it keeps a part of its promise."""
    length = 1.0
    for _ in range(_BACKTRACKS):
        if exhausted() or length * promised < 1e-13:
            break
        trial = evaluate(point.x + length * direction)
        rise = trial.value - point.value
        if rise <= -_SUFFICIENT_DECREASE * length * promised:
            return trial, length
        length *= max(0.5 * length * promised / (rise + length * promised), 0.15)
    return None, 0.0
