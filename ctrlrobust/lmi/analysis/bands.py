"""The proof for constant blocks: one matrix inequality for each band of frequencies."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import hamiltonian, symplectic_balance
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.lmi.analysis.certificate import MALFORMED, LyapunovCertificate, fits, supply
from ctrlrobust.lmi.analysis.loop import Loop
from ctrlrobust.lmi.analysis.multipliers import Array, adjoint, divide
from ctrlrobust.lmi.analysis.search import Search
from ctrlrobust.lmi.analysis.sweep import Band
from ctrlrobust.lmi.arithmetic import Lifted, all_positive, block
from ctrlrobust.runtime.limits import Deadline

_PROBES = 12
_SMALL = 60


@dataclass(frozen=True, eq=False, repr=False)
class BandProof:
    """One band of a `BandCertificate`, which explains the fields."""

    low: float
    high: float
    level: float
    S: ComplexArray
    G: ComplexArray
    N: ComplexArray

    def __repr__(self) -> str:
        return f"<BandProof: level {self.level:.4g} from {self.low:.4g} to {self.high:.4g}>"


@dataclass(frozen=True, eq=False, repr=False)
class BandCertificate:
    """A proof of stability for all constant blocks up to a level.

    P proves that the nominal system is stable, and the bands that no pole can reach the stability
    boundary. They adjoin, from frequency 0 to infinity. With ``v = A x + left w`` and z as in
    `LyapunovCertificate`, each has a Hermitian S > 0, a skew-Hermitian G, and an N with
    ``N + N* > 0``, such that for all complex x and w::

        level² z* S z - w* S w + 2 Re z* G w + 2 Re (-j v - low x)* N (high x + j v)  <  0

    A pole at jω has ``v = jω x`` and ``w = Δ z``. If ω is anywhere in the band, the sum cannot then
    be negative. For an infinite ``high`` the last factor is x. In discrete time, ``v - x`` and
    ``v + x`` replace v and x in the last term, so that ω stands for the angle ``2 arctan ω``.

    Attributes
    ----------
    P : numpy.ndarray
        A Lyapunov matrix of the nominal system. It is not one for every plant.
    level : float
        The level that is proved: at most that of any band.
    bands : tuple
        Each has the fields ``low``, ``high``, ``level``, ``S``, ``G`` and ``N``.
    """

    P: Matrix
    level: float
    bands: tuple[BandProof, ...]
    _loop: Loop

    def __repr__(self) -> str:
        size = f"{len(self.P)} states, {len(self.bands)} bands"
        return f"<BandCertificate: {size}, level {self.level:.4g}>"

    def verify(self, *, exact: bool = False) -> bool:
        """Check the proof again, as `LyapunovCertificate.verify` does."""
        with suppress(*MALFORMED):
            return self._holds(exact)
        return False

    def _holds(self, exact: bool) -> bool:
        loop, bands = self._loop, self.bands
        if [0, *(band.high for band in bands)] != [*(band.low for band in bands), math.inf]:
            return False
        S, G = np.eye(len(loop.D)), np.zeros(loop.D.shape)
        return LyapunovCertificate(self.P, 0.0, S, G, 0.0, loop).verify(exact=exact) and all(
            0 <= self.level <= band.level and _band_holds(loop, band, exact) for band in bands
        )


def prove_band(search: Search, level: float, deadline: Deadline) -> BandProof | None:
    """Prove a level on a search's band, which its multipliers must allow with some room."""
    loop = search.sweep.loop
    A, *rest = loop.balanced
    multipliers = search.multipliers.normalised(rest[0], rest[1], level)
    B, C, D = multipliers.scale(*rest)
    Q, R, S = multipliers.weights(C, D, level)
    weight = np.block([[Q, S], [adjoint(S), R]])
    a, b = _factors(A, B, loop.discrete, search.band)
    room, states, d = (
        1 - (level / search.level) ** 2,
        _state_margin(search, multipliers.T),
        loop.units,
    )
    # The weight is inverted at the end where b = 0, so start with the end that has more room.
    swap = search.profile.values[0] < search.profile.values[-1]
    N: Array
    for fraction, swapped in ((1, swap), (0.01, swap), (1, not swap)):
        if deadline.expired:
            break
        margin = room / 4 * np.concatenate([fraction * states, np.ones(len(R))])
        try:
            N = _band_multiplier(*((b, a) if swapped else (a, b)), weight + np.diag(margin))
        except ValueError:
            continue
        # Half of the margin goes to making N + N* safely positive.
        cost = (adjoint(a) * states) @ b / np.sqrt(np.outer(margin, margin))
        N = (adjoint(N) if swapped else N) + np.diag(states) / (
            2 * np.abs(np.linalg.eigvalsh(cost + adjoint(cost))).max(initial=0) or 1.0
        )
        N /= np.outer(d, d)
        proof = BandProof(*search.band, level, *multipliers.unscaled(level), N)
        if _band_holds(loop, proof, exact=False, appeal=len(weight) <= _SMALL):
            return proof
    return None


