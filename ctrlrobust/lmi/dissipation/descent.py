"""Free coordinates for a multiplier, and a descent that respects the edge of its domain."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.dissipation.inequality import Multiplier
from ctrlrobust.lmi.dissipation.plant import Channel
from ctrlrobust.runtime.limits import Deadline

_Result = TypeVar("_Result")
_LONGEST_STEP = 2.0
_MOST_STEPS = 400


@dataclass(frozen=True, eq=False)
class Scalings:
    """A multiplier, with one square matrix M of coordinates for each block.

    The block's symmetric part is ``D U' U D`` and its skew part ``D (N - N') D``. Here D is the
    exponential of M's diagonal, U is unit upper triangular, and N is strictly lower triangular.
    """

    channels: Sequence[Channel]
    point: Vector
    factor: float = 1.0

    @classmethod
    def of_diagonal(cls, channels: Sequence[Channel], diagonal: Vector) -> "Scalings":
        """Start from a diagonal ``on_w``. A full block takes its largest entry."""
        logs = np.log(diagonal) / 2
        parts = [
            np.diag(logs[w]).ravel() if scalar else [logs[w].max()] for w, _, scalar in channels
        ]
        return cls(channels, np.concatenate([[], *parts]))

    def times(self, factor: float) -> "Scalings":
        """Scale the multiplier."""
        return replace(self, factor=self.factor * factor)

    @cached_property
    def multiplier(self) -> Multiplier:
        """The multiplier at this point."""
        parts = [(units * (U.T @ U), units * (N - N.T)) for units, U, N in self._blocks]
        return Multiplier.of_blocks(self.channels, parts)

    def pull_back(self, zz: Matrix, ww: Matrix, zw: Matrix) -> Vector:
        """Return the gradient of the multiplier's form, given the second moments of z and w."""
        gradients = []
        for (w, z, _), (units, U, N) in zip(self.channels, self._blocks, strict=True):
            if len(U) == 1:
                gradients.append(2 * units[0] * (zz[z, z].sum() - ww[w, w].sum()))
                continue
            by_S = units * (zz[np.ix_(z, z)] - ww[np.ix_(w, w)])
            by_G = units * (zw[np.ix_(z, w)] - zw[np.ix_(z, w)].T)
            by_D = (by_S * (U.T @ U) + by_G * (N - N.T)).sum(axis=1)
            gradients.append(2 * (np.diag(by_D) + np.triu(U @ by_S, 1) + np.tril(by_G, -1)).ravel())
        return np.concatenate(gradients)

    @cached_property
    def _blocks(self) -> list[tuple[Matrix, Matrix, Matrix]]:
        """Each block's ``outer(D, D)``, U and N."""
        blocks, start, one, zero = [], 0, np.ones((1, 1)), np.zeros((1, 1))
        for w, _, scalar in self.channels:
            size = len(w) if scalar else 1
            M = self.point[start : start + size * size].reshape(size, size)
            d = np.exp(np.clip(M.diagonal(), -300, 300))
            U, N = (np.eye(size) + np.triu(M, 1), np.tril(M, -1)) if size > 1 else (one, zero)
            blocks.append((self.factor * d[:, None] * d, U, N))
            start += size * size
        return blocks


def descend(
    evaluate: Callable[[Vector], tuple[float, Vector, _Result] | None],
    point: Vector,
    tolerance: float,
    deadline: Deadline,
) -> tuple[_Result | None, bool]:
    """Minimise by BFGS, where ``evaluate`` gives a value, gradient and result, or None outside.

    Return the best result, and whether the gradient vanished there. SciPy's line searches cannot
    back away from a point that has no value.
    """
    current = evaluate(point)
    if current is None:
        return None, False
    inverse, flat = np.eye(len(point)), 0
    for count in range(_MOST_STEPS):
        value, gradient, _ = current
        direction = -inverse @ gradient
        direction *= min(1, _LONGEST_STEP / (np.abs(direction).max() or 1))
        for step in _backtrack(direction, deadline):
            trial = evaluate(point + step)
            if trial is not None and trial[0] <= value + 1e-4 * gradient @ step:
                break
        else:
            break
        point, current = point + step, trial
        inverse = _updated(inverse, step, trial[1] - gradient, first=not count)
        flat = flat + 1 if value - trial[0] < tolerance else 0
        if flat == 3 or np.abs(trial[1]).sum() < tolerance:
            break
    return current[2], bool(np.abs(current[1]).max() < 10 * math.sqrt(tolerance))


def _backtrack(direction: Vector, deadline: Deadline) -> Iterator[Vector]:
    for halvings in range(12):
        if deadline.expired:
            return
        yield direction / 3**halvings


def _updated(inverse: Matrix, step: Vector, change: Vector, first: bool) -> Matrix:
    """Update the inverse Hessian. Where the function curves down, lengthen the next step."""
    curvature = step @ change
    if curvature <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
        return 2 * inverse
    if first:
        inverse = inverse * curvature / (change @ change)
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    return projection @ inverse @ projection.T + np.outer(step, step) / curvature
