"""Quasi-Newton models of a Hessian, on top of a metric that the problem supplies."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.optimize.lbfgs import MEMORY, two_loop

# On a unit diagonal. A metric is singular where a change alters nothing to first order, such as
# the coordinates of a controller's states, and a long step there would alter much to second order.
_RIDGE = 1e-3
_DAMPING = 0.2  # Powell's: a step may lower the curvature along it to this fraction


class Curvature(Protocol):
    """A positive definite model. ``learnt`` counts the steps that it holds."""

    @property
    def learnt(self) -> int: ...

    def whiten(self, rows: Matrix, point: Any) -> tuple[Matrix, Callable[[Vector], Vector]]:
        """Return gradients in variables whose Hessian is the identity, and the way back."""

    def learn(self, step: Vector, change: Vector, expected: Vector) -> None:
        """Record a step, the gradient's change along it, and the change that the model gave."""

    def forget(self) -> None:
        """Go back to the plain metric."""


def _damped(step: Vector, change: Vector, expected: Vector) -> Vector:
    """Lean on the expected change of gradient where the function is concave, after Powell."""
    found, modelled = step @ change, step @ expected
    if found >= _DAMPING * modelled:
        return change
    share = (1 - _DAMPING) * modelled / (modelled - found)
    return share * change + (1 - share) * expected


class DenseBfgs:
    """BFGS on a factor of the inverse Hessian, for up to a few hundred variables.

    It starts from the point's ``metric()``, in which a step of length 1 is neither negligible nor
    drastic. Rounding cannot make a factored model indefinite.
    """

    def __init__(self) -> None:
        self._factor = np.zeros((0, 0))
        self.learnt = 0

    def whiten(self, rows: Matrix, point: Any) -> tuple[Matrix, Callable[[Vector], Vector]]:
        if not self.learnt:
            M = point.metric()
            sizes = np.sqrt(np.where(np.diag(M) > 1e-200, np.diag(M), 1.0))
            spectrum, vectors = np.linalg.eigh(np.nan_to_num(M / sizes / sizes[:, None]))
            self._factor = vectors / np.sqrt(np.maximum(spectrum, 0) + _RIDGE) / sizes[:, None]
        return rows @ self._factor, self._factor.__matmul__

    def learn(self, step: Vector, change: Vector, expected: Vector) -> None:
        change = _damped(step, change, expected)
        found, modelled = step @ change, step @ expected
        if found > 0 and modelled > 0:
            correction = (expected / np.sqrt(found * modelled) - change / found) @ self._factor
            self._factor = self._factor + np.outer(step, correction)
            self.learnt += 1

    def forget(self) -> None:
        self.learnt = 0


class LimitedBfgs:
    """L-BFGS, for any number of variables.

    It corrects the point's ``precondition(rows)``, which multiplies each row by the inverse of a
    positive definite guess at the Hessian.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=MEMORY)

    @property
    def learnt(self) -> int:
        return len(self._pairs)

    def whiten(self, rows: Matrix, point: Any) -> tuple[Matrix, Callable[[Vector], Vector]]:
        directions = two_loop(rows, self._pairs, point.precondition)
        gram, sizes = unit_diagonal(symmetric(rows @ directions.T))
        spectrum, vectors = np.linalg.eigh(gram)
        roots = np.sqrt(np.maximum(spectrum, 1e-13))  # less than this is rounding
        basis = (vectors / roots).T / sizes
        return sizes[:, None] * vectors * roots, lambda y: y @ basis @ directions

    def learn(self, step: Vector, change: Vector, expected: Vector) -> None:
        change = _damped(step, change, expected)
        if step @ change > 0:
            self._pairs.append((step, change))

    def forget(self) -> None:
        self._pairs.clear()
