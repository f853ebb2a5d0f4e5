"""From the scalings of a band to its proof, by the generalised KYP lemma.

References
----------
Romao, de Oliveira, Peres and Oliveira, *State-feedback and filtering problems using the generalized
    KYP lemma*.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import hamiltonian, symplectic_balance
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.lmi.certificates.band_inequality import Factored
from ctrlrobust.lmi.certificates.bands import BandProof
from ctrlrobust.lmi.mu.dg_scalings import Array, adjoint, dense, inverse
from ctrlrobust.lmi.mu.peaks import Band
from ctrlrobust.lmi.mu.upper_bound import ScalingSearch
from ctrlrobust.runtime.limits import Deadline

_PROBES = 16  # mixtures of the inputs: the margin's weights need only the right order of size
_MOST_ROWS = 1000  # that shape the variables of a band: more would cost more than its equation
_SLIGHT = 0.01  # of the margin on the states, in case the probes have underrated them
_UNREACHED = 1e-4  # of the largest state: stands in for the size of one that no input reaches


def band_candidates(search: ScalingSearch, level: float, deadline: Deadline) -> Iterator[BandProof]:
    """Yield proofs that have not been checked, the most likely first. N is in the loop's states."""
    loop = search.responses.loop
    equation = _BandEquation(search, level)
    S, G = equation.multipliers.unscaled(level)
    proof = partial(BandProof, *search.band, level, loop.structure.tied(S), G)
    # The weight is inverted at the end where b = 0, so start with the end that has more room.
    swap = bool(search.curve.values[0] < search.curve.values[-1])
    attempts: list[Callable[[], ComplexArray | Factored]] = [
        partial(equation.plain, swap, 1.0),
        partial(equation.factored, swap),
        partial(equation.plain, swap, _SLIGHT),
        partial(equation.factored, not swap),
        partial(equation.plain, not swap, 1.0),
    ]
    for attempt in attempts:
        if deadline.expired and attempt is not attempts[0]:  # an overrun beats losing every band
            break
        try:
            with np.errstate(all="ignore"):
                N = attempt()
        except ValueError:
            continue
        if isinstance(N, Factored):
            N = N._replace(W=N.W / loop.units)
            yield proof(N.rounded, _factored=N)
        else:
            yield proof(N / np.outer(loop.units, loop.units))


class _BandEquation:
    """The inequality of a band with a margin added, as an equation for N, in balanced states."""

    def __init__(self, search: ScalingSearch, level: float) -> None:
        self.search, loop = search, search.responses.loop
        A, *rest = loop.balanced
        self.multipliers = search.multipliers.normalized(rest[0], rest[1], level)
        B, C, D = self.multipliers.scale(*rest)
        self.a, self.b = _factors(A, B, loop.discrete, search.band)
        self.z, self.G = level * np.hstack([C, D]), level * dense(self.multipliers.G)
        self.margin = (1 - (level / search.level) ** 2) / 4

    @cached_property
    def states(self) -> Vector:
        return _state_margin(self.search, self.multipliers.T)

    def plain(self, swapped: bool, on_states: float) -> ComplexArray:
        """Return N for a margin on w, and some share of it on the states."""
        a, b = (self.b, self.a) if swapped else (self.a, self.b)
        margin = self.margin * np.append(on_states * self.states, np.ones(len(self.z)))
        change = _from_b_and_w(b)
        weight = self._weight(self.z @ change) + (adjoint(change) * margin) @ change
        N = _band_multiplier(a @ change, weight)
        # Half of the margin goes to making N + N* safely positive. Each state gets a like share.
        a, b = a / np.sqrt(margin), b / np.sqrt(margin)
        shift = 1 / (np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1))
        cost = (adjoint(a) * shift) @ b
        largest = np.abs(np.linalg.eigvalsh(cost + adjoint(cost))).max(initial=0)
        return (adjoint(N) if swapped else N) + np.diag(shift) / (2 * largest or 1.0)

    def factored(self, swapped: bool) -> Factored:
        """Return N in the variables ``W b`` in which it is near the identity, as is the margin."""
        a, b = (self.b, self.a) if swapped else (self.a, self.b)
        n, change = len(b), _from_b_and_w(b)
        a, z = a @ change, self.z @ change
        W = _local_variables(a, z)
        undone = scipy.linalg.block_diag(
            scipy.linalg.solve_triangular(W, np.eye(n)), np.eye(len(z))
        )
        weight = self._weight(z @ undone) + self.margin * np.eye(len(undone))
        core = _band_multiplier(W @ a @ undone, weight)
        return Factored(W, adjoint(core) if swapped else core)

    def _weight(self, z: Array) -> Array:
        """Return the form ``|z|² + 2 Re z* G w - |w|²``, in variables that end with w."""
        w = np.eye(z.shape[1])[-len(z) :]
        cross = adjoint(z) @ self.G @ w
        return adjoint(z) @ z + cross + adjoint(cross) - w.T @ w


