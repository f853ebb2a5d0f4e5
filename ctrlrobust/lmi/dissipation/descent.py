"""A quasi-Newton descent that backs away from the edge of its function's domain.

SciPy's line searches cannot do that: they need a value at every point.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ctrlrobust.linalg.types import Vector
from ctrlrobust.runtime.limits import Deadline

Result = TypeVar("Result")
_LONGEST_STEP = 1.5
_MOST_STEPS = 200
_MEMORY = 30


class Sample(NamedTuple, Generic[Result]):
    """A value and gradient, an estimate of the Hessian's diagonal, and what goes with them."""

    value: float
    gradient: Vector
    curvature: Vector
    result: Result


def descend(
    evaluate: Callable[[Vector], Sample[Result] | None],
    point: Vector,
    current: Sample[Result],
    tolerance: float,
    deadline: Deadline,
) -> tuple[Result, bool]:
    """Minimise by L-BFGS until steps gain less than ``tolerance``. Outside, evaluate gives None.

    Return the best result, and whether the gradient is small there.
    """
    history: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
    flat = 0
    for _ in range(_MOST_STEPS):
        step = -_newton_step(current.gradient, current.curvature + tolerance, history)
        step *= min(1, _LONGEST_STEP / (np.abs(step).max() or 1))
        for _ in range(10):
            trial = None if deadline.expired else evaluate(point + step)
            if trial is not None and trial.value <= current.value + 1e-4 * current.gradient @ step:
                break
            step = step / 3
        else:
            break
        if step @ (change := trial.gradient - current.gradient) > 0:
            history.append((step, change))
        flat = flat + 1 if current.value - trial.value < tolerance else 0
        point, current = point + step, trial
        if flat == 3 or np.abs(current.gradient).sum() < tolerance:
            break
    promise = current.gradient @ (current.gradient / (current.curvature + tolerance))
    return current.result, bool(promise < 1000 * tolerance)


def _newton_step(
    gradient: Vector, curvature: Vector, history: Sequence[tuple[Vector, Vector]]
) -> Vector:
    """Apply the inverse Hessian that the diagonal and the past steps imply, by two loops."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = gradient / curvature
    if history:
        step, change = history[-1]
        direction *= min(float(step @ change / (change @ (change / curvature))), 10)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += step * (share - change @ direction / (step @ change))
    return direction
