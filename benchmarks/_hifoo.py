"""The peer of the tuning benchmark: BFGS with exact gradients on Slycot's H∞ norm.

It follows Burke, Henrion, Lewis and Overton, *HIFOO*: from each random start, lower the spectral
abscissa until the loop is stable, and then the norm, with a weak Wolfe line search.
"""

import numpy as np
import scipy.linalg
import slycot

ITERATIONS = 300


def augmented(plant, order):
    """Return the matrices for which a controller of this order is a static gain, u = K y."""
    states = np.eye(order)
    A = scipy.linalg.block_diag(plant["A"], 0 * states)
    B, C = (scipy.linalg.block_diag(plant[name], states) for name in "BC")
    B1, D21 = (np.pad(plant[name], ((0, order), (0, 0))) for name in ("B1", "D21"))
    C1, D12 = (np.pad(plant[name], ((0, 0), (0, order))) for name in ("C1", "D12"))
    return A, B1, B, C1, C, plant["D11"], D12, D21


def slycot_norm(A, B, C, D):
    """Return the L∞ norm and its frequency."""
    n, (p, m) = len(A), D.shape
    return slycot.ab13dd("C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)


def hifoo(plant, order, starts, rng):
    """Return the least norm found."""
    A, B1, B, C1, C, D11, D12, D21 = augmented(plant, order)
    shape = B.shape[1], len(C)

    def abscissa(x):
        poles, left, right = scipy.linalg.eig(A + B @ x.reshape(shape) @ C, left=True)
        k = poles.real.argmax()
        u, v = left[:, k].conj(), right[:, k]
        return poles[k].real, (np.outer(u @ B, C @ v) / (u @ v)).real.ravel()

    def norm(x):
        K = x.reshape(shape)
        loop = A + B @ K @ C, B1 + B @ K @ D21, C1 + D12 @ K @ C, D11 + D12 @ K @ D21
        if np.linalg.eigvals(loop[0]).real.max() >= 0:
            return np.inf, x
        peak, frequency = slycot_norm(*loop)
        if np.isinf(peak):
            return np.inf, x
        resolvent = 0 * A
        if np.isfinite(frequency):
            resolvent = np.linalg.inv(1j * frequency * np.eye(len(A)) - loop[0])
        U, _, Vh = np.linalg.svd(loop[2] @ resolvent @ loop[1] + loop[3])
        left = U[:, 0].conj() @ (loop[2] @ resolvent @ B + D12)
        right = (C @ resolvent @ loop[1] + D21) @ Vh[0].conj()
        return peak, np.outer(left, right).real.ravel()

    best = np.inf
    for _ in range(starts):
        try:
            x, value = bfgs(abscissa, rng.standard_normal(shape).ravel(), target=-1e-8)
            if value < 0:
                best = min(best, bfgs(norm, x)[1])
        except np.linalg.LinAlgError, ValueError, slycot.exceptions.SlycotError:
            continue
    return best


def bfgs(function, x, target=-np.inf):
    """Descend until the target is passed, the line search fails, or steps gain nothing."""
    value, gradient = function(x)
    H = np.eye(len(x))
    for _ in range(ITERATIONS if np.isfinite(value) else 0):
        direction = -H @ gradient
        if value < target or not -gradient @ direction > 1e-7 * abs(value):
            break
        found = weak_wolfe(function, x, value, gradient @ direction, direction, target)
        if found is None:
            break
        step, change = found[0] * direction, found[2] - gradient
        x, value, gradient = x + step, found[1], found[2]
        if (curvature := step @ change) > 0:
            V = np.eye(len(x)) - np.outer(step, change) / curvature
            H = V @ H @ V.T + np.outer(step, step) / curvature
    return x, value


def weak_wolfe(function, x, value, slope, direction, target):
    """Bracket and bisect, as in Lewis and Overton."""
    low, high, length, found = 0.0, np.inf, 1.0, None
    for _ in range(40):
        trial, gradient = function(x + length * direction)
        if not trial <= value + 1e-4 * length * slope:
            high = length
        else:
            found = length, trial, gradient
            if trial < target or gradient @ direction >= 0.9 * slope:
                break
            low = length
        length = 2 * low if np.isinf(high) else (low + high) / 2
    return found