def _state_margin(search: Search, T: Array) -> Vector:
    """Return weights on the states whose sum, over the band, costs about one unit of ``|w|²``."""
    grid, response = search.profile.grid, search.sweep.response
    probes = sorted(grid, key=response.width)[:: 1 + len(grid) // _PROBES]
    states = (divide(response.states(f), T) for f in [*probes, *search.band])
    reach = np.max([(np.abs(x) ** 2).sum(axis=1) for x in states], axis=0)
    return 1 / (len(reach) * (reach + (1e-8 * reach.max(initial=0) or 1.0)))


def _factors(A: Matrix, B: Array, discrete: bool, band: Band) -> tuple[ComplexArray, ComplexArray]:
    """Return the maps from (x, w) to ``a = -j v - low x`` and ``b = high x + j v``."""
    (n, m), (low, high) = B.shape, band
    x, v = np.eye(n, n + m), np.hstack([A, B])
    x, v = (v + x, v - x) if discrete else (x, v)
    return -1j * v - low * x, x + 0j if math.isinf(high) else high * x + 1j * v


def _band_multiplier(a: Array, b: Array, weight: Array) -> Array:
    """Return the N for which the band's inequality, with this weight on (x, w), is just met.

    Take b and w as the variables: ``a = τ b`` with τ >= 0 in the band. Eliminating w leaves the
    Riccati equation ``N* F + F* N + N* W N + Q = 0`` for a nonsymmetric N. The matrix
    ``[[F, W], [Q, F*]]`` has an eigenvalue τ >= 0 just where the weight is singular. If it has
    none, its negative has a principal square root Z, and ``N = -Z₂₂⁻¹ Z₂₁`` solves the equation,
    with ``N + N*`` congruent to Q.
    """
    n = len(b)
    change = np.linalg.inv(np.vstack([b, np.eye(len(weight))[n:]]))
    a, weight = a @ change, adjoint(change) @ weight @ change
    H = hamiltonian(a[:, :n], a[:, n:], weight[:n, :n], weight[n:, n:], weight[:n, n:])
    H[n:] *= -1
    d = symplectic_balance(H)
    with warnings.catch_warnings(action="ignore"):  # a poor root only makes the check fail
        Z = scipy.linalg.sqrtm(-rescale(H, d))
    return -np.linalg.solve(Z[n:, n:], Z[n:, :n]) * np.outer(d[n:], d[n:])


def _band_holds(loop: Loop, band: BandProof, exact: bool, appeal: bool = True) -> bool:
    if not (0 <= band.low < band.high and math.isfinite(band.level)):
        return False
    if np.shape(band.N) != loop.A.shape or not np.isfinite(band.N).all():
        return False
    return fits(loop.structure, band.S, band.G) and all_positive(
        partial(_forms, loop, band), exact=exact, appeal=appeal
    )


def _forms(loop: Loop, band: BandProof, lift: Callable[[Any], Lifted]) -> list[Lifted]:
    """Return the real matrices that must be positive definite."""
    n, m = loop.B.shape
    x, v = lift(np.eye(n, n + m)), lift(np.hstack([loop.A, loop.B]))
    x, v = (v + x, v - x) if loop.discrete else (x, v)
    S, G, N = ((lift(M.real), lift(M.imag)) for M in (band.S, band.G, band.N))
    Nb = N[0] @ x, N[1] @ x
    if math.isfinite(band.high):
        Nb = band.high * Nb[0] - N[1] @ v, band.high * Nb[1] + N[0] @ v
    aNb = -band.low * (x.T @ Nb[0]) - v.T @ Nb[1], -band.low * (x.T @ Nb[1]) + v.T @ Nb[0]
    C, D = lift(loop.C), lift(loop.D)
    form = [2 * aNb[k] + supply(C, D, S[k], G[k], band.level) for k in (0, 1)]
    return [_as_real(*S), _as_real(*N), -_as_real(*form)]


def _as_real(real: Lifted, imaginary: Lifted) -> Lifted:
    return block([[real, -imaginary], [imaginary, real]])
