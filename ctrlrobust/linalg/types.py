"""Names for arrays, and the small operations that every equation needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Matrix = NDArray[np.floating[Any]]
type Vector = NDArray[np.floating[Any]]
type ComplexArray = NDArray[np.complexfloating[Any, Any]]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)


def symmetric(matrix: Matrix) -> Matrix:
    """Return the symmetric part of a matrix, or of each one in a stack."""
    return (matrix + matrix.mT) / 2


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    """Write a symmetric matrix as ``d[:, None] * M * d`` with M's diagonal in {-1, 0, 1}.

    M has the same inertia, and does not depend on the units of the variables.
    """
    d = np.sqrt(np.abs(np.diag(matrix)))
    d[d == 0] = 1
    return matrix / d[:, None] / d, d


def square_root(matrix: Matrix) -> Matrix:
    """Return F of full row rank with ``F' F = matrix``, for a positive semidefinite matrix."""
    scaled, d = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > len(values) * EPS * values.max(initial=0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * d


def is_hermitian(matrix: Any, order: int) -> bool:
    """Tell whether this is a finite, exactly Hermitian matrix of the given order."""
    matrix = np.asarray(matrix)
    return matrix.shape == (order, order) and bool(
        np.isfinite(matrix).all() and (matrix == matrix.conj().T).all()
    )
