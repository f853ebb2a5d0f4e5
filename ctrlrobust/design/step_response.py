"""The step response of one closed loop, with its extrema, its crossings and their gradients.

The response is a sum of modes, so it can be evaluated at any time. A grid that follows the fastest
mode still alive brackets each event, and subdivision locates it. A sampled loop has only samples.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.plants import continuous
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector

_PHASE_STEP = 0.4  # in radians of the fastest live mode: a grid point is within 2% of its crest
_DEAD = 1e-8  # a mode that has fallen to this share of the response no longer shapes it
# Of a grid. Only a loop on the brink of instability has more, and then its two ends are kept.
_MOST_POINTS, _MOST_POINTS_EXACT = 2_000, 400_000
_SUBDIVISION = np.linspace(0, 1, 33)
_ROUNDS, _ROUNDS_EXACT = 2, 3  # of subdivision, which locate a value to 1e-6 and to 1e-8
# The extrema that are located. One step of a search does not make a ninth the largest, but the
# crests of a barely damped swing differ by less than a grid can tell.
_EXTREMA, _EXTREMA_EXACT = 8, 256
_CHUNK = 1_000_000  # times by modes


class StepResponse:
    """The response of ``row`` to a unit step in ``column``, for the stable loop number ``i``.

    Times are in the plant's unit. If ``exact``, the grid is not cut short, and a loop with nearly
    dependent modes is evaluated by the matrix exponential.

    Attributes
    ----------
    final
        The value that it tends to.
    end
        A time at which it has arrived.
    """

    def __init__(self, loops: Loops, i: int, row: int, column: int, exact: bool) -> None:
        self._loops, self._i, self._row, self._column = loops, i, row, column
        self.dt, self._most = loops.dt, _MOST_POINTS_EXACT if exact else _MOST_POINTS
        self._eigenvalues, self._B, self._C, is_perturbed = loops.modal_form(i)
        self._poles = continuous(self._eigenvalues, self.dt)
        self._distances = self._eigenvalues - bool(self.dt)
        self._amplitudes = self._C[row] * self._B[:, column] / self._distances
        self.final = float(loops.D[i, row, column] - self._amplitudes.sum().real)
        self._accurate: Callable[[Matrix], Matrix] = self.at
        self._rounds = _ROUNDS_EXACT if exact or self.dt else _ROUNDS
        self._extrema = _EXTREMA_EXACT if exact and not is_perturbed else _EXTREMA
        if exact and is_perturbed:
            # The powers of a companion matrix lose their digits, and a triangular one's do not.
            self._T, U = scipy.linalg.schur(loops.A[i], "complex")
            shifted = self._T - bool(self.dt) * np.eye(len(U))
            self._start = np.linalg.solve(shifted, U.conj().T @ loops.B[i, :, column])
            self._output = loops.C[i, row] @ U
            self.final = float(loops.D[i, row, column] - (self._output @ self._start).real)
            self._accurate = self._by_exponential
        self._rates = np.maximum(-self._poles.real, 1e-100)
        self.end = float(self._sampled(60 / self._rates.min(initial=1e100)))

    @cached_property
    def size(self) -> float:
        """About its largest magnitude."""
        return float(
            np.abs(self.at(self._sampled(np.append(1 / self._rates, [0, self.end])))).max()
        )

    def at(self, times: Matrix) -> Matrix:
        """Return the response at an array of times."""
        if times.size * len(self._poles) > _CHUNK and len(times) > 1:
            return np.concatenate([self.at(half) for half in np.array_split(times, 2)])
        return np.asarray(
            self.final + (np.exp(times[..., None] * self._poles) @ self._amplitudes).real
        )

    def extrema(
        self, rank: Callable[[Vector, Vector], Vector], start: float = 0.0
    ) -> tuple[Vector, Vector]:
        """Return times and values: at ``start``, at the ``end``, and at the extrema in between.

        ``rank(times, values)`` says which extrema matter most.
        """
        times, values = self.grid
        if start:
            times = self._times(start)
            values = self.at(times)
        rises = np.diff(values)
        turns = 1 + np.flatnonzero((rises[:-1] * rises[1:] <= 0) & (rises[:-1] != 0))
        turns = turns[np.argsort(-rank(times[turns], values[turns]))[: self._extrema]]
        signs = np.sign(rises[turns - 1])
        low, high = times[turns - 1], times[turns + 1]
        # An extremum inside the first interval shows no turn on the grid.
        first = times[: min(2, len(times))]
        low, high = np.append(low, first[0]), np.append(high, first[-1])
        signs = np.append(signs, -np.sign(rises[:1].sum()))
        each = np.arange(len(low))
        for _ in range(self._rounds):
            inner = self._sampled(low[:, None] + (high - low)[:, None] * _SUBDIVISION)
            found = self._accurate(inner)
            best = (signs[:, None] * found).argmax(axis=1)
            spacing = np.maximum((high - low) * _SUBDIVISION[1], self.dt)
            low = np.maximum(inner[each, best] - spacing, low)
            high = np.minimum(inner[each, best] + spacing, high)
        inside = inner[each, best] > start
        return (
            np.concatenate([[start, max(self.end, start)], inner[each, best][inside]]),
            np.concatenate([self._accurate(times[:1]), [self.final], found[each, best][inside]]),
        )

    def crossing(self, level: float, low: float, high: float) -> tuple[float, float, float]:
        """Locate a crossing of a level between two times, at which the response is on either side.

        Return two times close around it, and how far from the first to the second it lies.
        """
        for _ in range(self._rounds + bool(self.dt)):
            inner = self._sampled(low + (high - low) * _SUBDIVISION)
            gaps = self._accurate(inner) - level
            k = max(int(np.argmax(gaps * gaps[0] <= 0)), 1)
            low, high = inner[k - 1], inner[k]
        return low, high, float(np.clip(gaps[k - 1] / (gaps[k - 1] - gaps[k] or 1), 0, 1))

    @cached_property
    def grid(self) -> tuple[Vector, Vector]:
        """Times that resolve the whole response, and its values there."""
        times = self._times(0.0)
        return times, self.at(times)

    def _times(self, start: float) -> Vector:
        sizes = np.abs(self._amplitudes) / (_DEAD * self.size + 1e-300)
        lives = np.log(np.maximum(sizes, 1)) / self._rates
        order = np.argsort(lives)
        edges = np.maximum(np.append(0, lives[order]), start)
        fastest = np.maximum.accumulate(np.abs(self._poles[order])[::-1])[::-1]
        counts = np.diff(edges) / np.maximum(_PHASE_STEP / fastest, self.dt)
        reached = np.append(0, np.cumsum(counts))
        steps = np.arange(min(math.ceil(reached[-1]), self._most) + 1.0)
        if reached[-1] > self._most:
            # The second half goes where the longest oscillation falls to a hundredth.
            later = (math.log(1e-2 / _DEAD) / self._rates)[order[counts.argmax()]]
            middle = np.interp(edges[counts.argmax() + 1] - later, edges, reached)
            steps[self._most // 2 :] += max(middle - self._most, 0)
        times = np.append(np.interp(steps, reached, edges), max(self.end, start))
        return np.unique(np.append(start, self._sampled(times)))

    def _sampled(self, times: Matrix) -> Matrix:
        return np.round(times / self.dt) * self.dt if self.dt else times

    def _by_exponential(self, times: Matrix) -> Matrix:
        def transition(time: float) -> ComplexArray:
            if self.dt:
                return np.linalg.matrix_power(self._T, round(time / self.dt))
            return np.asarray(scipy.linalg.expm(self._T * time))

        values = [self._output @ transition(time) @ self._start for time in times.ravel().tolist()]
        return self.final + np.reshape(values, times.shape).real

    def gradients(self, times: Vector) -> Matrix:
        """Return the derivatives of the response at some times by the flattened gain.

        It changes by ``left dK right``: the convolution of two sums of modes, a step among them.
        """
        driven, sensed = self._loops.K.shape
        D, dt = self._loops.D[self._i], self.dt
        left = self._C[self._row, :, None] * self._B[:, :driven]
        right = (self._C[:sensed] * (self._B[:, self._column] / self._distances)).T
        right = np.vstack([right, D[:sensed, self._column] - right.sum(axis=0)])
        eigenvalues, poles = np.append(self._eigenvalues, bool(dt)), np.append(self._poles, 0)
        modes: ComplexArray = np.exp(times[:, None] * poles)
        gaps = eigenvalues[:-1, None] - eigenvalues
        is_close = np.abs(gaps) <= 1e-7 * np.abs(self._distances)[:, None]
        delayed = np.exp(np.maximum(times - dt, 0)[:, None] * self._poles)
        convolved = np.where(
            is_close,
            (times[:, None] / (dt or 1) * delayed)[:, :, None],
            (modes[:, :-1, None] - modes[:, None, :]) / np.where(is_close, 1, gaps),
        )
        direct = D[self._row, :driven, None] * (modes @ right)[:, None, :]
        return np.asarray((left.T @ convolved @ right + direct).real.reshape(-1, driven * sensed))
