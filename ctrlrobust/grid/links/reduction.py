"""A small model of a grid for the design of its links.

The poles that decide a design are kept exactly: the poorly damped and the unstable ones. The rest
is a stable system, which balanced truncation reduces.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance, schur
from scipy.linalg.lapack import dtrsyl

from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid
from ctrlrobust.linalg.lyapunov import triangular_lyapunov
from ctrlrobust.linalg.reduction import gramian_factor, square_root_balancing
from ctrlrobust.linalg.types import Matrix


def reduced(grid: LinearGrid, *, damping: float = 0.15, tolerance: float = 1e-3) -> LinearGrid:
    """Reduce a grid, as its terminals see it. Keep only the links' terminals first.

    Parameters
    ----------
    grid : LinearGrid
        The full model.
    damping : float
        Poles with a lower damping ratio stay exactly as they are, and so do unstable ones.
    tolerance : float
        Of the other part, from the injections to the terminals' frequencies, the states are
        dropped whose Hankel singular value is below this fraction of the largest.

    Returns
    -------
    LinearGrid
        The same terminals and direct term. Its states are no longer physical.
    """

    def is_kept(real: float, imaginary: float) -> bool:
        return real > -max(damping * np.hypot(real, imaginary), NEGLIGIBLE)

    A, (scale, _) = matrix_balance(grid.A, permute=False, separate=True)
    T, Z, kept = schur(A, sort=is_kept)
    if kept == len(A):
        return grid
    right, left = scale[:, None] * Z, Z.T / scale
    if kept:  # make T block diagonal
        X, factor, _ = dtrsyl(T[:kept, :kept], T[kept:, kept:], -T[:kept, kept:], isgn=-1)
        X /= factor
        right[:, kept:] += right[:, :kept] @ X
        left[:kept] -= X @ left[kept:]

    rest = T[kept:, kept:]
    B, C = left[kept:] @ grid.B, grid.rate @ right[:, kept:]
    # In the reverse order of the states, the transpose is in Schur form too.
    reach = _observability_factor(rest.T[::-1, ::-1], B.T[:, ::-1])[::-1]
    sight = _observability_factor(rest, C)
    to_new, to_old, _ = square_root_balancing(reach, sight, tolerance)
    right = np.hstack([right[:, :kept], right[:, kept:] @ to_old])
    left = np.vstack([left[:kept], to_new @ left[kept:]])
    return _projected(grid, left, right)


def _projected(grid: LinearGrid, left: Matrix, right: Matrix) -> LinearGrid:
    """Project the states, and keep the map to the terminals' frequencies, which links measure.

    Each terminal becomes an island whose reference turns at that frequency, so that C is zero.
    The part ``C B p`` of the frequency is returned to C as the least map that gives it.
    """
    A, B = left @ grid.A @ right, left @ grid.B
    C = grid.C @ grid.B @ np.linalg.pinv(B)
    return replace(
        grid,
        A=A,
        B=B,
        C=C,
        rotation=grid.rate @ right - C @ A,
        islands=np.arange(len(grid.terminals)),
        speeds=np.zeros(0, np.intp),
        states=tuple(f"reduced_{k}" for k in range(len(A))),
    )


def _observability_factor(T: Matrix, C: Matrix) -> Matrix:
    """Return a factor of the solution of ``T' X + X T + C' C = 0``, for T in Schur form."""
    X = C.T @ C
    triangular_lyapunov(np.ascontiguousarray(T), X, discrete=False)
    return gramian_factor(X)
