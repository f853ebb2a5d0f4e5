"""The peak of μ for a goal and the unmodelled dynamics, which a search can lower by itself.

A gain stays below γ for all the dynamics if μ < 1, for those blocks and one of size 1 / γ across
the goal's channel. μ is bounded by ``‖D M D⁻¹‖`` at each frequency. The D of Osborne's balancing
minimises the Frobenius norm: it is optimal for two scalar blocks, and otherwise nearly so. The
bound only guides the search, and the certificate finds scalings of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures.peak import (
    PeakGain,
    PeakReading,
    largest_singular_values,
    leading_singular_vectors,
)
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector

_SWEEPS = 8  # of balancing, for three or more blocks: what is left then changes no gradient much
_COUPLING = 1e-30  # of the squared norm, added between all blocks, so that every D is finite


@dataclass(eq=False, kw_only=True)
class StructuredPeak(PeakGain):
    """Scores ``level + log μ``, with ``γ = scale · exp(level)``. At μ = 1 that is the worst gain's.

    ``row_blocks`` and ``column_blocks`` number the block of each of the channel's signals. The
    last ``goal_shape`` of them are the goal's, and only to those do the ``variables`` apply.
    """

    row_blocks: Indices
    column_blocks: Indices
    goal_shape: tuple[int, int]
    scale: float = 1.0
    level: float = 0.0

    def read(self, loops: Loops, variables: Vector) -> "StructuredReading":
        return StructuredReading(self, loops, variables)

    def score(self, norms: Vector) -> Vector:
        return np.log(norms + 1e-150) + self.level


class StructuredReading(PeakReading):
    """The local peaks of each loop's bound on μ."""

    _measure: StructuredPeak

    def __init__(self, measure: StructuredPeak, loops: Loops, variables: Vector) -> None:
        blocks = np.eye(measure.row_blocks[-1] + 1)
        self._in_row, self._in_column = blocks[measure.row_blocks], blocks[measure.column_blocks]
        self._rows, self._columns = np.ones(len(self._in_row)), np.ones(len(self._in_column))
        self._first_row = len(self._rows) - measure.goal_shape[0]
        self._first_column = len(self._columns) - measure.goal_shape[1]
        units = np.exp(np.append(0, variables))
        self._rows[self._first_row :] = units * math.exp(-measure.level) / measure.scale
        self._columns[self._first_column :] = 1 / units
        super().__init__(measure, loops, variables)

    def _scalings(self, G: ComplexArray) -> tuple[Matrix, Matrix]:
        """Return the factors of the rows and of the columns that balance each matrix."""
        count = self._in_row.shape[1]
        squares = self._block_squares(G * (self._rows[:, None] * self._columns))
        squares += _COUPLING * squares.sum(axis=(-2, -1), keepdims=True) + 1e-150
        squares *= 1 - np.eye(count)
        d = np.ones(squares.shape[:-1])  # the squares of the scalings
        for k in [*range(count)] * _SWEEPS if count > 2 else range(count - 1):
            d[..., k] = np.sqrt(
                np.vecdot(squares[..., k], d) / np.vecdot(squares[..., k, :], 1 / d)
            )
        roots, measure = np.sqrt(d), self._measure
        rows = self._rows * roots[..., measure.row_blocks]
        return rows[..., None], (self._columns / roots[..., measure.column_blocks])[..., None, :]

    def _block_squares(self, G: ComplexArray) -> Matrix:
        return np.asarray(self._in_row.T @ (G.real**2 + G.imag**2) @ self._in_column)

    def _sizes(self, G: ComplexArray) -> Matrix:
        rows, columns = self._scalings(G)
        return largest_singular_values(rows * G * columns)

    def _by_entries(
        self, M: ComplexArray, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, ComplexArray]:
        """Differentiate the logarithms of singular values by the entries of balanced matrices.

        The balancing follows the matrix. Its equations are linearised by a graph's Laplacian.
        """
        point, rank, gains, u, v = leading_singular_vectors(M, is_peak)
        M = M[point] / (gains[:, None, None] + 1e-150)
        by_scalings = np.abs(u) ** 2 @ self._in_row - np.abs(v) ** 2 @ self._in_column
        squares = self._block_squares(M)
        weights, identity = squares + squares.mT, np.eye(squares.shape[1])
        laplacian = (weights.sum(axis=2, keepdims=True) + 1e-9) * identity - weights
        adjoint = np.linalg.solve(laplacian, by_scalings[..., None])
        shifts = self._in_row @ adjoint - (self._in_column @ adjoint).mT
        slopes = u[:, :, None] * v[:, None, :] - shifts * M.conj()
        return point, rank, gains, slopes / (gains[:, None, None] + 1e-150)

    def _differentiate(
        self, G: ComplexArray, left: ComplexArray, right: ComplexArray, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        rows, columns = self._scalings(G)
        point, rank, gains, slopes = self._by_entries(rows * G * columns, is_peak)
        slopes *= (rows * columns)[point]
        gradients = (left[point].mT @ slopes @ right[point].mT).real.reshape(len(point), -1)
        if self._measure.variables:
            parts = (slopes * G[point]).real
            by_rows = parts.sum(axis=2)[:, self._first_row + 1 :]
            by_columns = parts.sum(axis=1)[:, self._first_column + 1 :]
            gradients = np.hstack([gradients, by_rows - by_columns])
        return point, rank, gains, gradients

    def exact(self) -> Vector:
        return self.scores

    def sharpen(self) -> None:
        """No Hamiltonian matrix confirms this peak: the certificate does."""
