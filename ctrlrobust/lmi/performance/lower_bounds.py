"""The norms of one plant, each with its gradient, for the ascent to the worst plant."""

import math

import control
import numpy as np

from ctrlrobust.linalg.gramians import cost_matrix
from ctrlrobust.linalg.hinf import hinf_norm
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.systems import is_discrete


def h2_and_slope(sys: control.StateSpace) -> tuple[float, Matrix | None]:
    """Return the H2 norm, and the direction of its gradient in ``[[A, B], [C, D]]``."""
    A = sys.A
    B = sys.B
    C = sys.C
    D = sys.D
    discrete = is_discrete(sys)
    P, schur = cost_matrix(A, C.T @ C, discrete)
    if P is None or (D.any() and not discrete):
        return math.inf, None
    gramian = schur.controllability(B @ B.T)
    slope = np.block([[P @ (A @ gramian if discrete else gramian), P @ B], [C @ gramian, D]])
    return math.sqrt(max(np.vdot(B, P @ B) + np.vdot(D, D), 0)), slope


def hinf_and_slope(sys: control.StateSpace) -> tuple[float, Matrix | None]:
    """Likewise for the H∞ norm."""
    A = sys.A
    B = sys.B
    C = sys.C
    D = sys.D
    discrete = is_discrete(sys)
    norm, frequency = hinf_norm(A, B, C, D, discrete=discrete)
    if math.isinf(norm):
        return norm, None
    resolvent = np.zeros(A.shape, complex)
    if math.isfinite(frequency):
        point = np.exp(1j * frequency) if discrete else 1j * frequency
        resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
    U, _, Vh = np.linalg.svd(C @ resolvent @ B + D)
    y = U[:, 0].conj()
    u = Vh[0].conj()
    return norm, np.outer(np.append(y @ C @ resolvent, y), np.append(resolvent @ B @ u, u)).real
