"""A weighted part of the closed loop: ``weight · (G[rows, columns] + offset)``."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops, boundary
from ctrlrobust.design.plants import continuous
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.runtime.storage import StoresFields


class Realization(NamedTuple):
    """The matrices of a system, or of a stack of systems."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @classmethod
    def static(cls, D: Matrix) -> "Realization":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def of_packed(cls, K: Matrix, shape: tuple[int, ...]) -> "Realization":
        """Undo `packed`, for a D of this shape."""
        m, p = shape
        return cls(K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p])

    def packed(self) -> Matrix:
        """Return ``[[D, C], [B, A]]``, the form in which a controller is a static gain."""
        return np.block([[self.D, self.C], [self.B, self.A]])

    def repeated(self, count: int) -> "Realization":
        """Return ``count`` copies side by side."""
        return Realization(*(np.kron(np.eye(count), matrix) for matrix in self))

    def response(self, points: ComplexArray) -> ComplexArray | Matrix:
        """Return one system's response at an array of points; for a static one, just D."""
        if not self.A.size:
            return self.D
        shifted = points[..., None, None] * np.eye(len(self.A)) - self.A
        if len(self.A) == 1:
            return self.C @ self.B / shifted + self.D
        return self.C @ np.linalg.solve(shifted, self.B + 0j) + self.D


class Leak(NamedTuple):
    """A weight as it was given, whose ``poles`` on the boundary were moved inside at a ``rate``."""

    given: Realization
    poles: int
    rate: float


@dataclass(frozen=True, eq=False)
class Channel(StoresFields):
    """Some inputs and outputs of the loops. A ``weight`` of size 1×1 applies to every output."""

    rows: Indices
    columns: Indices
    weight: Realization
    offset: Realization | None = None
    band: tuple[float, float] = (0.0, math.inf)
    leak: Leak | None = None

    @property
    def is_whole_axis(self) -> bool:
        return self.band == (0, math.inf)

    @property
    def full_weight(self) -> Realization:
        """The weight, with an input for each row."""
        return self.weight.repeated(len(self.rows)) if self.weight.D.size == 1 else self.weight

    def own_poles(self, dt: float) -> ComplexArray:
        """Return the poles of the weight and the offset, in the s-plane."""
        return continuous(self._eigenvalues, dt)

    @cached_property
    def _eigenvalues(self) -> ComplexArray:
        parts = [self.weight.A] + ([] if self.offset is None else [self.offset.A])
        return np.concatenate([np.linalg.eigvals(A) for A in parts]).astype(complex)

    def response(self, loops: Loops, which: Indices, frequencies: Matrix) -> ComplexArray:
        """Return the response of loop ``which[i]`` at each of ``frequencies[i]``."""
        G = loops.response(which, frequencies, self.rows, self.columns)
        points = boundary(frequencies, loops.dt)
        if self.offset is not None:
            G = G + self.offset.response(points)
        return self._weighted(G, points)

    def factors(
        self, loops: Loops, which: Indices, frequencies: Vector
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return G, left and right at a frequency of each loop, where ``dG = left dK right``."""
        driven, sensed = loops.K.shape
        rows = np.concatenate([np.arange(sensed), self.rows])
        columns = np.concatenate([np.arange(driven), self.columns])
        full = loops.response(which, frequencies[:, None], rows, columns)[:, 0]
        points = boundary(frequencies, loops.dt)
        if self.offset is not None:
            full[:, sensed:, driven:] += self.offset.response(points)
        lower = self._weighted(full[:, sensed:], points)
        return lower[:, :, driven:], lower[:, :, :driven], full[:, :sensed, driven:]

    def _weighted(self, G: ComplexArray, points: ComplexArray) -> ComplexArray:
        W = self.weight.response(points)
        return W * G if self.weight.D.size == 1 else W @ G

    def realize(self, loops: Loops, which: Indices) -> Realization:
        """Return the channel of some loops in state space, with the gain's ports around it.

        The inputs begin with the driven ones, and the outputs with the sensed ones.
        """
        driven, sensed = loops.K.shape
        rows = np.concatenate([np.arange(sensed), self.rows])
        columns = np.concatenate([np.arange(driven), self.columns])
        weight = self.full_weight
        offset = self.offset or Realization.static(np.zeros((len(self.rows), len(self.columns))))
        n = loops.A.shape[1]
        unweighted = n + len(offset.A)
        total = unweighted + len(weight.A)
        A = np.tile(
            scipy.linalg.block_diag(np.zeros((n, n)), offset.A, weight.A), (len(which), 1, 1)
        )
        B = np.zeros((len(which), total, len(columns)))
        C = np.zeros((len(which), len(rows), total))
        D = loops.D[np.ix_(which, rows, columns)]
        A[:, :n, :n] = loops.A[which]
        B[:, :n], C[:, :, :n] = loops.B[which][:, :, columns], loops.C[which][:, rows]
        B[:, n:unweighted, driven:], C[:, sensed:, n:unweighted] = offset.B, offset.C
        D[:, sensed:, driven:] += offset.D
        A[:, unweighted:] += weight.B @ C[:, sensed:]
        B[:, unweighted:] = weight.B @ D[:, sensed:]
        weighted = weight.D @ C[:, sensed:]
        weighted[:, :, unweighted:] = weight.C
        C = np.concatenate([C[:, :sensed], weighted], axis=1)
        D = np.concatenate([D[:, :sensed], weight.D @ D[:, sensed:]], axis=1)
        return Realization(A, B, C, D)

    def frequencies(self, dt: float) -> list[float]:
        """Return the band's edges, and the corners of the weight and the offset."""
        corners = np.abs(self.own_poles(dt)).tolist()
        A, B, C, D = self.weight
        if A.size and D.size == 1 and D.any():
            corners += np.abs(continuous(np.linalg.eigvals(A - B @ C / D), dt)).tolist()
        return [frequency for frequency in (*self.band, *corners) if 0 < frequency < math.inf]
