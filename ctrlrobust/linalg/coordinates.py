"""Well-conditioned states for a stable system, and the exact change to them.

Companion forms, and series connections of them, defeat any diagonal scaling: their Lyapunov
matrices are singular to working precision. In a balanced realisation ``A + A'`` is negative
semidefinite, and B and C are no larger than the response needs. Its Schur form also keeps the fast
states apart from the slow ones.

The new states are ``W x``, and ``x = T ξ`` with T near the inverse of W. Products with W and T
cancel heavily, so they are formed in integers and rounded once. Since ``E = W T`` is not exactly
the identity, a proof is checked on the descriptor form ``E dξ = W A T ξ + W B w``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import matmul
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.reduction import square_root_balancing
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.linalg.verified import Enclosure, Exact, VerifiedMatrix

# The amplification of rounding errors from which new states pay. A small system gets them early,
# because large G scalings use up the other digits. A large one waits, because they cost seconds.
_TOLERATED_IF_SMALL, _TOLERATED_IF_LARGE = 1e5, 1e9
_SMALL = 60  # states
_STEPS = 8  # each removes a condition number of up to 1e7, and a few may go to resolving the poles
_SETTLED = 1e3  # the condition number of a step whose Gramians were accurate enough to be the last
_REGULARIZATION = 1e-6  # the least Hankel singular value, so that hidden states are balanced too
_NOISE = 1e-14  # eigenvalues of a computed Gramian below this share are rounding


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A change of states, as the steps ``(W, T)`` that are taken one after the other."""

    steps: tuple[tuple[Matrix, Matrix], ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.steps,)

    def exactly(self, A: Matrix, B: Matrix, C: Matrix) -> tuple[Exact, Exact, Exact, Exact]:
        """Return ``W T``, ``W A T``, ``W B`` and ``C T`` with no rounding."""
        W, T = self._products
        return W @ T, W @ (Exact.of(A) @ T), W @ Exact.of(B), Exact.of(C) @ T

    def lifted(
        self, A: Matrix, B: Matrix, C: Matrix, lift: Callable[[Matrix], VerifiedMatrix]
    ) -> tuple[VerifiedMatrix, ...]:
        """Return the matrices of `exactly` in the arithmetic of ``lift``."""
        return tuple(matrix.lifted(lift) for matrix in self.exactly(A, B, C))

    def transform(self, A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return A, B and C in the new states, accurate to working precision."""
        return explicit_form(*self.exactly(A, B, C))

    def restore(self, form: Any) -> Any:
        """Return ``W' form W``: a real or complex quadratic form in the former states."""
        W = self._rounded_W.value
        return W.T @ form @ W

    def restores(self, form: Any, restored: Any) -> bool:
        """Tell whether a matrix is `restore` of a form, but for rounding."""
        W = np.abs(self._rounded_W.value)
        rounding = 8 * (len(W) + 1) * EPS * (W.T @ np.abs(form) @ W)
        return np.shape(restored) == W.shape and bool(
            (np.abs(self.restore(form) - restored) <= rounding).all()
        )

    @cached_property
    def _products(self) -> tuple[Exact, Exact]:
        W = reduce(matmul, (Exact.of(W) for W, _ in reversed(self.steps)))
        T = reduce(matmul, (Exact.of(T) for _, T in self.steps))
        return W, T

    @cached_property
    def _rounded_W(self) -> Enclosure:
        return self._products[0].rounded()


def explicit_form(E: Exact, A: Exact, B: Exact, C: Exact) -> tuple[Matrix, Matrix, Matrix]:
    """Round ``E dξ = A ξ + B w``, ``z = C ξ`` to the matrices of the state ``E ξ``."""
    inverse = np.linalg.inv(E.rounded().value)
    return A.rounded().value @ inverse, B.rounded().value, C.rounded().value @ inverse


def is_ill_conditioned(schur: Lyapunov, A: Matrix, B: Matrix, C: Matrix) -> bool:
    """Tell whether these states amplify rounding errors too much. ``schur`` is that of A."""
    if len(A) < 2:
        return False
    tolerated = _TOLERATED_IF_SMALL if len(A) <= _SMALL else _TOLERATED_IF_LARGE
    if schur.unstable_eigenvalue is not None:
        return _may_be_stable(A, schur.discrete)
    with np.errstate(all="ignore"):
        size = max(np.abs(A).max(), schur.discrete)
        if not size * np.abs(schur.observability(np.eye(len(A)))).max() <= tolerated:
            return True
        B, C = _unit_columns(B), _unit_columns(C.T).T
        Wc, Wo = schur.controllability(B @ B.T), schur.observability(C.T @ C)
        # The two sums agree in a balanced realisation, and the second is the same in all.
        return bool(np.diag(Wc) @ np.diag(Wo) > tolerated * abs(np.vdot(Wc, Wo)))


def balanced_schur_coordinates(
    A: Matrix, B: Matrix, C: Matrix, discrete: bool
) -> Coordinates | None:
    """Return the states of the balanced realisation's Schur form; None if A is not stable.

    Gramians that are computed in bad states are rough, so the step is repeated in the new ones.
    """
    steps: list[tuple[Matrix, Matrix]] = []
    now = A, B, C
    with np.errstate(all="ignore"):
        try:
            for _ in range(_STEPS):
                T, condition = _step(*now, discrete)
                steps.append((_inverse(T), T))
                coordinates = Coordinates(tuple(steps))
                if condition < _SETTLED:
                    return coordinates
                now = coordinates.transform(A, B, C)
        except ValueError, ArithmeticError:
            pass
    return None


def _step(A: Matrix, B: Matrix, C: Matrix, discrete: bool) -> tuple[Matrix, float]:
    """Return T, and its condition number apart from units: infinite if A does not look stable."""
    drift: Matrix = A - discrete * np.eye(len(A))
    d = balance(drift, _unit_columns(B), _unit_columns(C.T).T)
    A, drift = rescale(A, d), rescale(drift, d)
    B = B / d[:, None]
    C = C * d
    schur = Lyapunov(A, discrete)
    if schur.unstable_eigenvalue is not None:
        if not _may_be_stable(A, discrete):
            raise ValueError("A is not stable.")
        # Scaling the exact Schur form shrinks the errors that hide the poles.
        return d[:, None] * scipy.linalg.schur(drift)[1], math.inf
    rates = np.diag(np.abs(drift).max(axis=0) + np.abs(drift).max(axis=1))
    every_input, every_output = schur.controllability(rates), schur.observability(rates)
    B, C = _unit_columns(B), _unit_columns(C.T).T
    # Each input and output counts alike, whatever its units.
    root_o = _root(schur.observability(C.T @ C), every_output)
    B = B / _lengths(root_o.T @ B)
    root_c = _root(schur.controllability(B @ B.T), every_input)
    C = C / _lengths(root_c.T @ C.T)[:, None]
    root_o = _root(schur.observability(C.T @ C), every_output)
    T = square_root_balancing(root_c, root_o).to_old
    rotation = scipy.linalg.schur(np.linalg.solve(T, drift @ T))[1]
    return d[:, None] * (T @ rotation), float(np.linalg.cond(T))


def _root(gramian: Matrix, definite: Matrix) -> Matrix:
    """Return an invertible F with ``F F'`` near a Gramian plus a little of a definite one."""
    gramian, definite = (M / (np.abs(M).max() or 1.0) for M in (gramian, definite))
    values, vectors = np.linalg.eigh(gramian + _REGULARIZATION * definite)
    return np.asarray(vectors * np.sqrt(np.maximum(np.abs(values), _NOISE)))


def _may_be_stable(A: Matrix, discrete: bool) -> bool:
    """Tell whether the poles that look unstable are so sensitive that rounding may be the cause."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    alignment = np.abs((left.conj() * right).sum(axis=0))
    outside = growth(poles, discrete)
    within_error = outside * alignment <= len(A) * EPS * np.linalg.norm(A)
    return bool(within_error.all() and alignment[np.argmax(outside)] < 1 / _SETTLED)


def _inverse(T: Matrix) -> Matrix:
    """Invert a matrix whose rows have different units."""
    units = np.abs(T).max(axis=1)
    return np.linalg.inv(T / units[:, None]) / units


def _lengths(columns: Matrix) -> Matrix:
    largest = np.abs(columns).max(axis=0, initial=0)
    return np.where(largest > 0, largest, 1.0)


def _unit_columns(columns: Matrix) -> Matrix:
    return columns / _lengths(columns)
