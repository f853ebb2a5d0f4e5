"""Angle swings as a Gramian, also where a grid has unstable poles or too many states."""

import math

import numpy as np
from scipy.linalg import block_diag, matrix_balance, schur
from scipy.linalg.lapack import dtrsyl

from ctrlrobust.grid.hvdc.criterion import drifting
from ctrlrobust.grid.linear import NEGLIGIBLE, ModalResidues
from ctrlrobust.grid.model import GridModel
from ctrlrobust.linalg.lyapunov import Lyapunov, schur_eigenvalues, triangular_lyapunov
from ctrlrobust.linalg.types import ComplexArray, Matrix


def stable_part(A: Matrix, B: Matrix, Q: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Split off the poles that do not decay. Return A, B and the state weight Q of the rest."""
    part = _split(A, B, Q)[:3]
    return (A, B, Q) if len(part[0]) == len(A) else part


def _split(A: Matrix, B: Matrix, Q: Matrix) -> tuple[Matrix, Matrix, Matrix, ComplexArray]:
    """Return the stable part with its A in Schur form, and all the poles, the stable ones first."""
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    T, U, order = schur(balanced, sort=lambda real, _: real < -NEGLIGIBLE)
    stable, rest = slice(order), slice(order, None)
    left, right = U[:, stable].T, scale[:, None] * U[:, stable]
    if 0 < order < len(A):
        X, shrunk, _ = dtrsyl(T[stable, stable], T[rest, rest], -T[stable, rest], isgn=-1)
        left = left - X / shrunk @ U[:, rest].T
    return T[stable, stable], left / scale @ B, right.T @ Q @ right, schur_eigenvalues(T)


def impulse_cost(A: Matrix, Q: Matrix, E: Matrix, *, split: bool) -> tuple[float, ComplexArray]:
    """Return the integral of ``x' Q x``, summed over the initial states in E, and A's poles.

    The cost is infinite if A is unstable. With ``split``, real unstable poles are left out.
    """
    if not split:
        form = Lyapunov(A)
        if form.unstable_eigenvalue is not None:
            return math.inf, form.eigenvalues
        return form.cost(Q, E), form.eigenvalues
    T, E, P, poles = _split(A, E, Q)
    if not drifting(poles[len(T) :]).all():
        return math.inf, poles
    triangular_lyapunov(T, P, False)  # in place of the weight
    return float(np.sum(E * (P @ E))), poles


def modal_swings(model: GridModel, modes: ModalResidues) -> tuple[Matrix, Matrix, Matrix]:
    """Return A, B and the weight of the mean square rotor angle, in the stable ones of these modes.

    Each mode has two states, the real and the imaginary part of its coordinate.
    """
    modes = modes[modes.damping > 0]
    machines, case = model.machines, model.case
    inertia = machines.H * machines.rating
    together = (machines.island[:, None] == machines.island) * inertia
    speeds = modes.shapes - modes.shapes @ (together / together.sum(axis=1, keepdims=True)).T
    angles = math.tau * case.frequency * speeds / modes.eigenvalues[:, None]

    A = block_diag(*([[s.real, -s.imag], [s.imag, s.real]] for s in modes.eigenvalues))
    excited = case.base_mva * modes.controllability
    B = np.stack([excited.real, excited.imag], axis=1).reshape(len(A), -1)
    C = 2 * np.stack([angles.real, -angles.imag], axis=1).reshape(len(A), -1)
    return A, B, (C * inertia / inertia.sum()) @ C.T
