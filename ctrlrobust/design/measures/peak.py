"""The H∞ norm of a channel, as the largest of its local peaks.

The search finds the peaks from a grid that follows the poles. A Hamiltonian matrix confirms the
result, and a peak that the grid has missed joins it.

With unmodelled dynamics, a gain stays below γ for all of them if μ < 1, for those blocks and one of
size 1 / γ across the channel. μ is bounded by ``‖D M D⁻¹‖`` at each frequency. The D of Osborne's
balancing minimises the Frobenius norm: it is optimal for two scalar blocks, and otherwise nearly
so. That bound only guides the search, and a certificate finds scalings of its own.

References
----------
Apkarian and Noll, *Nonsmooth H∞ synthesis*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops, boundary
from ctrlrobust.design.measured import MeasuredLoop
from ctrlrobust.design.measures import plot
from ctrlrobust.design.measures.base import Analyses, Perturbation, Reading, Slopes
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.norm import ChannelNorm
from ctrlrobust.design.plants import Ports
from ctrlrobust.linalg.hinf import Peak, hinf_norm
from ctrlrobust.linalg.stacked_gains import (
    largest_singular_values,
    leading_singular_vectors,
    may_cross,
)
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.runtime.limits import Deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PER_DECADE = 5  # resolves what well-damped poles do; the others add points of their own
_BEYOND = 1e5  # this far above the fastest pole, a gain is that at infinity to 1e-10
_RIVAL = 0.6  # a grid point below this fraction of the highest is not near the highest peak
_STENCIL = np.array([-0.02, 0.0, 0.02])  # in units of the distance to the nearest pole
_SHOULDERS = 12  # grid points near the top, which show the step where a flat peak will move
_RESONANT, _FLANKS = 0.2, (1.2, 4.0)  # a damping ratio, and distances in widths of the resonance
_MOST_MISSED = 20  # frequencies that join the grid: a safeguard, as one or two is usual
_ACCURACY = 1e-6  # of the scores of many loops, which one Hamiltonian matrix each confirms
_MOST_MEASURED = 40  # peaks of a measured response that a step watches: noise makes hundreds
_EQUAL = 1e-9  # a gain this close to its limit equals it, as far as any norm is computed
_NEAR_END = 1e-3  # as a factor on the frequency: there a pinned gain has left its limit by 1e-6
_SWEEPS = 8  # of balancing, for three or more blocks: what is left then changes no gradient much
_COUPLING = 1e-30  # of the squared norm, added between all blocks, so that every D is finite


@dataclass(eq=False, kw_only=True)
class HinfNorm(ChannelNorm):
    """The largest singular value over the band.

    The ``variables`` are logarithms of a diagonal similarity, whose first entry is 1. ``pinned``
    says whether every controller has a gain equal to the limit at zero, and at infinite, frequency.
    """

    missed: list[float] = field(default_factory=list)
    pinned: tuple[bool, bool] = (False, False)

    norm = "hinf"

    def read(self, loops: Loops, variables: Vector) -> "PeakReading":
        if isinstance(loops, MeasuredLoop):
            return _MeasuredReading(self, loops, variables)
        return (_PinnedReading if any(self.pinned) else PeakReading)(self, loops, variables)

    def value(self, scores: Vector) -> Vector:
        scores = np.maximum(scores, 0) if any(self.pinned) else scores
        return np.exp(-scores if self.larger_is_better else scores) * (self.limit or 1.0)

    def obstacle(self, value: float) -> str:
        if not any(self.pinned) or not math.isclose(value, self.limit or 0, rel_tol=0.02):
            return super().obstacle(value)
        return (
            "every such controller reaches that limit at an end of the frequency axis, which "
            "leaves no room for a proof, nor for the slight rise that two integrators give T: "
            "allow 2% more"
        )

    def unprepared(self) -> Self:
        return replace(self, pinned=(False, False)) if any(self.pinned) else self

    def prepare(self, loops: list[Loops]) -> None:
        if self.limit is None or not loops or not all(map(self.can_be_finite, loops)):
            return
        if isinstance(loops[0], MeasuredLoop):  # the gain nears the limit, decade by decade
            below = [self.channel.far_below(cast(MeasuredLoop, loop)) for loop in loops]
            lower, upper = np.abs(self.score(largest_singular_values(np.array(below)))).T
            self.pinned = (
                not self.channel.band[0] and bool((lower < np.minimum(upper / 5, 0.01)).all()),
                False,
            )
            return
        top = math.pi / self.dt if self.dt else 1e12 * np.abs(loops[0].poles).max(initial=1e-100)
        first, ends = np.zeros(1, dtype=int), np.array([[0, top]])
        G = np.concatenate([self.channel.response(loop, first, ends) for loop in loops])
        at_zero, at_top = np.abs(self.score(largest_singular_values(G))).max(axis=0) < _EQUAL
        low, high = self.channel.band
        self.pinned = bool(at_zero and not low), bool(at_top and high >= top)

    def worst_case(self, loop: Analyses, variables: Vector, deadline: Deadline) -> Perturbation:
        perturbation, frequency = loop.highest_peak(self.channel, variables, deadline)
        if math.isfinite(frequency):  # no Hamiltonian matrix shows what the grid misses of μ
            self.missed[:] = [*self.missed[1 - _MOST_MISSED :], frequency]
        return perturbation

    def with_dynamics(self, ports: Ports, shapes: list[tuple[int, int]]) -> "StructuredPeak":
        """Put the ports of the dynamics before the goal's own signals."""
        channel, weight, count = self.channel, self.channel.full_weight, ports.open_outputs
        offset, nothing = channel.offset, np.zeros((count, ports.open_inputs))
        goal_shape = len(weight.D), len(channel.columns)
        inputs, outputs = np.array([*shapes, goal_shape[::-1]]).T
        padding = (0, 0), (count, 0), (count, 0)
        return StructuredPeak(
            name=self.name,
            limit=self.limit,
            variables=self.variables,
            missed=self.missed,  # shared
            channel=Channel(
                np.concatenate([ports.to_dynamics, channel.rows]),
                np.concatenate([ports.from_dynamics, channel.columns]),
                _beside(np.eye(count), weight),
                None if offset is None else _beside(nothing, offset),
                channel.band,
                tuple(
                    term._replace(coefficients=np.pad(term.coefficients, padding))
                    for term in channel.full_terms
                ),
            ),
            dt=self.dt,
            row_blocks=np.repeat(np.arange(len(outputs)), outputs),
            column_blocks=np.repeat(np.arange(len(inputs)), inputs),
            goal_shape=goal_shape,
            scale=math.exp(-float(self.score(np.ones(())))),
        )

    def _draw(self, ax: "Axes", frequencies: Vector, gains: Matrix) -> None:
        """A scalar weight is taken off the curves and shown in the limit, as in a textbook."""
        weight = np.ones(len(frequencies))
        if self.channel.weight.D.size == 1:
            weight *= np.abs(self.channel.weight_response(boundary(frequencies, self.dt)))[
                ..., 0, 0
            ]
        shown = (weight > 0) & (weight < math.inf)
        frequencies, weight, gains = frequencies[shown], weight[shown], gains[:, shown]
        super()._draw(ax, frequencies, gains / weight)
        if self.limit or np.ptp(weight):
            low, high = self.channel.band
            inside = (low <= frequencies) & (frequencies <= high)
            label = ("limit" if self.limit else "1") + " / |weight|" * bool((weight != 1).any())
            limits = (self.limit or 1) / weight[inside]
            ax.loglog(frequencies[inside], limits, **plot.LIMIT, label=label)


