"""The three kinds of constraint in one form: the slack ``offset - slope @ x`` lies in a cone.

A leading axis counts scenarios. Indexing with one number gives a single constraint without it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector

_BISECTIONS = 52  # one for each bit of a double


@dataclass(frozen=True, eq=False)
class Cone(ABC):
    """Constraints with ``offset`` of shape (N, m) and ``slope`` of shape (N, m, d)."""

    offset: Matrix
    slope: Matrix

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.offset[index], self.slope[index])

    def slack(self, x: Vector) -> Matrix:
        if self.slope.ndim == 3 and self.slope.flags.c_contiguous:  # one product, and not N
            return self.offset - np.tensordot(self.slope, x, 1)
        return self.offset - self.slope @ x

    def margin(self, x: Vector) -> Vector:
        """Return how far inside its cone each scenario's slack is; negative if it is violated."""
        return self.depth(self.slack(x))

    def entry(self, start: Vector, end: Vector, tolerance: float) -> Vector:
        """Return, for each scenario, the least step in [0, 1] from ``start`` that satisfies it."""
        slack = self.slack(start)
        outside = self.depth(slack) < -tolerance
        slack, change = slack[outside], self.slope[outside] @ (start - end)
        step = np.ones(len(slack))
        for halving in range(1, _BISECTIONS * bool(len(step))):
            shorter = step - 0.5**halving
            step = np.where(self.depth(slack + shorter[:, None] * change) >= 0, shorter, step)
        steps = np.zeros(len(outside))
        steps[outside] = step
        return steps

    def normalized(self, scale: Vector, span: Matrix | None = None) -> "Cone":
        """Return the same constraints on ``x / scale``, with data of order one.

        Given ``span``, they are on the y with ``x / scale = y @ span``, which is far less data.
        """
        weight = self._weights(scale)
        slope = self.slope * scale if span is None else self.slope @ (span * scale).T
        slope *= weight[..., None]
        return type(self)(self.offset * weight, slope)

    def inside(self, z: Vector) -> Vector:
        """Return ``z``, moved into a single cone if rounding has left it outside."""
        return z + max(-float(self.depth(z)), 0) * self.center()

    def _sizes(self, scale: Vector) -> Matrix:
        return np.sqrt(self.offset**2 + self.slope**2 @ scale**2)

    @abstractmethod
    def _weights(self, scale: Vector) -> Matrix:
        """Return factors for the slack that bring it to order one, and keep it in its cone."""

    @abstractmethod
    def depth(self, slack: Matrix) -> Vector:
        """Return the largest multiple of `centre` that can be taken from each slack."""

    @abstractmethod
    def center(self) -> Vector:
        """Return the cone's identity element."""

    @abstractmethod
    def normals(self, x: Vector, tight: float) -> Matrix:
        """Return rows that span what a single constraint's multiplier can add to the gradient."""

    @abstractmethod
    def face(self, x: Vector, tight: float) -> tuple[Matrix, "Cone"]:
        """Describe the steps from ``x`` that keep a single constraint on the same face.

        They are orthogonal to the rows returned, and satisfy the constraint returned.
        """


class LinearCone(Cone):
    """Every entry of the slack is non-negative."""

    def _weights(self, scale: Vector) -> Matrix:
        return _reciprocal(self._sizes(scale))

    def depth(self, slack: Matrix) -> Vector:
        return slack.min(axis=-1, initial=np.inf)

    def center(self) -> Vector:
        return np.ones(self.offset.shape[-1])

    def inside(self, z: Vector) -> Vector:
        return np.maximum(z, 0)

    def normals(self, x: Vector, tight: float) -> Matrix:
        return self.slope[self.slack(x) < tight]

    def face(self, x: Vector, tight: float) -> tuple[Matrix, Cone]:
        slack = self.slack(x)
        return self.slope[slack < tight], LinearCone(slack, self.slope)[slack >= tight]


