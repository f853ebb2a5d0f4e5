"""Gramians over an infinite horizon, a finite one, or a band of frequencies."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.gramians_modal import left_eigenvectors
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.parts import balance_fully, balance_parts, coupled_parts
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector, symmetric

# A Lyapunov solution is accepted when its residual is this small, entry by entry.
_BACKWARD_ERROR = 1e-12
# After this many of the slowest time constants, a response has died out in any units.
_LIFETIMES = 200
# Over a step with ‖A‖ h <= 1/8, this many Taylor terms reach the rounding level.
_TAYLOR_TERMS = 12
# Above this condition number of the eigenvectors, a function of A is not taken through them.
_DIAGONALISABLE = 1e6


class Gramians:
    """The two Gramians of A, as linear maps of the weight Q that are adjoint to each other.

    Parameters
    ----------
    horizon
        A duration, or a number of steps in discrete time. A may then be unstable, and a Gramian
        that overflows comes back with entries that are not finite.
    band
        Frequencies in radians per unit of time, or per step in discrete time. Their negatives
        count too, so the whole axis gives the ordinary Gramian.
    """

    def __init__(
        self,
        A: Matrix,
        discrete: bool,
        horizon: float | None = None,
        band: tuple[float, float] | None = None,
    ) -> None:
        self.A, self.discrete, self.horizon, self.band = A, discrete, horizon, band

    @cached_property
    def schur(self) -> Lyapunov:
        """The Schur form of A, in units that do not depend on those that A came in."""
        scaling = balance_parts(self.A, coupled_parts(self.A), balance_fully)
        return Lyapunov(self.A, self.discrete, scaling)

    def observability(self, Q: Matrix) -> Matrix:
        """Return P such that ``x' P x`` is the energy, weighted by Q, of the response from x."""
        if self.horizon is not None:
            return self._by_doubling(self.A, Q, self.horizon)
        P = self._checked(self.A, Q, self.schur.observability, 0)
        return P if self.band is None else 2 * symmetric(P @ self._band_pass)

    def controllability(self, Q: Matrix, sizes: Vector | float = 0) -> Matrix:
        """Return the controllability Gramian of the inputs B with ``B B' = Q``.

        Accuracy is relative to the Gramian's own diagonal, or to ``sizes`` squared if larger.
        """
        if self.horizon is not None:
            return self._by_doubling(self.A.T, Q, self.horizon)
        W = self._checked(self.A.T, Q, self.schur.controllability, sizes)
        return W if self.band is None else 2 * symmetric(self._band_pass @ W)

    def _checked(
        self, A: Matrix, Q: Matrix, solve: Callable[[Matrix], Matrix], sizes: Vector | float
    ) -> Matrix:
        """Solve the Lyapunov equation until its residual is small entry by entry.

        A Schur form is accurate only in norm. Where refinement does not cure that, doubling does:
        it is slower, but it only multiplies matrices, so units cannot affect it.
        """
        P = solve(Q)
        residual, error = _residual(A, Q, P, self.discrete, sizes)
        if error > _BACKWARD_ERROR:
            P = P + solve(residual)
            error = _residual(A, Q, P, self.discrete, sizes)[1]
        if error <= _BACKWARD_ERROR:
            return P
        decay = -growth(self.schur.eigenvalues, self.discrete).max()
        other = self._by_doubling(A, Q, (_LIFETIMES + 2 * len(A)) / decay)
        return other if _residual(A, Q, other, self.discrete, sizes)[1] < error else P

    def _by_doubling(self, A: Matrix, Q: Matrix, horizon: float) -> Matrix:
        with np.errstate(over="ignore", invalid="ignore"):
            return _sum(A, Q, int(horizon)) if self.discrete else _integral(A, Q, horizon)

    @cached_property
    def _band_pass(self) -> Matrix:
        """The resolvent's integral S over the band, on which a Gramian W becomes S W + W S'."""
        assert self.band is not None
        form = self.schur
        S = _band_pass_by_modes(form, self.band)
        if S is None:
            low, high = (_phase(form.T, edge, self.discrete) for edge in self.band)
            S = (high - low) / np.pi
        return rescale(form.U @ S @ form.U.T, 1 / form.scaling)


def _residual(
    A: Matrix, Q: Matrix, P: Matrix, discrete: bool, sizes: Vector | float
) -> tuple[Matrix, float]:
    """Return the Lyapunov residual, and its largest entry relative to the terms that make it up."""
    if not np.isfinite(P).all():
        return np.zeros_like(P), math.inf
    product = P @ A
    residual = Q + (symmetric(A.T @ product) - P if discrete else product + product.T)
    own = np.maximum(np.sqrt(np.abs(np.diag(P))), sizes)
    moved = own @ np.abs(A)
    left, right = (own + moved,) * 2 if discrete else (own, moved)
    terms = np.column_stack([left, right]) @ np.vstack([right, left])
    return residual, float((np.abs(residual) / np.maximum(terms, 1e-290)).max(initial=0))


def _sum(A: Matrix, Q: Matrix, steps: int) -> Matrix:
    """Return ``Σ A'^k Q A^k`` over ``k < steps``, by the binary digits of ``steps``."""
    P, transition = Q, A
    for digit in f"{steps:b}"[1:]:
        P, transition = P + transition.T @ P @ transition, transition @ transition
        if digit == "1":
            P, transition = P + transition.T @ Q @ transition, transition @ A
    return symmetric(P)


def _integral(A: Matrix, Q: Matrix, horizon: float) -> Matrix:
    """Return ``∫ exp(A' t) Q exp(A t) dt``: a Taylor series over a short step, then doubling.

    Every term added is semidefinite and ``exp(-A t)`` never appears, so stiff plants lose nothing.
    The transition is held as its change from the identity, which keeps the slow modes' digits.
    """
    size = float(np.linalg.norm(rescale(A, balance(A))))
    doublings = 3 + (max(math.ceil(math.log2(size) + math.log2(horizon)), 0) if size else 0)
    step = math.ldexp(horizon, -doublings)
    identity, short = np.eye(len(A)), A * step
    P, series = Q, identity
    for order in range(_TAYLOR_TERMS, 1, -1):
        P = Q + symmetric(P @ short) * (2 / order)
        series = identity + short @ series / order
    P, change = P * step, short @ series
    for _ in range(doublings):
        transition = identity + change
        P, change = P + transition.T @ P @ transition, change + transition @ change
    return symmetric(P)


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
