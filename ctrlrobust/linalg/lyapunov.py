"""Lyapunov equations, continuous and discrete, from one Schur decomposition.

The triangular stage splits the Schur form recursively, so that nearly all of its work is matrix
products.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.parts import balance_parts, coupled_parts
from ctrlrobust.linalg.spectrum import least_stable, rounding_margin
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector, symmetric

type _Array = NDArray[Any]  # real in continuous time, complex in discrete time
_LEAF = 48  # the order below which LAPACK's unblocked solver beats a further split
_LARGE = 200  # the order from which halving a product repays the checks that allow it


class Lyapunov:
    """The balanced Schur form of A, which solves any number of its Lyapunov equations.

    The equations have a meaningful solution only if `unstable_eigenvalue` is None: check it first.
    They are accurate in norm, in the balanced units. Along a chain of states those still depend on
    the units that A came in, so take a cost that nothing else checks from `gramians.cost_matrix`.

    Attributes
    ----------
    scaling, T, U
        ``rescale(A, scaling) = U T U'``, with T quasi-triangular and U orthogonal.
    blocks
        T's diagonal blocks, one for each set of states that all affect each other. U does not mix
        them, so their relative units, which balancing cannot fix, do no harm.
    eigenvalues
        In the order of T's diagonal.
    unstable_eigenvalue
        The worst eigenvalue if it is unstable or within rounding of the boundary, else None.
    """

    def __init__(self, A: Matrix, discrete: bool = False, scaling: Vector | None = None) -> None:
        self.discrete = discrete
        parts = coupled_parts(A)
        self.scaling = balance_parts(A, parts) if scaling is None else scaling
        balanced = rescale(A, self.scaling)
        margin = rounding_margin(balanced, discrete)
        ends = np.cumsum([len(part) for part in parts]).tolist()
        self.blocks = [slice(end - len(part), end) for part, end in zip(parts, ends, strict=True)]
        self.T, self.U = _schur_by_parts(balanced, parts, self.blocks)
        self.eigenvalues = schur_eigenvalues(self.T)
        self.unstable_eigenvalue = least_stable(self.eigenvalues, margin, discrete)

    def observability(self, Q: Matrix) -> Matrix:
        """Solve ``A' P + P A + Q = 0``, or ``A' P A - P + Q = 0``, for symmetric Q."""
        T, U = self._form
        units = np.outer(self.scaling, self.scaling)
        return self._solve(T, U, Q * units) / units

    def controllability(self, Q: Matrix) -> Matrix:
        """Solve ``A W + W A' + Q = 0``, or ``A W A' - W + Q = 0``, for symmetric Q."""
        T, U = self._form
        units = np.outer(self.scaling, self.scaling)
        # Reversing the order of the Schur vectors makes T' upper triangular again.
        flipped = np.ascontiguousarray(T.conj().T[::-1, ::-1])
        return self._solve(flipped, np.ascontiguousarray(U[:, ::-1]), Q / units) * units

    def cost(self, Q: Matrix, E: Matrix) -> float:
        """Return ``trace(E' P E)`` for the P of `observability`, without forming P.

        States that Q does not weigh, or that E does not move, take no work.
        """
        T, U = self._form
        weighed, moved = np.flatnonzero(Q.any(axis=0)), np.flatnonzero(E.any(axis=1))
        seen = self.scaling[weighed, None] * U[weighed]
        X = seen.conj().T @ (Q[np.ix_(weighed, weighed)] @ seen)
        if X.size:
            triangular_lyapunov(T, X, self.discrete)
        starts = U[moved].conj().T @ (E[moved] / self.scaling[moved, None])
        return float(np.vdot(starts, X @ starts).real)

    @cached_property
    def _form(self) -> tuple[_Array, _Array]:
        if self.discrete and np.diag(self.T, -1).any():
            T, U = scipy.linalg.rsf2csf(self.T, self.U, check_finite=False)
            return T, U
        return self.T, self.U

    def _solve(self, T: _Array, U: _Array, Q: Matrix) -> Matrix:
        X = _congruence(U.conj().T, Q)
        if X.size:
            triangular_lyapunov(T, X, self.discrete)
        return symmetric(_congruence(U, X).real)


def _congruence(U: _Array, X: _Array) -> _Array:
    """Return ``U X U'`` for unitary U and Hermitian X. A large real one uses one triangle."""
    if len(X) < _LARGE or np.iscomplexobj(U):
        return U @ X @ U.conj().T
    diagonal = np.diag(X)
    if np.count_nonzero(X) == np.count_nonzero(diagonal > 0):
        if not np.ptp(diagonal):
            return X.astype(float)
        root = U[:, diagonal > 0] * np.sqrt(diagonal[diagonal > 0])
        return root @ root.T
    triangle = X.copy()
    np.fill_diagonal(triangle, diagonal / 2)
    half = blas.dtrmm(1.0, triangle.T, U, side=1) @ U.T
    return np.asarray(half + half.T)


def _schur(A: Matrix) -> tuple[Matrix, Matrix]:
    if len(A) <= 1:
        return A, np.eye(len(A))
    try:
        T, U = scipy.linalg.schur(A, overwrite_a=True, check_finite=False)
    except scipy.linalg.LinAlgError as error:
        raise InconclusiveError("The Schur decomposition of A did not converge.") from error
    return T, U


def _schur_by_parts(A: Matrix, parts: list[Indices], blocks: list[slice]) -> tuple[Matrix, Matrix]:
    """Decompose each diagonal block of A's block triangular form on its own."""
    if len(parts) == 1:
        return _schur(A)
    order = np.concatenate(parts)
    T = A[np.ix_(order, order)]
    U = np.zeros_like(A)
    for part, block in zip(parts, blocks, strict=True):
        T[block, block], rotation = _schur(T[block, block])
        T[: block.start, block] = T[: block.start, block] @ rotation
        T[block, block.stop :] = rotation.T @ T[block, block.stop :]
        U[part, block] = rotation
    return T, U


def schur_eigenvalues(T: Matrix) -> ComplexArray:
    """Read the eigenvalues off a real Schur form, whose 2×2 blocks have equal diagonal entries."""
    imaginary = np.sqrt(np.abs(np.diag(T, 1))) * np.sqrt(np.abs(np.diag(T, -1)))
    eigenvalues = np.diag(T).astype(complex)
    eigenvalues[:-1] += 1j * imaginary
    eigenvalues[1:] -= 1j * imaginary
    return eigenvalues


def _halves(T: _Array) -> tuple[slice, slice]:
    """Split near the middle, but never through a 2×2 block."""
    middle = len(T) // 2
    middle += bool(T[middle, middle - 1])
    return slice(None, middle), slice(middle, None)


def triangular_lyapunov(T: _Array, X: _Array, discrete: bool) -> None:
    """Overwrite Q, held in X, with the solution of the equation for an upper triangular T."""
    if len(T) <= _LEAF:
        _triangular_sylvester(T, T, X, discrete)
        return
    a, b = _halves(T)
    triangular_lyapunov(T[a, a], X[a, a], discrete)
    known = X[a, a] @ T[a, b]
    X[a, b] += T[a, a].conj().T @ known if discrete else known
    _triangular_sylvester(T[a, a], T[b, b], X[a, b], discrete)
    X[b, a] = X[a, b].conj().T
    coupling = T[a, b].conj().T @ (X[a, b] @ T[b, b] + known / 2 if discrete else X[a, b])
    X[b, b] += coupling + coupling.conj().T
    triangular_lyapunov(T[b, b], X[b, b], discrete)


def _triangular_sylvester(S: _Array, T: _Array, X: _Array, discrete: bool) -> None:
    """Overwrite Q, held in X, so that ``S' X + X T + Q = 0``, or ``S' X T - X + Q = 0``."""
    if max(X.shape) <= _LEAF:
        X[:] = _stein_leaf(S, T, X) if discrete else _sylvester_leaf(S, T, X)
    elif len(S) >= len(T):
        a, b = _halves(S)
        _triangular_sylvester(S[a, a], T, X[a], discrete)
        X[b] += S[a, b].conj().T @ (X[a] @ T if discrete else X[a])
        _triangular_sylvester(S[b, b], T, X[b], discrete)
    else:
        a, b = _halves(T)
        _triangular_sylvester(S, T[a, a], X[:, a], discrete)
        X[:, b] += (S.conj().T @ X[:, a] if discrete else X[:, a]) @ T[a, b]
        _triangular_sylvester(S, T[b, b], X[:, b], discrete)


def _sylvester_leaf(S: Matrix, T: Matrix, Q: Matrix) -> Matrix:
    X, scale, _ = lapack.dtrsyl(S, T, Q, trana="T")
    return np.asarray(X / -scale)


def _stein_leaf(S: _Array, T: _Array, Q: _Array) -> _Array:
    """Solve column by column. No Cayley transform is used, so poles at 0 and near -1 are safe."""
    (solve,) = lapack.get_lapack_funcs(("trtrs",), (S, T, Q))
    lower = S.conj().T
    identity = np.eye(len(S))
    X = np.empty_like(Q)
    for j in range(len(T)):
        known = Q[:, j] + lower @ (X[:, :j] @ T[:j, j])
        X[:, j] = solve(identity - T[j, j] * lower, known, lower=1)[0]
    return X
