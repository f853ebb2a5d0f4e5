"""Many regulators' Riccati equations at once, by the structure-preserving doubling algorithm.

Each step doubles the horizon with one inverse and a few products, so a stack of small equations
needs few calls, and a large one runs at the speed of matrix products. It converges if the plant is
stabilisable and detectable; `solve_riccati` is slower, and needs less.

References
----------
Chu, Fan and Lin, *A structure-preserving doubling algorithm for continuous-time algebraic Riccati
equations*.
"""

from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import symplectic_balance
from ctrlrobust.linalg.types import Matrix, Vector, symmetric

_DOUBLINGS = 44  # a pole that needs more is within 1e-12 of the boundary
_VANISHED = 1e-7  # the size of the transition matrix: P then lacks about its square
_DIVERGED = 1e60
_RESIDUAL = 1e-10  # relative to the terms of the equation
# Along a chain of states, entries fall to subnormal numbers, on which products are very slow.
_NEGLIGIBLE = 1e-100


@np.errstate(all="ignore")
def solve_by_doubling(A: Matrix, G: Matrix, Q: Matrix, discrete: bool) -> Matrix:
    """Return the stabilising P for each ``G = B R⁻¹ B'`` of a stack; NaN where none was found.

    The equation is ``A' P + P A + Q = P G P``, or ``A' P (I + G P)⁻¹ A + Q = P``.

    >>> solve_by_doubling(np.eye(1), np.array([[[3.0]], [[0.0]]]), np.eye(1), False).ravel()
    array([ 1., nan])
    """
    d = symplectic_balance(np.block([[A, G.mean(axis=0)], [Q, A.T]]))[: len(A)]
    units = np.outer(d, d)
    A, G, Q = rescale(A, d), G / units, Q * units
    stacked = np.broadcast_to(A, G.shape), G, np.broadcast_to(Q, G.shape)
    P = _double(*(stacked if discrete else _cayley(*stacked)))
    P[~(_relative_residuals(A, G, Q, P, discrete) <= _RESIDUAL)] = np.nan
    return P / units


def _cayley(A: Matrix, G: Matrix, Q: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return the discrete equations that have the same solutions.

    The shift is the geometric mean of the closed loop's poles, from the Hamiltonian's determinant.
    """
    n = A.shape[-1]
    M = np.block([[A, G], [-Q, A.mT]])
    shift = np.exp(np.linalg.slogdet(M)[1] / (2 * n))[:, None, None]
    inverse = 2 * shift * _inverses(M - shift * np.eye(2 * n))
    return np.eye(n) + inverse[:, :n, :n], -inverse[:, :n, n:], inverse[:, n:, :n]


def _double(A: Matrix, G: Matrix, H: Matrix) -> Matrix:
    """Double the horizon of each equation until its transition matrix has vanished."""
    P, identity = np.full(G.shape, np.nan), np.eye(G.shape[-1])
    open_ = np.arange(len(G))
    for step in range(_DOUBLINGS):
        if step < 4:  # by then the matrices have filled in
            A, G, H = (np.where(np.abs(M) < _NEGLIGIBLE, 0, M) for M in (A, G, H))
        inverse = _inverses(identity + G @ H)
        closed = inverse @ A
        A, G, H = A @ closed, G + A @ (inverse @ G) @ A.mT, H + A.mT @ (H @ closed)
        size = np.abs(A).max(axis=(1, 2))
        going = (size > _VANISHED) & (size < _DIVERGED)
        if not going.all():
            P[open_[size <= _VANISHED]] = H[size <= _VANISHED]
            A, G, H, open_ = A[going], G[going], H[going], open_[going]
            if not open_.size:
                break
    return symmetric(P)


def _inverses(stack: Matrix) -> Matrix:
    """Invert each matrix; one that is singular gives NaN."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(stack)
    if len(stack) == 1:
        return np.full(stack.shape, np.nan)
    return np.concatenate([_inverses(matrix[None]) for matrix in stack])


def _relative_residuals(A: Matrix, G: Matrix, Q: Matrix, P: Matrix, discrete: bool) -> Vector:
    if discrete:
        terms = [A.T @ P @ _inverses(np.eye(len(A)) + G @ P) @ A, -P]
        size = np.abs(P)
    else:
        terms = [2 * symmetric(P @ A), -P @ G @ P]
        size = np.abs(P) @ (np.abs(A) + np.abs(G @ P))
    residual = np.abs(terms[0] + terms[1] + Q).max(axis=(1, 2))
    return np.asarray(residual / (size.max(axis=(1, 2)) + np.finfo(float).tiny))
