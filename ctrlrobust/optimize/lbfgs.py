"""A quasi-Newton descent that backs away from the edge of its function's domain.

SciPy's line searches cannot do that: they need a value at every point.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import Deadline

MEMORY = 30
"""The pairs that are kept. An evaluation costs far more than they do, so this is generous."""

_LONGEST_STEP = 1.5  # the variables are logarithms of scales, and the domain's edge may be near
_LARGEST_SCALE = 10.0  # the diagonal is an estimate of the true curvature, and not just its shape
_MOST_STEPS = 200  # a safeguard: convergence takes a few tens


class Evaluated[Result](NamedTuple):
    """A value and gradient, an estimate of the Hessian's diagonal, and what goes with them."""

    value: float
    gradient: Vector
    curvature: Vector
    result: Result


def minimize_lbfgs[Result](
    evaluate: Callable[[Vector], Evaluated[Result] | None],
    point: Vector,
    current: Evaluated[Result],
    tolerance: float,
    deadline: Deadline,
) -> tuple[Result, bool]:
    """Minimise by L-BFGS until steps gain less than ``tolerance``. Outside, evaluate gives None.

    Return the best result, and whether the gradient is small there.
    """
    history: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)
    flat = 0
    for _ in range(_MOST_STEPS):
        deadline.tick()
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
    """Apply the inverse Hessian that the diagonal and the past steps imply."""
    return two_loop(gradient[None], history, lambda rows: rows / curvature, _LARGEST_SCALE)[0]


def two_loop(
    rows: Matrix,
    pairs: Sequence[tuple[Vector, Vector]],
    precondition: Callable[[Matrix], Matrix],
    largest_scale: float = math.inf,
) -> Matrix:
    """Multiply each row by the L-BFGS inverse Hessian of some steps and changes of gradient.

    The initial inverse is ``precondition``, scaled to fit the last pair.
    """
    if not pairs:
        return precondition(rows)
    shares = []
    for step, change in reversed(pairs):
        shares.append(rows @ step / (step @ change))
        rows = rows - np.outer(shares[-1], change)
    step, change = pairs[-1]
    solved = precondition(np.vstack([rows, change]))
    rows = solved[:-1] * min(float((step @ change) / (solved[-1] @ change)), largest_scale)
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        rows = rows + np.outer(share - rows @ change / (step @ change), step)
    return rows
