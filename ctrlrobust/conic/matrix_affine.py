"""Matrices that are affine in the unknowns of a semidefinite program."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.linalg.verified import VerifiedMatrix


@dataclass(frozen=True, eq=False)
class MatrixAffine(VerifiedMatrix):
    """The matrix ``terms[0] + Σ x[j] terms[j + 1]``. Unknowns past the last term play no part.

    It is `VerifiedMatrix`, so that the code that checks an inequality also hands it to the solver.
    """

    terms: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        return cls(np.asarray(matrix, dtype=float)[None])

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        count = max(len(part.terms) for row in rows for part in row)
        return cls(np.block([[part.padded(count) for part in row] for row in rows]))

    @property
    def T(self) -> Self:
        return type(self)(self.terms.mT)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.terms[:, *np.index_exp[index]])

    def __add__(self, other: Self) -> Self:
        short, long = sorted((self.terms, other.terms), key=len)
        total = long.copy()
        total[: len(short)] += short
        return type(self)(total)

    def __matmul__(self, other: Self) -> Self:
        """Multiply by a constant matrix, on either side."""
        if min(len(self.terms), len(other.terms)) > 1:
            raise TypeError("A product of unknowns is not affine.")
        return type(self)(self.terms @ other.terms)

    def __mul__(self, number: float) -> Self:
        return type(self)(self.terms * number)

    def is_positive(self) -> bool:
        """Nothing is proved about unknowns."""
        return False

    @classmethod
    def combinations_are_positive(cls, terms: Sequence[Self], weights: Matrix) -> bool:
        return False

    def trace(self) -> Self:
        return self.inner(np.eye(self.terms.shape[1]))

    def padded(self, count: int) -> Matrix:
        """Return the terms, with zeros appended up to ``count`` of them."""
        missing = np.zeros((count - len(self.terms), *self.terms.shape[1:]))
        return np.concatenate([self.terms, missing])

    def times(self, matrix: Matrix) -> Self:
        """Return this 1×1 matrix, as a number, times a constant matrix."""
        return type(self)(self.terms * matrix)

    def inner(self, matrix: Matrix) -> Self:
        """Return the 1×1 matrix ``trace(matrix' self)``."""
        return type(self)((self.terms * matrix).sum(axis=(1, 2), keepdims=True))

    def at(self, x: Vector) -> Matrix:
        """Evaluate at a point."""
        return self.terms[0] + np.tensordot(x[: len(self.terms) - 1], self.terms[1:], 1)
