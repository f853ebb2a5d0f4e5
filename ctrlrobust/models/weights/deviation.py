"""How far one plant is from the nominal one, at each frequency.

Frequencies run from 0 to infinity in both times: a discrete system goes through the bilinear map.
"""

import math
from typing import Any, Literal

import control
import numpy as np
import scipy.linalg

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.hinf import bilinear
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix, Vector
from ctrlrobust.models.systems import sampling_time, state_space

type ErrorKind = Literal["input", "output", "additive"]

_AT_ORIGIN = 1e-7  # of the largest pole: rounding moves a double integrator about this far
_OUT_OF_RANGE = 1e-6  # of a difference: more than rounding leaves outside the nominal's range


def on_imaginary_axis(sys: control.StateSpace) -> control.StateSpace:
    """Return a balanced continuous system that has at ``tan(ω dt / 2)`` the response at ω."""
    d = balance(sys.A, sys.B, sys.C)
    matrices = rescale(sys.A, d), sys.B / d[:, None], sys.C * d, sys.D
    try:
        return state_space(*(bilinear(*matrices) if sampling_time(sys) else matrices))
    except np.linalg.LinAlgError:
        raise ModelError("A pole at z = -1 has no finite response to cover.") from None


def response(sys: control.StateSpace, omega: Vector) -> ComplexArray:
    """Return the stack of responses."""
    identity = np.eye(sys.nstates)
    return np.array(
        [sys.C @ np.linalg.solve(1j * w * identity - sys.A, sys.B) + sys.D for w in omega]
    )


def error_sizes(plant: ComplexArray, nominal: ComplexArray, kind: ErrorKind) -> Vector:
    """Return the norm of the least error that explains each response; infinity if none does."""
    difference = plant - nominal
    if kind == "additive":
        return np.asarray(np.linalg.norm(difference, 2, axis=(1, 2)))
    if kind == "output":
        difference, nominal = difference.mT, nominal.mT
    # The units of the outputs do not change an error at the input, but would spoil the inverse.
    units = np.maximum(np.abs(nominal), np.abs(difference)).max(axis=2, keepdims=True)
    difference, nominal = (M / np.where(units > 0, units, 1) for M in (difference, nominal))
    error = np.linalg.pinv(nominal) @ difference
    sizes, left_over, whole = (
        np.linalg.norm(M, 2, axis=(1, 2)) for M in (error, nominal @ error - difference, difference)
    )
    return np.where(left_over <= _OUT_OF_RANGE * whole + 100 * EPS, sizes, math.inf)


def poles_off_origin(sys: control.StateSpace) -> ComplexArray:
    """Return the poles, but for integrators."""
    poles = np.linalg.eigvals(sys.A).astype(complex)
    return poles[np.abs(poles) > _AT_ORIGIN * np.abs(poles).max(initial=0)]


def unstable_count(sys: control.StateSpace) -> int:
    """Count the poles that lie clearly to the right of the axis."""
    poles = poles_off_origin(sys)
    return int((poles.real > _AT_ORIGIN * np.abs(poles)).sum())


def zeros_of(sys: control.StateSpace) -> ComplexArray:
    """Return the finite zeros of a square system, and none for any other."""
    if sys.ninputs != sys.noutputs or not sys.nstates:
        return np.zeros(0, complex)
    return _pencil_roots(np.block([[sys.A, sys.B], [sys.C, sys.D]]), sys.nstates)


def touching_frequencies(
    plant: control.StateSpace, nominal: control.StateSpace, weight: Any, kind: ErrorKind
) -> Vector:
    """Return frequencies among which are all those where the error is as large as the weight.

    With ``E = plant - nominal`` and ``F = weight nominal``, an error at the output is within the
    weight just where ``F* F - E* E`` is positive semidefinite. That can change only at a zero of
    ``F~ F - E~ E``. Every zero gives a frequency, so none is lost by being slightly off the axis.
    """
    P, G = (_matrices(sys, transposed=kind == "input") for sys in (plant, nominal))
    identity = np.eye(G[1].shape[1])
    Aw, Bw, Cw, Dw = (np.kron(identity, M) for M in weight)
    F = Aw, Bw, Cw, Dw
    if kind != "additive":
        A = np.block([[Aw, np.zeros((len(Aw), len(G[0])))], [G[1] @ Cw, G[0]]])
        F = A, np.vstack([Bw, G[1] @ Dw]), np.hstack([G[3] @ Cw, G[2]]), G[3] @ Dw
    A = scipy.linalg.block_diag(F[0], P[0], G[0])
    B = np.vstack([F[1], P[1], G[1]])
    C = scipy.linalg.block_diag(F[2], np.hstack([P[2], -G[2]]))
    D = np.vstack([F[3], P[3] - G[3]])
    signs = np.diag(np.repeat([1.0, -1.0], [len(F[3]), len(G[3])]))
    pencil = np.block(
        [
            [A, np.zeros(A.shape), B],
            [-C.T @ signs @ C, -A.T, -C.T @ signs @ D],
            [D.T @ signs @ C, B.T, D.T @ signs @ D],
        ]
    )
    return np.unique(np.abs(_pencil_roots(pencil, 2 * len(A)).imag))


def _matrices(sys: control.StateSpace, *, transposed: bool) -> tuple[Matrix, ...]:
    return (sys.A.T, sys.C.T, sys.B.T, sys.D.T) if transposed else (sys.A, sys.B, sys.C, sys.D)


def _pencil_roots(matrix: Matrix, states: int) -> ComplexArray:
    """Return the finite s for which ``matrix - s diag(I, 0)`` is singular. I is for the states."""
    mass = np.diag(np.arange(len(matrix)) < states).astype(float)
    with np.errstate(all="ignore"):
        roots = scipy.linalg.eigvals(rescale(matrix, balance(matrix)), mass)
    return np.asarray(roots[np.isfinite(roots)])