def _beside(gain: Matrix, system: Realization) -> Realization:
    parts = zip(Realization.static(gain), system, strict=True)
    return Realization(*(scipy.linalg.block_diag(*pair) for pair in parts))


@dataclass(eq=False, kw_only=True)
class DiskMargin(HinfNorm):
    """One over the peak of ``S - I / 2``."""

    larger_is_better: bool = True

    def score(self, norms: Vector) -> Vector:
        return np.log(norms * (self.limit or 1.0) + 1e-150)

    def remark(self, value: float) -> str:
        gain = 40 / math.log(10) * math.atanh(value / 2) if value < 2 else math.inf
        return f"gain ±{gain:.3g} dB, phase ±{2 * math.degrees(math.atan(value / 2)):.3g}°"

    def _draw(self, ax: "Axes", frequencies: Vector, gains: Matrix) -> None:
        super()._draw(ax, frequencies, 1 / gains)
        ax.set_ylabel("Disk margin")


class PeakReading(Reading):
    """The local peaks of each loop's gain."""

    def __init__(self, measure: HinfNorm, loops: Loops, variables: Vector) -> None:
        self._measure, self._channel, self._loops = measure, measure.channel, loops
        self._units = np.exp(np.concatenate([[0], variables])) if len(variables) else None
        self._variables, self._poles = variables, loops.poles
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
        self._finite = self._is_finite()
        self._norms, self.scores = norms, np.where(self._finite, measure.score(norms), np.inf)

    def _is_finite(self) -> Mask:
        return self._channel.is_finite(self._loops)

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
        for _ in range(8 if len(todo) else 0):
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
        # An optimum may be flat at as many frequencies as the gain has entries.
        count = max(_SHOULDERS, self._loops.K.size) if kept.any() else 0
        near = near[np.argsort(-self._sampled.ravel()[near])[:count]]
        which = np.concatenate([self._which[kept], near // self._grid.shape[1]])
        frequencies = np.concatenate([self._peaks[kept], self._grid.ravel()[near]])
        if not len(which):
            size = self._loops.K.size + measure.variables
            return Slopes(np.zeros(0), np.zeros((0, size)), which, frequencies)
        is_peak = np.arange(len(which)) < kept.sum()
        point, rank, gains, gradients = self._pieces(which, frequencies, is_peak)
        families = which[point] + len(self._loops) * (2 * rank + is_peak[point])
        return Slopes(measure.score(gains), gradients, families, frequencies[point])

    def sensitivities(self) -> tuple[ComplexArray, ComplexArray]:
        first = np.zeros(self._grid.shape[1], dtype=int)
        G, left, right = self._channel.factors(self._loops, first, self._grid[0])
        rows, columns = self._scalings(G)
        return rows * left / (self._norms.max() + 1e-150), right * columns

    def _scalings(self, G: ComplexArray) -> tuple[Matrix, Matrix]:
        """Return the factors of the rows and of the columns of each matrix."""
        units = np.ones(1) if self._units is None else self._units
        return units[:, None], 1 / units

    def _pieces(
        self, which: Indices, frequencies: Vector, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        G, left, right = self._channel.factors(self._loops, which, frequencies)
        is_plain = self._loops.stack.is_measured or self._measure.has_dynamics
        if self._channel.terms and not is_plain:
            G = self._channel.response(self._loops, which, frequencies[:, None])[:, 0]
        return self._differentiate(G, left, right, is_peak)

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
        return np.where(self._finite, self._measure.score(norms), np.inf)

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
            doubtful = may_cross((A, B, C, D), levels, loops.dt > 0, (low, high))
            doubtful[self._norms.argmax()] = True
        for i in np.flatnonzero(doubtful & self._finite).tolist():
            yield i, hinf_norm(A[i], B[i], C[i], D[i], discrete=loops.dt > 0, band=(low, high))


class _MeasuredReading(PeakReading):
    """The local peaks among the measured frequencies, which are all that is known."""

    def __init__(self, measure: HinfNorm, loop: MeasuredLoop, variables: Vector) -> None:
        self._measure, self._channel, self._loops = measure, measure.channel, loop
        self._units = np.exp(np.append(0, variables)) if len(variables) else None
        frequencies, G = self._channel.sweep(loop)
        gains = self._sizes(G)
        self._true = measure.score(gains.max(keepdims=True))
        gains, _ = _stretched(measure, gains, self._factors(frequencies))
        is_peak = np.append(True, gains[1:] > gains[:-1]) & np.append(gains[:-1] >= gains[1:], True)
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-gains[peaks])[:_MOST_MEASURED]]
        self._which, self._peaks, self._heights = 0 * peaks, frequencies[peaks], gains[peaks]
        # Where a peak is flat, a step moves it: to a neighbour, or along a coarser lattice.
        lattice = np.geomspace(frequencies[0], frequencies[-1], _MOST_MEASURED)
        others = np.r_[np.searchsorted(frequencies, lattice), peaks[:3] - 1, peaks[:3] + 1]
        others = np.setdiff1d(np.clip(others, 0, len(gains) - 1), peaks)
        self._grid, self._sampled = frequencies[None, others], gains[None, others]
        self._norms = gains.max(keepdims=True)
        self.scores = np.where(self._is_finite(), measure.score(self._norms), np.inf)

    def _factors(self, frequencies: Vector) -> Vector:
        """Return what `_PinnedReading` multiplies the scores by."""
        measured = cast(MeasuredLoop, self._loops).frequencies
        return np.asarray(1 + self._measure.pinned[0] * measured[0] * measured[-1] / frequencies**2)

    def _pieces(
        self, which: Indices, frequencies: Vector, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        point, rank, gains, gradients = super()._pieces(which, frequencies, is_peak)
        gains, slopes = _stretched(self._measure, gains, self._factors(frequencies[point]))
        return point, rank, gains, gradients * slopes[:, None]

    def exact(self) -> Vector:
        return np.where((self._true > 0) & (self.scores < np.inf), self._true, self.scores)

    def sharpen(self) -> None:
        """Nothing is known between the frequencies."""


def _stretched(measure: HinfNorm, gains: Matrix, factors: Matrix) -> tuple[Matrix, Matrix]:
    """Return gains whose scores are so many times those of others, and the slopes of those scores.

    A positive score grows to its root at most. Otherwise a slight excess at a very low frequency,
    as two integrators give T, would count for more than a resonance.
    """
    scores = measure.score(gains)
    roots = np.sqrt(np.maximum(scores, 0))
    is_capped = (scores > 0) & (scores * factors > scores + roots)
    stretched = np.where(is_capped, scores + roots, np.maximum(scores * factors, -100))
    return gains * np.exp(stretched - scores), np.where(
        is_capped, 1 + 0.5 / (roots + 1e-9), factors
    )


class _PinnedReading(PeakReading):
    """A gain that equals its limit at an end of the axis, as T does at 1 with integral action.

    No search can aim inside such a limit. So the logarithm of the gain over the limit is divided
    by a factor that vanishes at that end as fast as it does. That keeps its sign, and leaves room.
    """

    def _stretch(self, which: Indices, frequencies: Matrix) -> tuple[Matrix, Matrix]:
        """Return the frequencies, moved off the pinned ends, and the factor at each."""
        (at_zero, at_top), dt = self._measure.pinned, self._loops.dt
        middle = np.exp(np.log(np.abs(self._poles[which]) + 1e-100).mean(axis=1, keepdims=True))
        top = math.pi / dt if dt else math.inf
        frequencies = np.abs(frequencies)
        if at_zero:
            frequencies = np.maximum(frequencies, _NEAR_END * np.minimum(middle, top))
        if at_top:
            frequencies = np.minimum(
                frequencies, top * (1 - _NEAR_END) if dt else middle / _NEAR_END
            )
        ratios = (np.tan(frequencies * dt / 2) * 2 / dt if dt else frequencies) / middle
        return frequencies, (1 + ratios**-2 if at_zero else 1) * (1 + ratios**2 * at_top)

    def gains(self, which: Indices, frequencies: Matrix) -> Matrix:
        frequencies, factors = self._stretch(which, frequencies)
        return _stretched(self._measure, super().gains(which, frequencies), factors)[0]

    def _pieces(
        self, which: Indices, frequencies: Vector, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        moved, factors = self._stretch(which, frequencies[:, None])
        point, rank, gains, gradients = super()._pieces(which, moved[:, 0], is_peak)
        gains, slopes = _stretched(self._measure, gains, factors[point, 0])
        return point, rank, gains, gradients * slopes[:, None]

    def exact(self) -> Vector:
        """Return the true score where the limit is missed, and else the room that is left."""
        scores = PeakReading(self._measure, self._loops, self._variables).exact()
        return np.where(scores > _EQUAL, scores, np.minimum(self.scores, 0))

    def sharpen(self) -> None:
        PeakReading(self._measure, self._loops, self._variables).sharpen()


@dataclass(eq=False, kw_only=True)
class StructuredPeak(HinfNorm):
    """Scores ``level + log μ``, with ``γ = scale · exp(level)``. At μ = 1 that is the worst gain's.

    ``row_blocks`` and ``column_blocks`` number the block of each of the channel's signals. The
    last ``goal_shape`` of them are the goal's, and only to those do the ``variables`` apply.
    """

    row_blocks: Indices
    column_blocks: Indices
    goal_shape: tuple[int, int]
    scale: float = 1.0
    level: float = 0.0

    has_dynamics = True

    def read(self, loops: Loops, variables: Vector) -> "StructuredReading":
        return StructuredReading(self, loops, variables)

    def score(self, norms: Vector) -> Vector:
        return np.log(norms + 1e-150) + self.level


class StructuredReading(PeakReading):
    """The local peaks of each loop's bound on μ."""

    _measure: StructuredPeak

    def __init__(self, measure: StructuredPeak, loops: Loops, variables: Vector) -> None:
        blocks = np.eye(measure.row_blocks[-1] + 1)
        self._in_row, self._in_column = blocks[measure.row_blocks], blocks[measure.column_blocks]
        self._rows, self._columns = np.ones(len(self._in_row)), np.ones(len(self._in_column))
        self._first_row = len(self._rows) - measure.goal_shape[0]
        self._first_column = len(self._columns) - measure.goal_shape[1]
        units = np.exp(np.append(0, variables))
        self._rows[self._first_row :] = units * math.exp(-measure.level) / measure.scale
        self._columns[self._first_column :] = 1 / units
        super().__init__(measure, loops, variables)

    def _scalings(self, G: ComplexArray) -> tuple[Matrix, Matrix]:
        """Return the factors of the rows and of the columns that balance each matrix."""
        count = self._in_row.shape[1]
        squares = self._block_squares(G * (self._rows[:, None] * self._columns))
        squares += _COUPLING * squares.sum(axis=(-2, -1), keepdims=True) + 1e-150
        squares *= 1 - np.eye(count)
        d = np.ones(squares.shape[:-1])  # the squares of the scalings
        for k in [*range(count)] * _SWEEPS if count > 2 else range(count - 1):
            d[..., k] = np.sqrt(
                np.vecdot(squares[..., k], d) / np.vecdot(squares[..., k, :], 1 / d)
            )
        roots, measure = np.sqrt(d), self._measure
        rows = self._rows * roots[..., measure.row_blocks]
        return rows[..., None], (self._columns / roots[..., measure.column_blocks])[..., None, :]

    def _is_finite(self) -> Mask:
        return np.ones(len(self._loops), dtype=bool)

    def gains(self, which: Indices, frequencies: Matrix) -> Matrix:
        # An entry may keep the pole of a weight, if a zero in another cancels it in μ.
        return self._sizes(self._channel.plain_response(self._loops, which, frequencies))

    def _frequencies(self) -> tuple[Matrix, tuple[float, float]]:
        """Add points on the flanks of each resonance, since nothing confirms these peaks.

        Beside a zero, a resonance has its peak some widths away, and a search would hide it there.
        """
        grid, band = super()._frequencies()
        poles = self._poles[:, (-self._poles.real < _RESONANT * np.abs(self._poles)).any(axis=0)]
        flanks = [np.abs(poles.imag + widths * poles.real).clip(*band) for widths in _FLANKS]
        return np.sort(np.hstack([grid, *flanks]), axis=1), band

    def _block_squares(self, G: ComplexArray) -> Matrix:
        return np.asarray(self._in_row.T @ (G.real**2 + G.imag**2) @ self._in_column)

    def _sizes(self, G: ComplexArray) -> Matrix:
        rows, columns = self._scalings(G)
        return largest_singular_values(rows * G * columns)

    def _by_entries(
        self, M: ComplexArray, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, ComplexArray]:
        """Differentiate the logarithms of singular values by the entries of balanced matrices.

        The balancing follows the matrix. Its equations are linearised by a graph's Laplacian.
        """
        point, rank, gains, u, v = leading_singular_vectors(M, is_peak)
        M = M[point] / (gains[:, None, None] + 1e-150)
        by_scalings = np.abs(u) ** 2 @ self._in_row - np.abs(v) ** 2 @ self._in_column
        squares = self._block_squares(M)
        weights, identity = squares + squares.mT, np.eye(squares.shape[1])
        laplacian = (weights.sum(axis=2, keepdims=True) + 1e-9) * identity - weights
        adjoint = np.linalg.solve(laplacian, by_scalings[..., None])
        shifts = self._in_row @ adjoint - (self._in_column @ adjoint).mT
        slopes = u[:, :, None] * v[:, None, :] - shifts * M.conj()
        return point, rank, gains, slopes / (gains[:, None, None] + 1e-150)

    def _differentiate(
        self, G: ComplexArray, left: ComplexArray, right: ComplexArray, is_peak: Mask
    ) -> tuple[Indices, Indices, Vector, Matrix]:
        rows, columns = self._scalings(G)
        point, rank, gains, slopes = self._by_entries(rows * G * columns, is_peak)
        slopes *= (rows * columns)[point]
        gradients = (left[point].mT @ slopes @ right[point].mT).real.reshape(len(point), -1)
        if self._measure.variables:
            parts = (slopes * G[point]).real
            by_rows = parts.sum(axis=2)[:, self._first_row + 1 :]
            by_columns = parts.sum(axis=1)[:, self._first_column + 1 :]
            gradients = np.hstack([gradients, by_rows - by_columns])
        return point, rank, gains, gradients

    def exact(self) -> Vector:
        return self.scores

    def sharpen(self) -> None:
        """No Hamiltonian matrix confirms this peak: the certificate does."""
