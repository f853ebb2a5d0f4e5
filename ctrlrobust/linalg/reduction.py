"""Square-root balancing: the states in which two Gramians are equal and diagonal.

References
----------
SLICOT, *AB09AD: balance and truncate model reduction*.
"""

from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import EPS, Matrix, Vector


class Balancing(NamedTuple):
    """The balanced system is ``to_new @ A @ to_old``, ``to_new @ B`` and ``C @ to_old``.

    ``hankel`` holds the Hankel singular values of its states, largest first.
    """

    to_new: Matrix
    to_old: Matrix
    hankel: Vector


def gramian_factor(gramian: Matrix) -> Matrix:
    """Return F with ``F F' = gramian``, without the directions that are only rounding."""
    values, vectors = np.linalg.eigh(gramian)
    kept = values > EPS * values.max(initial=0)
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def square_root_balancing(reach: Matrix, sight: Matrix, tolerance: float = 0.0) -> Balancing:
    """Balance the Gramians ``reach @ reach.T`` and ``sight @ sight.T``.

    States whose Hankel singular value is at most ``tolerance`` times the largest are dropped.
    """
    U, hankel, Vt = np.linalg.svd(sight.T @ reach, full_matrices=False)
    order = int(np.count_nonzero(hankel > tolerance * hankel.max(initial=0)))
    root = np.sqrt(hankel[:order])
    return Balancing((sight @ U[:, :order] / root).T, reach @ Vt[:order].T / root, hankel[:order])
