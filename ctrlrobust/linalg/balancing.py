"""Diagonal changes of the states' units that make a model well scaled.

A scaling ``d`` stands for ``x = d * z``. Its entries are powers of two, so applying it and mapping
an answer back are both exact.
"""

import numpy as np
from scipy.linalg import lapack

from ctrlrobust.linalg.types import Matrix, Vector


def power_of_two(values: Vector) -> Vector:
    """Round magnitudes to the nearest power of two; zeros become one."""
    return np.exp2(np.round(np.log2(np.where(values == 0, 1.0, np.abs(values)))))


def rescale(A: Matrix, d: Vector) -> Matrix:
    """Return the state matrix in the new units. B becomes ``B / d[:, None]`` and C ``C * d``."""
    return A * d / d[:, None]


def balance(A: Matrix, B: Matrix | None = None, C: Matrix | None = None) -> Vector:
    """Return the scaling that evens out the rows and columns of A, or of ``[[A, B], [C, 0]]``.

    A alone cannot fix the relative units of states that it does not couple both ways, so pass B
    and C where they are known.
    """
    d = _even_out(A)
    if B is None or C is None or not (B.any() and C.any()):
        return d
    for _ in range(2):  # the second pass weighs the border in units that are already sensible
        scaled = rescale(A, d)
        size = np.abs(scaled).max() or 1.0
        column, row = np.abs(B).max(axis=1) / d, np.abs(C).max(axis=0) * d
        bordered = np.block(
            [[scaled, size * column[:, None] / column.max()], [size * row / row.max(), 0]]
        )
        d = d * _even_out(bordered)[:-1]
    return d


def _even_out(matrix: Matrix) -> Vector:
    if not matrix.size:
        return np.ones(0)
    return np.asarray(lapack.dgebal(matrix, scale=1, permute=0)[3])
