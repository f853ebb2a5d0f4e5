"""The matrix that restricts a Gramian to a band of frequencies."""

import warnings

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.gramians_modal import left_eigenvectors
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import ComplexArray, Matrix

# Above this condition number of the eigenvectors, a function of A is not taken through them.
_DIAGONALISABLE = 1e6


def band_pass(form: Lyapunov, band: tuple[float, float]) -> Matrix:
    """Return the resolvent's integral S over the band, on which a Gramian W is ``S W + W S'``."""
    S = _band_pass_by_modes(form, band)
    if S is None:
        low, high = (_phase(form.T, edge, form.discrete) for edge in band)
        S = (high - low) / np.pi
    return rescale(form.U @ S @ form.U.T, 1 / form.scaling)


def _phase(T: Matrix, frequency: float, discrete: bool) -> Matrix:
    """Return ``Im log(jω - T)``, or ``θ/2 + Im log(1 - T exp(-jθ))`` in discrete time."""
    identity = np.eye(len(T))
    if frequency == 0 or frequency >= (np.pi if discrete else np.inf):
        return identity * (np.pi / 2 if frequency else 0.0)
    argument = identity - T * np.exp(-1j * frequency) if discrete else 1j * frequency * identity - T
    # logm estimates norms with NumPy's global generator, and warns at errors near 1e-13.
    state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            logarithm = scipy.linalg.logm(argument)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return np.asarray(logarithm.imag + discrete * frequency / 2 * identity)


def _scalar_phase(poles: ComplexArray, frequency: float, discrete: bool) -> ComplexArray:
    """Return the function that `_phase` applies to a matrix, at each pole."""
    if frequency == 0 or frequency >= (np.pi if discrete else np.inf):
        return np.full(len(poles), np.pi / 2 if frequency else 0, dtype=complex)
    if discrete:
        above, below = (1 - poles * np.exp(sign * frequency) for sign in (-1j, 1j))
    else:
        above, below = (sign * frequency - poles for sign in (1j, -1j))
    return np.asarray((np.log(above) - np.log(below)) / 2j + discrete * frequency / 2)


def _band_pass_by_modes(form: Lyapunov, band: tuple[float, float]) -> Matrix | None:
    """Evaluate the band's matrix function through T's eigenvectors, unless they are too skew."""
    poles, vectors = left_eigenvectors(form.T, form.eigenvalues)
    low, high = (_scalar_phase(poles, edge, form.discrete) for edge in band)
    images, paired = vectors * ((high - low) / np.pi)[:, None], poles.imag > 0
    basis, image = (np.vstack([rows.real, rows[paired].imag]) for rows in (vectors, images))
    size = np.linalg.norm(basis, 1)
    factors, pivots, singular = scipy.linalg.lapack.dgetrf(basis, overwrite_a=True)
    if singular or scipy.linalg.lapack.dgecon(factors, size)[0] < 1 / _DIAGONALISABLE:
        return None
    return np.asarray(scipy.linalg.lu_solve((factors, pivots), image, check_finite=False))
