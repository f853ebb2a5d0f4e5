"""The Padé approximant of a delay, as a well-conditioned ladder."""

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector

_IDLE_RATE = 1e3  # any stable pole would do for states that nothing drives


def pade(delay: float, order: int) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return A, B, C and D of the diagonal approximant of ``exp(-delay s)``, balanced.

    With ``x = delay s / 2``, ``exp(-2x) = (1 - tanh x) / (1 + tanh x)``. Lambert's continued
    fraction for tanh, cut at this order, makes that ``1 - 2 e' inv(I / x + M) e``, with M
    tridiagonal and e the first unit vector. The entries grow only with the order, where the
    coefficients of the polynomials grow with its factorial.

    Without delay, the states decay and are not used.
    """
    if not delay:
        idle = -_IDLE_RATE * np.eye(order)
        return idle, np.zeros((order, 1)), np.zeros((1, order)), np.ones((1, 1))
    odd: Vector = 2.0 * np.arange(order) + 1
    coupling = 1 / np.sqrt(odd[:-1] * odd[1:])
    M = np.diag(coupling, 1) - np.diag(coupling, -1)
    M[0, 0] = 1
    inverse = np.linalg.inv(M)
    rate = 2 / delay
    return -rate * inverse, rate * inverse[:, :1], 2 * inverse[:1], np.array([[(-1.0) ** order]])
