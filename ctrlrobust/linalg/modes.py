"""The one rule that says which pole of a closed loop each mode of the plant has become.

A mode is paired with the pole in which it participates most. Pairing by nearness would mix up the
modes that the feedback moves furthest. Participation factors do not depend on the states' units.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from ctrlrobust.linalg.types import EPS, ComplexArray, Indices, Mask, Matrix

_DEFECTIVE = 2.0  # a factor this far from 1 says nothing: see `Eigensystem.pair`


class Eigensystem(NamedTuple):
    """Eigenvalues, with left vectors as rows and right ones as columns, whose product is I."""

    values: ComplexArray
    left: ComplexArray
    right: ComplexArray

    @classmethod
    def of(cls, A: Matrix) -> Self:
        """Return all the modes of A."""
        if not A.size:
            return cls(np.zeros(0, complex), A + 0j, A + 0j)
        values, left, right = scipy.linalg.eig(A, left=True)
        overlap = np.einsum("ik,ik->k", left.conj(), right)
        overlap[abs(overlap) < EPS**2] = 1
        return cls(values, (left.conj() / overlap).T, right)

    def only(self, which: Indices | Mask) -> Self:
        """Keep some of the modes."""
        return type(self)(self.values[which], self.left[which], self.right[:, which])

    def pair(self, closed: "Eigensystem", candidates: Mask) -> tuple[Indices, Indices]:
        """Return the indices of these modes, and of the ``candidates`` that they have become.

        The first states of the closed loop are the plant's. No pole is given to two modes, so some
        modes are left out if the candidates are fewer.
        """
        plant, poles = slice(len(self.right)), np.flatnonzero(candidates)
        into, back = self.left @ closed.right[plant, poles], closed.left[poles, plant] @ self.right
        # A mode's factors sum to 1. Those of nearly defective poles are huge, and cancel.
        misfit = np.fmin(abs(1 - into * back.T), _DEFECTIVE)
        modes, chosen = linear_sum_assignment(misfit)
        return modes, poles[chosen]
