"""The H∞ norm of a channel, as the largest of its local peaks.

The search finds the peaks from a grid that follows the poles. A Hamiltonian matrix confirms the
result, and a peak that the grid has missed joins it.

References
----------
Apkarian and Noll, *Nonsmooth H∞ synthesis*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures.base import Measure, Reading, Slopes
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.linalg.hinf import Peak, hinf_norm
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector

_PER_DECADE = 5  # resolves what well-damped poles do; the others add points of their own
_BEYOND = 1e5  # this far above the fastest pole, a gain is that at infinity to 1e-10
_RIVAL = 0.6  # a grid point below this fraction of the highest is not near the highest peak
_STENCIL = np.array([-0.02, 0.0, 0.02])  # in units of the distance to the nearest pole
_SHOULDERS = 12  # grid points near the top, which show the step where a flat peak will move
_RUNNER_UP = (
    0.7  # a singular value below this fraction of the largest seldom overtakes it in a step
)
_MOST_MISSED = 20  # frequencies that join the grid: a safeguard, as one or two is usual
_ACCURACY = 1e-6  # of the scores of many loops, which one Hamiltonian matrix each confirms


@dataclass(eq=False, kw_only=True)
class PeakGain(Measure):
    """The largest singular value over the band.

    The ``variables`` are logarithms of a diagonal similarity, whose first entry is 1.
    """

    channel: Channel
    dt: float
    missed: list[float] = field(default_factory=list)

    def read(self, loops: Loops, variables: Vector) -> "PeakReading":
        return PeakReading(self, loops, variables)

    def frequencies(self) -> list[float]:
        return self.channel.frequencies(self.dt)


@dataclass(eq=False, kw_only=True)
class DiskMargin(PeakGain):
    """One over the peak of ``S - I / 2``."""

    larger_is_better: bool = True

    def value(self, scores: Vector) -> Vector:
        return np.exp(-scores) * (self.limit or 1.0)

    def score(self, norms: Vector) -> Vector:
        return np.log(norms * (self.limit or 1.0) + 1e-150)

    def remark(self, value: float) -> str:
        gain = 40 / math.log(10) * math.atanh(value / 2) if value < 2 else math.inf
        return f"gain ±{gain:.3g} dB, phase ±{2 * math.degrees(math.atan(value / 2)):.3g}°"


def largest_singular_values(G: ComplexArray) -> Matrix:
    """Return the spectral norm of each matrix, by a formula where one side is at most 2."""
    G = G.mT if G.shape[-2] > G.shape[-1] else G
    if G.shape[-2] > 2:
        return np.sqrt(np.linalg.eigvalsh(G @ G.conj().mT)[..., -1])
    squares = np.vecdot(G, G).real
    if G.shape[-2] == 1:
        return np.sqrt(squares[..., 0])
    first, second = squares[..., 0], squares[..., 1]
    cross = np.abs(np.vecdot(G[..., 0, :], G[..., 1, :]))
    return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, cross))


def leading_singular_vectors(
    G: ComplexArray, is_peak: Mask
) -> tuple[Indices, Indices, Vector, ComplexArray, ComplexArray]:
    """Return the number of a matrix, the rank of a singular value, and that value as ``u G v``.

    Every matrix gives its largest. At a peak, those that one step may make the largest come too.
    """
    U, values, Vh = np.linalg.svd(G, full_matrices=False)
    wanted = is_peak[:, None] & (values > _RUNNER_UP * values[:, :1])
    wanted[:, 0] = True
    point, rank = np.nonzero(wanted)
    return point, rank, values[point, rank], U[point, :, rank].conj(), Vh[point, rank].conj()


class PeakReading(Reading):
    """The local peaks of each loop's gain."""

    def __init__(self, measure: PeakGain, loops: Loops, variables: Vector) -> None:
        self._measure, self._channel, self._loops = measure, measure.channel, loops
        self._units = np.exp(np.concatenate([[0], variables])) if len(variables) else None
        self._poles = loops.poles
        if (own := self._channel.own_poles(loops.dt)).size:
            self._poles = np.hstack([loops.poles, np.tile(own, (len(loops), 1))])
        self._grid, self._band = self._frequencies()
        self._sampled = gains = self.gains(np.arange(len(loops)), self._grid)
        is_peak = gains >= _RIVAL * gains.max(axis=1, keepdims=True)
        is_peak[:, 1:] &= gains[:, 1:] > gains[:, :-1]
        is_peak[:, :-1] &= gains[:, :-1] >= gains[:, 1:]
        self._which, place = np.nonzero(is_peak)
        self._peaks, self._heights = self._climb(self._grid[self._which, place])
        norms = gains.max(axis=1)
        np.maximum.at(norms, self._which, self._heights)
        self._norms, self.scores = norms, measure.score(norms)

    def _frequencies(self) -> tuple[Matrix, tuple[float, float]]:
        """Return an ascending grid for each loop, and the finite ends of the band."""
        poles, dt = self._poles, self._loops.dt
        sizes = np.abs(poles)
        fastest = math.pi / dt if dt else float(sizes.max(initial=1e-100))
        slowest = float(sizes.min(initial=fastest))
        low, high = self._channel.band
        high = min(high, fastest if dt else _BEYOND * max(fastest, low))
        # The lattice stays put from one step to the next, so that its points can be followed.
        first = math.floor(_PER_DECADE * math.log10(max(slowest, 1e-16 * fastest) / 3))
        last = math.ceil(_PER_DECADE * math.log10(3 * fastest))
        lattice = 10 ** (np.arange(first, last + 1) / _PER_DECADE)
        grid = np.empty((len(poles), len(lattice) + 2 + len(self._measure.missed) + sizes.shape[1]))
        # A conjugate pair gives a point on either flank of its resonance.
        grid[:, : sizes.shape[1]] = np.abs(poles.imag + 0.3 * poles.real)
        grid[:, sizes.shape[1] :] = np.concatenate([lattice, [low, high], self._measure.missed])
        grid = np.minimum(np.maximum(grid, low), high)
        grid.sort(axis=1)
        return grid, (low, high)

    def gains(self, which: Indices, frequencies: Matrix) -> Matrix:
        """Return the gain of loop ``which[i]`` at each of ``frequencies[i]``."""
        return self._sizes(self._channel.response(self._loops, which, frequencies))

    def _sizes(self, G: ComplexArray) -> Matrix:
        if self._units is not None:
            G = G * (self._units[:, None] / self._units)
        return largest_singular_values(G)

    def _climb(self, frequencies: Vector) -> tuple[Vector, Vector]:
        """Find the peaks by Newton's method on 1 / gain², which is a parabola near a resonance."""
        low, high = self._band
        peaks, heights = frequencies.copy(), np.zeros(len(frequencies))
        todo = np.arange(len(frequencies))
        for _ in range(8):
            which = self._which[todo]
            width = np.abs(1j * frequencies[:, None] - self._poles[which]).min(axis=1, initial=high)
            gains = self.gains(which, frequencies[:, None] + width[:, None] * _STENCIL) + 1e-150
            left, _, right = ((gains[:, 1:2] / gains) ** 2).T
            slope = (right - left) / (2 * _STENCIL[2])
            bend = np.maximum((left + right - 2) / _STENCIL[2] ** 2, 2 * np.abs(slope) + 1e-9)
            moved = np.minimum(np.maximum(frequencies - width * slope / bend, low), high)
            step = (moved - frequencies) / width
            rise = -step * (slope + bend * step / 2) / 2
            settled = rise * np.abs(step) < 1e-7  # about the error of the parabola
            reached = gains[:, 1] * (1 + rise * settled)
            better = reached > heights[todo]
            heights[todo[better]] = reached[better]
            peaks[todo[better]] = np.where(settled, moved, frequencies)[better]
            if settled.all():
                break
            todo, frequencies = todo[~settled], moved[~settled]
        return peaks, heights

    def slopes(self, floor: float) -> Slopes:
        measure, top = self._measure, self._norms.max()
        kept = measure.score(self._heights) > floor
        near = np.flatnonzero(self._sampled.ravel() > 0.8 * top)
        near = (
            near[np.argsort(-self._sampled.ravel()[near])[:_SHOULDERS]] if kept.any() else near[:0]
        )
        which = np.concatenate([self._which[kept], near // self._grid.shape[1]])
        frequencies = np.concatenate([self._peaks[kept], self._grid.ravel()[near]])
        if not len(which):
            size = self._loops.K.size + measure.variables
            return Slopes(np.zeros(0), np.zeros((0, size)), which, frequencies)
        is_peak = np.arange(len(which)) < kept.sum()
        factors = self._channel.factors(self._loops, which, frequencies)
        point, rank, gains, gradients = self._differentiate(*factors, is_peak)
        families = which[point] + len(self._loops) * (2 * rank + is_peak[point])
        return Slopes(measure.score(gains), gradients, families, frequencies[point])

    def _differentiate(
        self, G: ComplexArray, left: ComplexArray, right: ComplexArray, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        """Return each singular value's point, rank and size, and the gradient of its logarithm."""
        if self._units is not None:
            G = G * (self._units[:, None] / self._units)
            left, right = left * self._units[:, None], right / self._units
        point, rank, gains, u, v = leading_singular_vectors(G, is_peak)
        moves = (u[:, None, :] @ left[point]).mT * (right[point] @ v[:, :, None]).mT
        gradients = moves.real.reshape(len(point), -1) / (gains[:, None] + 1e-150)
        if self._units is not None:
            gradients = np.hstack([gradients, (np.abs(u) ** 2 - np.abs(v) ** 2)[:, 1:]])
        return point, rank, gains, gradients

    def exact(self) -> Vector:
        """Return the norms' scores: the largest to 1e-9, and the others to `_ACCURACY`."""
        norms = self._norms.copy()
        for i, peak in self._confirmed():
            norms[i] = peak.norm
        return self._measure.score(norms)

    def sharpen(self) -> None:
        missed = self._measure.missed
        for i, peak in self._confirmed():
            if math.inf > peak.norm > self._norms[i] * (1 + 1e-5) and len(missed) < _MOST_MISSED:
                missed.append(min(peak.frequency / (self._loops.dt or 1), self._band[1]))

    def _confirmed(self) -> Iterator[tuple[int, Peak]]:
        """Yield the exact peak of the worst loop, and of each that may have a higher one."""
        loops = self._loops
        driven, sensed = loops.K.shape
        A, B, C, D = self._channel.realize(loops, np.arange(len(loops)))
        B, C, D = B[:, :, driven:], C[:, sensed:], D[:, sensed:, driven:]
        if self._units is not None:
            units = self._units
            B, C, D = B / units, C * units[:, None], D * (units[:, None] / units)
        low, high = (edge * (loops.dt or 1) for edge in self._channel.band)
        doubtful = np.ones(len(loops), dtype=bool)
        if len(loops) > 1:
            levels = self._norms * (1 + _ACCURACY)
            doubtful = _may_cross(Realization(A, B, C, D), levels, loops.dt > 0, (low, high))
            doubtful[self._norms.argmax()] = True
        for i in np.flatnonzero(doubtful).tolist():
            yield i, hinf_norm(A[i], B[i], C[i], D[i], discrete=loops.dt > 0, band=(low, high))


def _may_cross(
    systems: Realization, levels: Vector, discrete: bool, band: tuple[float, float]
) -> Mask:
    """Mark the systems whose Hamiltonian matrix may have an imaginary eigenvalue in the band."""
    A, B, C, D = systems
    identity = np.eye(A.shape[1])
    try:
        if discrete:
            inverse = np.linalg.inv(A + identity)
            D = D - C @ inverse @ B
            A, B, C = inverse @ (A - identity), 2 * inverse @ B, C @ inverse
        C, D = C / (levels[:, None, None] + 1e-150), D / (levels[:, None, None] + 1e-150)
        R = np.eye(B.shape[2]) - D.mT @ D
        drift = A + B @ np.linalg.solve(R, D.mT @ C)
        weight = C.mT @ (C + D @ np.linalg.solve(R, D.mT @ C))
        H = np.block([[drift, B @ np.linalg.solve(R, B.mT)], [-weight, -drift.mT]])
        eigenvalues = np.linalg.eigvals(H)
    except np.linalg.LinAlgError:
        return np.ones(len(A), dtype=bool)
    sizes = np.abs(eigenvalues)
    noise = 1e-5 * sizes + 1e-11 * sizes.max(axis=1, keepdims=True, initial=0)
    frequencies = 2 * np.arctan(sizes) if discrete else sizes
    in_band = (0.99 * band[0] <= frequencies) & (frequencies <= 1.01 * band[1])
    return np.asarray(((np.abs(eigenvalues.real) <= noise) & in_band).any(axis=1))
