"""All eigenvalues of a Hermitian matrix, and afterwards only the eigenvectors that are wanted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ctrlrobust.linalg.types import ComplexArray, Vector

_BLOCK = 32  # columns of workspace, with which LAPACK takes its blocked path


class HermitianSpectrum:
    """A Hermitian matrix of order two or more, reduced to tridiagonal form.

    A few eigenvectors then cost a third of `numpy.linalg.eigh`, whatever their number turns out
    to be.

    Attributes
    ----------
    values
        The eigenvalues, ascending.
    """

    def __init__(self, matrix: NDArray[Any]) -> None:
        self._matrix = matrix
        packed, self._diagonal, self._beside, self._factors, _ = lapack.zhetrd(
            matrix, lower=1, lwork=_BLOCK * len(matrix)
        )
        self._reflectors = packed[1:, :-1]
        self.values: Vector = lapack.dsterf(self._diagonal, self._beside)[0]

    def leading_vectors(self, count: int) -> ComplexArray:
        """Return orthonormal eigenvectors for the last ``count`` values, which is at least one."""
        n = len(self.values)
        by_index = 2, 0.0, 0.0, n - count + 1, n
        *_, real, failed = lapack.dstemr(self._diagonal, np.append(self._beside, 0), *by_index)
        if failed:  # a tight cluster can defeat this method
            return np.linalg.eigh(self._matrix).eigenvectors[:, -count:]
        vectors = real[:, :count].astype(complex)
        vectors[1:] = lapack.zunmqr(
            "L", "N", self._reflectors, self._factors, vectors[1:], _BLOCK * count
        )[0]
        return np.asarray(vectors)