def _local_variables(a: Array, z: Array) -> ComplexArray:
    """Return a triangular W that holds all that z sees of b, with ``|W b| <= |w|`` in the band.

    The maps a and z are from (b, w). With ``a = F b + H w = τ b``, the band is τ >= 0. Each row of
    z, of its changes along the band, and of b itself is scaled by its largest value there.
    """
    n = len(a)
    F, H, outputs = a[:, :n], a[:, n:], z[:, :n]
    T, U = scipy.linalg.schur(F, output="complex")
    poles = np.diag(T)
    sharp = poles.real[poles.real > np.abs(poles.imag)]
    octaves = np.exp2(np.unique(np.round(np.log2(np.abs(poles)))))
    ratios = (0, *octaves, *sharp)
    stride = 1 + len(ratios) * len(z) // _MOST_ROWS
    inputs, changes = adjoint(U) @ _probed(H), adjoint(outputs @ F @ U)
    responses, rows = [], [outputs]
    for k, ratio in enumerate(ratios):
        shifted = ratio * np.eye(n) - T
        responses.append(U @ scipy.linalg.solve_triangular(shifted, inputs))
        if k % stride == 0:
            rows.append(adjoint(U @ scipy.linalg.solve_triangular(shifted, changes, trans="C")))
    b, seen = np.array(responses), np.vstack(rows)
    seen /= np.max([np.linalg.norm(seen @ each, axis=1) for each in b], axis=0).clip(min=1)[:, None]
    reach = np.linalg.norm(b, axis=2).max(axis=0)
    reach += _UNREACHED * reach.max() or 1.0
    W = np.linalg.qr(np.vstack([seen, np.diag(1 / reach)])).R
    return np.asarray(W / (np.linalg.norm(W @ b, axis=(1, 2)).max() or 1.0))


def _probed(inputs: Array) -> Array:
    """Replace many columns by a few random mixtures, which have about the same norm together."""
    if inputs.shape[1] <= _PROBES:
        return inputs
    mixtures = np.random.default_rng(0).standard_normal((inputs.shape[1], _PROBES))
    return np.asarray(inputs @ mixtures / math.sqrt(_PROBES))


def _from_b_and_w(b: Array) -> Array:
    """Return the map from (b, w) to (x, w)."""
    return np.linalg.inv(np.vstack([b, np.eye(b.shape[1])[len(b) :]]))


def _state_margin(search: ScalingSearch, T: Array) -> Vector:
    """Return weights on the states whose sum, over the band, costs about one unit of ``|w|²``.

    Every resonance is probed: one that is missed would cost as much more as its peak is high.
    """
    response = search.responses.response
    B: Array = response.B @ _probed(dense(inverse(T)))
    grid = search.responses.grid(search.band)
    states = np.array([response.states(frequency, B) for frequency in grid])
    reach = (np.abs(states) ** 2).sum(axis=2).max(axis=0)
    weights = 1 / (reach + (_UNREACHED**2 * reach.max(initial=0) or 1.0))
    # The states peak at different frequencies and for different w, so they cost far less than n.
    costs = np.linalg.eigvalsh(adjoint(states) @ (weights[:, None] * states))
    return np.asarray(weights / max(costs.max(), 1.0))


def _factors(A: Matrix, B: Array, discrete: bool, band: Band) -> tuple[ComplexArray, ComplexArray]:
    """Return the maps from (x, w) to ``a = -j v - low x`` and ``b = high x + j v``."""
    (n, m), (low, high) = B.shape, band
    x = np.eye(n, n + m)
    v = np.hstack([A, B])
    x, v = (v + x, v - x) if discrete else (x, v)
    return -1j * v - low * x, x + 0j if math.isinf(high) else high * x + 1j * v


def _band_multiplier(a: Array, weight: Array) -> Array:
    """Return the N for which the band's inequality, with this weight on (b, w), is just met.

    The variables are b and w, and ``a = τ b`` with τ >= 0 in the band. Eliminating w leaves the
    Riccati equation ``N* F + F* N + N* W N + Q = 0`` for a nonsymmetric N. The matrix
    ``[[F, W], [Q, F*]]`` has an eigenvalue τ >= 0 just where the weight is singular. If it has
    none, its negative has a principal square root Z, and ``N = -Z₂₂⁻¹ Z₂₁`` solves the equation,
    with ``N + N*`` congruent to Q.
    """
    n = len(a)
    H = hamiltonian(a[:, :n], a[:, n:], weight[:n, :n], weight[n:, n:], weight[:n, n:])
    H[n:] *= -1
    d = symplectic_balance(H)
    with warnings.catch_warnings(action="ignore"):  # a poor root only makes the check fail
        Z = scipy.linalg.sqrtm(-rescale(H, d))
    return -np.linalg.solve(Z[n:, n:], Z[n:, :n]) * np.outer(d[n:], d[n:])
