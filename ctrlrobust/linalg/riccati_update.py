"""What one more input would save a regulator, for many inputs at once.

Let P solve the Riccati equation with ``G = B R⁻¹ B'``, let F be its closed loop, and L the Gramian
of F driven by G. The Hamiltonian matrix is similar to ``diag(F, -F')``, and one more input b
changes it by rank one. So P falls by ``X = Y (I + L Y)⁻¹``, where::

    F' Y + Y F + k k' = 0        k = P b - Y c        c = b - L P b

In F's modes Y is ``k k'`` times a Cauchy matrix, entry by entry. That makes k a fixed point, and a
step for all inputs is one matrix product. Y is too large; and with L = 0, which keeps the other
inputs' gains, it is too small. Discrete time differs only in the equation for Y.
"""

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector

_STEPS = 36  # they leave an error near 1e-4, which is less than what tells most inputs apart
_REFINED = 20  # inputs whose X is formed: the best of all is nearly always among the first ten
_DEFECTIVE = 1e7  # eigenvectors with a worse condition number leave no digits


@np.errstate(all="ignore")
def input_savings(
    F: Matrix, G: Matrix, P: Matrix, W: Matrix, B: Matrix, discrete: bool
) -> Vector | None:
    """Estimate how far ``trace(P W)`` falls with each column of B; the largest are accurate.

    None means that F's modes are too nearly dependent to work in.
    """
    F, (units, _) = scipy.linalg.matrix_balance(F, permute=False, separate=True)
    try:
        poles, V = np.linalg.eig(F)
        inverse = np.linalg.inv(V)
        if not np.abs(inverse).max() < _DEFECTIVE:
            return None
        V, inverse, left = units[:, None] * V, inverse / units, poles.conj()[:, None]
        cauchy = 1 / (1 - left * poles) if discrete else -1 / (left + poles)
        G = np.linalg.solve(np.eye(len(P)) + G @ P, G) if discrete else G
        L, W = cauchy.T * (inverse @ G @ inverse.conj().T), inverse @ W @ inverse.conj().T
        b, p = inverse @ B, V.conj().T @ (P @ B)
        k = _fixed_point(
            cauchy, left if discrete else None, np.hstack([b, b - L @ p]), np.tile(p, 2)
        )
        saved = (k * ((cauchy * W.T) @ k.conj())).sum(axis=0).real.reshape(2, -1).mean(axis=0)
        best = np.argsort(-saved, kind="stable")[:_REFINED]
        exact = np.empty(len(best))
        for place, column in enumerate(k.T[B.shape[1] + best]):
            Y = np.outer(column, column.conj()) * cauchy
            exact[place] = np.vdot(W, np.linalg.solve(np.eye(len(Y)) + Y @ L, Y)).real
    except np.linalg.LinAlgError:
        return None
    saved *= np.fmin.reduce(exact / saved[best], initial=1.0)  # so that none overtakes the best
    saved[best] = exact
    return saved if np.isfinite(saved).all() else None


def _fixed_point(
    cauchy: ComplexArray, shift: ComplexArray | None, c: ComplexArray, p: ComplexArray
) -> ComplexArray:
    """Solve for k, from the solution for uncoupled modes. For one mode this is Heron's method.

    In discrete time k carries a factor F', given as ``shift``, and is divided by the root of the
    input's weight ``1 + c' (p - Y c)``.
    """
    factor = 1 if shift is None else shift
    root = 1 if shift is None else np.sqrt(1 + np.abs((c.conj() * p).sum(axis=0)))
    k = factor * p / root
    k = 2 * k / (1 + np.sqrt(1 + 4 * np.abs(cauchy.diagonal()[:, None] * factor * k * c / root)))
    for _ in range(_STEPS):
        felt = cauchy @ (k.conj() * c)
        if shift is not None:
            root = np.sqrt(1 + np.maximum((c.conj() * (p - k * felt)).sum(axis=0).real, 0))
        k = (k + factor * p / (root + factor * felt)) / 2
    return np.asarray(k)
