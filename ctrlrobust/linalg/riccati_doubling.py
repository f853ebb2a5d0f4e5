"""Riccati equations, large or many at once, by the structure-preserving doubling algorithm.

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

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.riccati import RiccatiSolution, symplectic_balance
from ctrlrobust.linalg.types import Matrix, Vector, symmetric, unit_diagonal

_DOUBLINGS = 44  # a pole that needs more is within 1e-12 of the boundary
_VANISHED = 1e-7  # the size of the transition matrix: P then lacks about its square
_DIVERGED = 1e60
_FALL = 1e-4  # relative: far above rounding, and far below what an escape to infinity leaves
_FADED = 0.03  # the norm of the transition matrix: a Gramian then lacks at most its square
_RESIDUAL = 1e-10  # relative to the terms of the equation
# Along a chain of states, entries fall to subnormal numbers, on which products are very slow.
_NEGLIGIBLE = 1e-100


@np.errstate(all="ignore")
def solve_by_doubling(
    A: Matrix, G: Matrix, Q: Matrix, discrete: bool, *, rising: bool = False
) -> Matrix:
    """Return the stabilising P for each ``G = B R⁻¹ B'`` of a stack; NaN where none was found.

    The equation is ``A' P + P A + Q = P G P``, or ``A' P (I + G P)⁻¹ A + Q = P``. With
    ``rising``, a solution is given up as soon as its diagonal falls with the horizon.

    >>> solve_by_doubling(np.eye(1), np.array([[[3.0]], [[0.0]]]), np.eye(1), False).ravel()
    array([ 1., nan])
    """
    d = symplectic_balance(np.block([[A, G.mean(axis=0)], [Q, A.T]]))[: len(A)]
    units = np.outer(d, d)
    A, G, Q = rescale(A, d), G / units, Q * units
    stacked = np.broadcast_to(A, G.shape), G, np.broadcast_to(Q, G.shape)
    P = _double(*(stacked if discrete else _cayley(*stacked)), rising=rising)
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


def _double(A: Matrix, G: Matrix, H: Matrix, rising: bool) -> Matrix:
    """Double the horizon of each equation until its transition matrix has vanished."""
    P, identity = np.full(G.shape, np.nan), np.eye(G.shape[-1])
    open_ = np.arange(len(G))
    for step in range(_DOUBLINGS):
        if step < 4:  # by then the matrices have filled in
            A, G, H = (np.where(np.abs(M) < _NEGLIGIBLE, 0, M) for M in (A, G, H))
        inverse = _inverses(identity + G @ H)
        closed = inverse @ A
        A, G, gained = A @ closed, G + A @ (inverse @ G) @ A.mT, A.mT @ (H @ closed)
        H, size = H + gained, np.abs(A).max(axis=(1, 2))
        if rising:
            falls = np.einsum("kii->ki", gained) < -_FALL * np.abs(np.einsum("kii->ki", H))
            size[falls.any(axis=1)] = np.inf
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


class DoublingLyapunov:
    """The Gramians of a stable matrix by Smith's doubling, to the few digits that a slope needs."""

    def __init__(self, A: Matrix, discrete: bool) -> None:
        self._A, self._discrete = A, discrete

    @np.errstate(all="ignore")
    def controllability(self, Q: Matrix) -> Matrix:
        """Solve ``A W + W A' + Q = 0``, or ``A W A' - W + Q = 0``; NaN if A is not stable."""
        d = balance(self._A)
        A, W = rescale(self._A, d), Q / np.outer(d, d)
        if not self._discrete:
            shift = np.exp(np.linalg.slogdet(A)[1] / len(A))
            inverse = _inverses((A - shift * np.eye(len(A)))[None])[0]
            A, W = np.eye(len(A)) + 2 * shift * inverse, 2 * shift * inverse @ W @ inverse.T
        for _ in range(_DOUBLINGS):
            W = W + A @ W @ A.T
            A = A @ A
            if (size := np.linalg.norm(A)) <= _FADED:
                return symmetric(W) * np.outer(d, d)
            if not size < _DIVERGED:
                break
        return np.full(A.shape, np.nan)


@np.errstate(all="ignore")
def solve_game(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, S: Matrix, *, discrete: bool
) -> RiccatiSolution[DoublingLyapunov] | None:
    """Do what `solve_riccati` does, in a third of the time, for a game whose value is not negative.

    R is invertible and may be indefinite. The value then grows with the horizon, so the doubling
    stops as soon as it falls, which is where the maximiser can win without bound.
    """
    scaled, units = unit_diagonal(R)
    ports = np.vstack([B, S]) / units
    try:
        from_B, from_S = np.hsplit(np.linalg.solve(scaled, ports.T) / units[:, None], 2)
        G = symmetric(B @ from_B)[None]
        P = solve_by_doubling(A - B @ from_S, G, symmetric(Q - S @ from_S), discrete, rising=True)[
            0
        ]
        if not np.isfinite(P).all():
            return None
        if discrete:
            curvature = (R + B.T @ P @ B) / np.outer(units, units)
            K = np.linalg.solve(curvature, (B.T @ P @ A + S.T) / units[:, None]) / units[:, None]
        else:
            K = from_B @ P + from_S
    except np.linalg.LinAlgError:
        return None
    return RiccatiSolution(P, K, DoublingLyapunov(A - B @ K, discrete))