class Lorentz(Cone):
    """The slack's first entry is at least the norm of the others."""

    def _weights(self, scale: Vector) -> Matrix:
        return _reciprocal(self._sizes(scale).max(axis=-1, keepdims=True))

    def depth(self, slack: Matrix) -> Vector:
        return slack[..., 0] - np.linalg.norm(slack[..., 1:], axis=-1)

    def center(self) -> Vector:
        return np.eye(1, self.offset.shape[-1])[0]

    def normals(self, x: Vector, tight: float) -> Matrix:
        slack = self.slack(x)
        if self.depth(slack) >= tight:
            return self.slope[:0]
        if slack[0] < 2 * tight:
            return self.slope
        return self.slope[:1] - slack[1:] / np.linalg.norm(slack[1:]) @ self.slope[1:]

    def face(self, x: Vector, tight: float) -> tuple[Matrix, Cone]:
        slack = self.slack(x)
        if self.depth(slack) >= tight:
            return self.slope[:0], Lorentz(slack, self.slope)
        if slack[0] < 2 * tight:
            return self.slope, LinearCone(slack, self.slope)[:0]
        off_the_ray = self.slope[1:] - np.outer(slack[1:] / slack[0], self.slope[0])
        return off_the_ray, LinearCone(slack, self.slope)[:1]


class Matrices(Cone):
    """The slack, folded into a square, is positive semidefinite."""

    @property
    def order(self) -> int:
        return math.isqrt(self.offset.shape[-1])

    def folded(self, entries: Matrix) -> Matrix:
        return entries.reshape(*entries.shape[:-1], self.order, self.order)

    def normalized(self, scale: Vector, span: Matrix | None = None) -> Cone:
        cone = super().normalized(scale, span)
        if self.order > 2:
            return cone
        if self.order == 1:
            return LinearCone(cone.offset, cone.slope)
        # [[a, b], [b, c]] is semidefinite if a + c >= ‖(a - c, 2 b)‖, which is cheaper throughout.
        rotation = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / 2
        return Lorentz(cone.offset @ rotation.T, rotation @ cone.slope)

    def _weights(self, scale: Vector) -> Matrix:
        root = np.sqrt(_reciprocal(self[:, :: self.order + 1]._sizes(scale)))
        return (root[:, :, None] * root[:, None, :]).reshape(self.offset.shape)

    def depth(self, slack: Matrix) -> Vector:
        return np.linalg.eigvalsh(self.folded(slack))[..., 0]

    def center(self) -> Vector:
        return np.eye(self.order).ravel()

    def normals(self, x: Vector, tight: float) -> Matrix:
        values, vectors = np.linalg.eigh(self.folded(self.slack(x)))
        null = vectors[:, values < tight]
        i, j = np.triu_indices(null.shape[1])
        return (null.T @ self.folded(self.slope.T) @ null)[:, i, j].T

    def face(self, x: Vector, tight: float) -> tuple[Matrix, Cone]:
        values, vectors = np.linalg.eigh(self.folded(self.slack(x)))
        null, rest = vectors[:, values < tight], vectors[:, values >= tight]
        F = self.folded(self.slope.T)
        kind = Matrices if rest.shape[1] > 1 else LinearCone
        remainder = kind(np.diag(values[values >= tight]).ravel(), _columns(rest.T @ F @ rest))
        return _columns(F @ null), remainder


def _columns(matrices: Matrix) -> Matrix:
    return matrices.reshape(len(matrices), matrices[0].size).T


def _reciprocal(sizes: Matrix) -> Matrix:
    return 1 / np.where(sizes > 0, sizes, 1)


def margins(cones: Sequence[Cone], x: Vector) -> Vector:
    """Return each scenario's least margin over all its constraints."""
    return np.min([cone.margin(x) for cone in cones], axis=0)


def entries(cones: Sequence[Cone], start: Vector, end: Vector, tolerance: float) -> Vector:
    """Return the least step from ``start`` towards ``end`` that satisfies each scenario."""
    return np.max([cone.entry(start, end, tolerance) for cone in cones], axis=0)
