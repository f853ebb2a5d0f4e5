"""Algebraic Riccati equations, continuous and discrete, whose weights may be indefinite."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.balancing import balance, power_of_two, rescale
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import Matrix, Vector, symmetric

_CONVERGED, _ACCEPTED = 1e-13, 1e-7
_NEWTON_STEPS = 8
_SMALL = 60


@dataclass(frozen=True, eq=False)
class RiccatiSolution[Solver = Lyapunov]:
    """The stabilising solution P, its gain K, and the Lyapunov solver of the stable ``A - B K``."""

    P: Matrix
    K: Matrix
    closed_loop: Solver


def solve_riccati(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, S: Matrix | None = None, *, discrete: bool = False
) -> RiccatiSolution | None:
    """Return the stabilising solution for the weight ``[[Q, S], [S', R]]``, or None.

    In continuous time ``A' P + P A + Q = K' R K`` with ``R K = B' P + S'``. In discrete time
    ``A' P A - P + Q = K' (R + B' P B) K`` with ``(R + B' P B) K = B' P A + S'``.

    Q and R may be indefinite, and R may be singular in discrete time. The residual and the
    stability of ``A - B K`` are checked; the signs of P and ``R + B' P B`` are not. None means that
    no solution was found, which does not prove that there is none.
    """
    S = np.zeros(B.shape) if S is None else S
    if not (Q.any() or S.any()):
        open_loop = Lyapunov(A, discrete)
        if open_loop.unstable_eigenvalue is None:
            return RiccatiSolution(np.zeros(A.shape), np.zeros(B.T.shape), open_loop)
    inputs = 1 / power_of_two(np.sqrt(np.abs(np.diag(R))))
    equation = _Equation(A, B * inputs, Q, R * np.outer(inputs, inputs), S * inputs, discrete)
    # Eigenvalues on the boundary also spoil the first guess, and then a large QZ is time lost.
    try_pencil = len(A) <= _SMALL or not R.size or np.linalg.cond(equation.R) > 1e8
    for first_guess in (equation.by_schur, equation.by_pencil)[: 1 + int(try_pencil)]:
        with suppress(ValueError, InconclusiveError), np.errstate(all="ignore"):
            P = first_guess()
            if P is None:
                return None
            if found := equation.refine(P):
                return RiccatiSolution(found.P, inputs[:, None] * found.K, found.closed_loop)
    return None


def hamiltonian(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, S: Matrix) -> Matrix:
    """Return the Hamiltonian matrix of a weight on ``x' = A x + B u``. Data may be complex.

    It has an eigenvalue jω just where the weight, as a form in u at frequency ω, is singular.
    """
    gains = np.linalg.solve(R, np.vstack([B, S]).conj().T)
    from_B, from_S = gains[:, : len(A)], gains[:, len(A) :]
    drift = A - B @ from_S
    return np.block([[drift, -B @ from_B], [S @ from_S - Q, -drift.conj().T]])


def symplectic_balance(H: Matrix) -> Vector:
    """Return a scaling ``[d, 1 / d]`` that evens out H and keeps it Hamiltonian."""
    n = len(H) // 2
    coupling = np.abs(H)
    np.fill_diagonal(coupling, 0)
    free = balance(coupling)
    d = power_of_two(np.sqrt(free[:n] / free[n:]))
    return np.concatenate([d, 1 / d])


@dataclass(frozen=True, eq=False)
class _Equation:
    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix
    discrete: bool

    def by_schur(self) -> Matrix | None:
        """Read P off the stable invariant subspace; None if that has the wrong dimension."""
        n = len(self.A)
        H = hamiltonian(self.A, self.B, self.Q, self.R, self.S)
        d = symplectic_balance(H)
        H = rescale(H, d)
        if self.discrete:  # the Cayley transform of the symplectic pencil has the same subspaces
            one = np.eye(n)
            zero = np.zeros((n, n))
            now = np.block([[H[:n, :n], zero], [H[n:, :n], one]])
            later = np.block([[one, -H[:n, n:]], [zero, -H[n:, n:]]])
            H = np.linalg.solve(now + later, now - later)
        _, U, stable = scipy.linalg.schur(H, sort="lhp", overwrite_a=True)
        if stable != n:
            return None
        return symmetric(np.linalg.solve(U[:n, :n].T, U[n:, :n].T) * np.outer(d[n:], d[n:]))

    def by_pencil(self) -> Matrix:
        """Use the QZ algorithm, which is far slower but never inverts R."""
        solve = (
            scipy.linalg.solve_discrete_are if self.discrete else scipy.linalg.solve_continuous_are
        )
        return np.asarray(solve(self.A, self.B, symmetric(self.Q), symmetric(self.R), s=self.S))

    def refine(self, P: Matrix) -> RiccatiSolution | None:
        """Take Newton steps for as long as they help, and return the best solution if it passes."""
        best, smallest = None, np.inf
        for _ in range(_NEWTON_STEPS):
            K, residual, error = self._residual(P)
            if not error < (smallest / 2 if smallest < _ACCEPTED else np.inf):
                break
            closed_loop = Lyapunov(self.A - self.B @ K, self.discrete)
            if closed_loop.unstable_eigenvalue is not None:
                break
            best = RiccatiSolution(P, K, closed_loop)
            smallest = error
            P = P + closed_loop.observability(residual)
            if error < _CONVERGED:  # this last step is for the small entries of P
                K, _, polished = self._residual(P)
                return RiccatiSolution(P, K, closed_loop) if polished < _CONVERGED else best
        return best if smallest < _ACCEPTED else None

    def _residual(self, P: Matrix) -> tuple[Matrix, Matrix, float]:
        """Return the gain, the residual, and its size relative to the terms that make it up."""
        A, B = self.A, self.B
        curvature: Matrix
        if self.discrete:
            drift, terms = A.T @ P @ A - P, np.abs(A).T @ np.abs(P) @ np.abs(A) + np.abs(P)
            cross, curvature = B.T @ P @ A + self.S.T, self.R + B.T @ P @ B
        else:
            drift, terms = 2 * P @ A, 2 * np.abs(P) @ np.abs(A)
            cross, curvature = B.T @ P + self.S.T, self.R
        K = np.linalg.solve(curvature, cross)
        residual = symmetric(drift + self.Q - cross.T @ K)
        terms = symmetric(terms + np.abs(self.Q) + np.abs(cross).T @ np.abs(K))
        d = balance(A, B, self.Q)
        units = np.outer(d, d)
        size = (terms * units).max() or 1.0
        return K, residual, float(np.abs(residual * units).max() / size)
