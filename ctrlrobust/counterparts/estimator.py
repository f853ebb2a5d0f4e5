"""The linear estimator with the least worst-case error, for an uncertain measurement matrix.

Write the signal as ``v = center + S ξ`` with ``‖ξ‖ <= 1``, and scale Δ so that ``‖C S‖ = 1``. For
weights x, with ``g = S' (f - A' x)`` and ``β = level ‖B' x‖``, the S-lemma gives the worst bias as

    max (g' ξ + β ‖C S ξ‖)² = min g' (I - μ S' C' C S)⁻¹ g + β² / μ   over 0 < μ < 1.

For a fixed μ the best x solves a least-squares problem, and the least error is convex in μ. So a
search in one variable replaces the textbook's semidefinite program, and any μ gives a true bound.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from ctrlrobust.checks import as_array, as_covariance, as_matrix, as_number, as_vector
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector, square_root
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.results import Result

# A multiplier stays exp(-25), about 1e-11, from 0 and 1. The error bound then loses about as much.
_LOGIT_RANGE = 25.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearEstimator(Result):
    """The estimate ``weights @ y + offset`` of ``f @ v``. Call it with y, or with one in each row.

    Attributes
    ----------
    weights : ndarray
        One for each measurement.
    offset : float
        Zero, unless the signal's ellipsoid has another center.
    error : float
        A bound on the root-mean-square error, for every signal and every Δ.
    bias : float
        A bound on the mean error. The noise accounts for the rest of ``error² - bias²``.
    exact : bool
        Whether `error` is attained, and no affine estimator has a smaller one. That holds unless Δ
        acts on a center other than zero.
    """

    weights: Vector
    offset: float
    error: float
    bias: float
    exact: bool

    def __call__(self, measurements: Any) -> Any:
        y = np.atleast_1d(as_array(measurements, "measurements"))
        if y.shape[-1] != len(self.weights):
            raise ModelError(
                f"measurements must have {len(self.weights)} entries, not shape {y.shape}."
            )
        return y @ self.weights + self.offset

    def __repr__(self) -> str:
        return f"LinearEstimator({len(self.weights)} measurements, error={self.error:.6g})"


def robust_estimator(
    A: Any,
    f: Any,
    *,
    signal: Any,
    noise: Any = 0.0,
    left: Any = None,
    right: Any = None,
    level: float | None = None,
) -> LinearEstimator:
    """Estimate ``f @ v`` from ``y = (A + left @ Δ @ right) @ v + noise``, with minimax error.

    The signal v is any point of an ellipsoid, Δ is any matrix of spectral norm at most ``level``,
    and the noise has zero mean. The error is the root of the mean square over the noise.

    Parameters
    ----------
    A : array_like, shape (measurements, n)
    f : array_like, shape (n,)
    signal : Ellipsoid
        Or another set that is one ellipsoid, such as a `NormBall` with p = 2.
    noise : float or array_like, optional
        Its covariance, which may be singular. A number is the variance of each measurement, and a
        vector holds one for each.
    left, right : array_like, optional
        Matrices that say where Δ acts. By default the identity.
    level : float, optional
        By default 1 if ``left`` or ``right`` is given. Without all three, A is exact.

    Returns
    -------
    LinearEstimator
        With ``.weights`` and ``.error``.

    Examples
    --------
    A signal within ±2 is measured with a noise of variance 1. Shrinking the measurement beats
    taking it as it is, whose error is 1:

    >>> from ctrlrobust.counterparts import Ellipsoid
    >>> estimator = robust_estimator([[1]], [1], signal=Ellipsoid([2]), noise=1)
    >>> estimator.weights.round(4), round(estimator.error, 4)
    (array([0.8]), 0.8944)
    """
    signal = as_set(signal, "signal")
    center, shape = _ellipsoid(signal)
    A = as_matrix(np.reshape(A, (-1, 1)) if len(center) == 1 else A, "A", columns=len(center))
    f = as_vector(f, "f", len(center))
    if level is None:
        level = float(left is not None or right is not None)
    level = as_number(level, "level", at_least=0)
    for name, factor in {"left": left, "right": right}.items():
        if factor is not None and as_array(factor, name).ndim == 1 and np.size(factor) > 1:
            raise ModelError(
                f"{name} must be a matrix. A flat list could be a diagonal, a row or a column."
            )
    B = level * (np.eye(len(A)) if left is None else as_matrix(left, "left", rows=len(A)))
    C = np.eye(len(f)) if right is None else as_matrix(right, "right", columns=len(f))
    root = square_root(as_covariance(noise, "noise", len(A)))

    exact = not (B.any() and (C @ center).any())
    with blas_threads(len(A)):
        if exact:
            weights, bias, error = _centered(A @ shape, f @ shape, root, B, C @ shape)
        else:
            # With t in [-1, 1], (t, ξ) lies in the ellipsoid λ t² + (1 - λ) ‖ξ‖² <= 1 for every λ.
            def enclosed(share: float, rest: float) -> tuple[Vector, float, float]:
                wider = np.pad(shape / math.sqrt(rest), [(0, 0), (0, 1)])
                seen = np.column_stack([C @ wider[:, :-1], C @ center / math.sqrt(share)])
                return _centered(A @ wider, f @ wider, root, B, seen)

            weights, bias, error = _least_error(enclosed)
    offset = float((f - weights @ A) @ center) + 0.0
    return LinearEstimator(weights=weights, offset=offset, error=error, bias=bias, exact=exact)


def _ellipsoid(signal: Any) -> tuple[Vector, Matrix]:
    """Return the center and the S of a set that is ``center + S ξ`` with ``‖ξ‖ <= 1``."""
    region = signal._sections()
    if region is None or len(region.sections) > 1:
        raise ModelError(
            f"signal must be one ellipsoid, and {signal!r} is not. Use an Ellipsoid, a NormBall "
            "with p = 2, or an EllipsoidIntersection of one form. A box lies in the Ellipsoid "
            "whose semi-axes are √n times its half-widths."
        )
    if not region.sections:  # a single point
        return region.center, np.zeros((signal.dimension, 1))
    return region.center, region.shape @ np.linalg.inv(region.sections[0])


def _centered(
    A: Matrix, f: Vector, noise_root: Matrix, B: Matrix, C: Matrix
) -> tuple[Vector, float, float]:
    """Return the weights, the bias and the error, for a signal in the unit ball."""
    _, gains, axes = np.linalg.svd(C)
    largest = gains.max(initial=0)
    squares = np.pad(gains / (largest or 1), (0, len(f) - len(gains))) ** 2
    mismatch, target, spread = axes @ A.T, axes @ f, largest * B.T
    # Each measurement gets a unit of its own, so that the rank does not depend on the user's.
    units = np.linalg.norm(np.vstack([mismatch, spread, noise_root]), axis=0)
    units[units == 0] = 1

    def weighted(mu: float, rest: float) -> tuple[Vector, float, float]:
        scale = 1 / np.sqrt(rest + mu * (1 - squares))
        rows = np.vstack([scale[:, None] * mismatch, spread / math.sqrt(mu), noise_root])
        wanted = np.pad(scale * target, (0, len(rows) - len(f)))
        x = np.linalg.lstsq(rows / units, wanted)[0] / units
        residual = rows @ x - wanted
        bias = np.linalg.norm(residual[: len(f) + len(spread)])
        return x, float(bias), float(np.linalg.norm(residual))

    if not spread.any():
        squares[:] = 0
        return weighted(1.0, 0.0)
    return _least_error(weighted)


def _least_error(
    design: Callable[[float, float], tuple[Vector, float, float]],
) -> tuple[Vector, float, float]:
    """Return the best ``design(λ, 1 - λ)``, whose error has a single minimum over 0 < λ < 1."""

    def at(logit: float) -> tuple[Vector, float, float]:
        return design(expit(logit), expit(-logit))

    bounds = -_LOGIT_RANGE, _LOGIT_RANGE
    return at(minimize_scalar(lambda logit: at(logit)[2], bounds=bounds, method="bounded").x)
