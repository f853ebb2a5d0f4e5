"""The linear-quadratic specification that the robust and the scenario designs share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlrobust.checks import as_array, as_matrix, as_number, as_symmetric
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.runtime.storage import StoresFields


@dataclass(frozen=True, eq=False, kw_only=True)
class QuadraticSpecification(StoresFields):
    """The cost of ``x' Q x + u' R u`` after impulses through ``disturbance``, and pole limits."""

    Q: Matrix
    R: Matrix
    disturbance: Matrix
    decay: float = 0.0
    damping: float = 0.0

    def region(self, dt: float) -> PoleRegion:
        """Return where the poles of a loop with this time step must lie."""
        return PoleRegion(self.decay, self.damping, dt)


def as_quadratic(
    states: int, inputs: int, Q: Any, R: Any, disturbance: Any, decay: Any, damping: Any
) -> QuadraticSpecification:
    """Check the user's weights and limits against the size of the plant."""
    E = as_array(1 if disturbance is None else disturbance, "disturbance")
    return QuadraticSpecification(
        disturbance=as_directions(E if E.ndim else E * np.eye(states), "disturbance", states),
        Q=as_symmetric(Q, "Q", states, "semidefinite"),
        R=as_symmetric(R, "R", inputs, "definite"),
        decay=as_number(decay, "decay", at_least=0),
        damping=as_number(damping, "damping", at_least=0, below=1),
    )


def as_directions(value: Any, name: str, states: int) -> Matrix:
    """Return a matrix whose columns are states, not all zero."""
    matrix = as_matrix(value, name, rows=states)
    if not matrix.any():
        raise ModelError(f"{name} is zero, so every gain would do. It must not be zero.")
    return matrix


def state_weights(A: Matrix, B: Matrix, Q: Matrix) -> Vector:
    """Return a diagonal weight on the states, of the size of Q, that follows their units."""
    d = balance(A, B, np.sqrt(np.abs(np.diag(Q)))[None])
    size = (np.diag(Q) * d * d).max(initial=0)
    if size <= 0:  # without Q, use the weight at which control starts to move the poles
        push = np.abs(B / d[:, None]).max(initial=0)
        size = ((np.abs(rescale(A, d)).max(initial=0) or 1) / (push or 1)) ** 2
    return np.asarray(size / (d * d))
