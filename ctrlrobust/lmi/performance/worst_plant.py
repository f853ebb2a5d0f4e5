"""The plant of a model with the largest H-infinity norm, as far as a quick search can find it."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.hinf import Peak, hinf_norm
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.integrators import cancel_integrators
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band, GainCurve
from ctrlrobust.lmi.mu.realization import block_values
from ctrlrobust.lmi.performance.worst_gain import GainAscent, WorstGain
from ctrlrobust.models.systems import is_discrete, sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_MOST_CORNERS = 32  # all those of five parameters
_CORNER_WORK = 4e7  # in states cubed: a few tenths of a second for the corners' eigenvalues
_POINTS_PER_DECADE = 5  # enough for broad peaks; the poles give the sharp ones
_SHARP = 0.3  # the damping ratio below which a pole can cause a peak between two points
_BEST_STARTS, _MOST_STARTS = 3, 6  # beyond the best, a start must be at a new frequency
_NEW_FREQUENCY = 1.3  # the factor that tells two peaks apart
_RESTARTS = 3  # from another, higher peak of the plant that was found
_NEAR_SINGULAR = 1e-4  # an eigenvalue of I - M Δ so small that a climb was after a pole crossing
_NUDGES = 8  # about half of all small steps from the stability boundary cross it


class WorstPlant(NamedTuple):
    """The worst plant found.

    Attributes
    ----------
    gain
        Its H-infinity norm. Infinite if it is unstable or ill posed.
    frequency
        Of the peak, in radians per unit of time. NaN if the gain is infinite.
    perturbation
        The argument of the model's ``at`` that gives it.
    point
        Where a search can go on from.
    """

    gain: float
    frequency: float
    perturbation: list[Any]
    point: WorstGain


def find_worst_plant(
    system: UncertainSystem,
    level: float = 1.0,
    deadline: Deadline | None = None,
    band: Band = WHOLE_AXIS,
) -> WorstPlant:
    """Search the constant blocks up to a level for the largest norm. This proves nothing.

    Only the gains in ``band`` count, in radians per unit of time.
    """
    search = WorstPlantSearch(ConditionedSystem.of(cancel_integrators(system)), band)
    return search.explore(level, deadline or Deadline())


def peak_of(sys: control.StateSpace, band: Band = WHOLE_AXIS) -> Peak:
    """Return the H-infinity norm over a band, and its frequency, in radians per unit of time."""
    step = sampling_time(sys) or 1
    band = band[0] * step, band[1] * step
    norm, frequency = hinf_norm(sys.A, sys.B, sys.C, sys.D, discrete=is_discrete(sys), band=band)
    return Peak(norm, frequency / step)


class _Start(NamedTuple):
    """An estimate of the gain, and where to climb from."""

    estimate: float
    frequency: float
    corner: ComplexArray


class WorstPlantSearch:
    """Climbs from the corners of the real blocks, and measures each plant that it arrives at."""

    def __init__(self, model: ConditionedSystem, band: Band = WHOLE_AXIS) -> None:
        self.model, self.loop, self.band = model, model.loop, band
        self.structure = model.loop.structure
        self.ascent = GainAscent(model.loop, model.loop.band_on_axis(band))

    @cached_property
    def nominal(self) -> WorstPlant:
        """The plant with no perturbation."""
        return self.measure(WorstGain(0.0, 1.0, 0.0, np.zeros(self.structure.shape, complex)))

    def explore(self, level: float, deadline: Deadline) -> WorstPlant:
        """Return the worst plant found within a level. The first unstable one ends the search."""
        worst = self.nominal
        if math.isinf(worst.gain) or not (level and self.model.system.blocks):
            return worst
        grid = self._grid()
        responses = np.array([self.loop.response(frequency) for frequency in grid])
        starts = []
        for corner in self._corners():
            poles = self._poles(level * corner)
            if poles is None or growth(poles, self.loop.discrete).max(initial=-1) >= 0:
                found = self.measure(WorstGain(0.0, 1.0, level, corner))
                if math.isinf(found.gain):
                    return found
                continue
            with suppress(np.linalg.LinAlgError):
                starts += self._peaks(level, corner, poles, grid, responses)
            if deadline.expired:
                break
        for start in _varied(starts):
            direction = self._with_complex_blocks(level, start)
            worst = max(worst, self.climb(level, start.frequency, direction), key=_gain)
            deadline.tick()
            if math.isinf(worst.gain) or deadline.expired:
                break
        return worst

    def climb(self, level: float, frequency: float, direction: ComplexArray) -> WorstPlant:
        """Return the locally worst plant, from a frequency and blocks in the unit ball."""
        worst = self.measure(self.ascent.climb(level, frequency, direction))
        for _ in range(_RESTARTS):
            if not worst.point.gain * (1 + 1e-3) < worst.gain < math.inf:
                break
            point = self.ascent.climb(
                level, self.loop.on_axis(worst.frequency), worst.point.direction
            )
            worst = max(worst, self.measure(point), key=_gain)
        return self._pushed_over(worst)

    def measure(self, point: WorstGain) -> WorstPlant:
        """Build the real plant that has the blocks of a point, and take its norm."""
        perturbation = block_values(self.loop, point.level * point.direction, point.frequency)[:-1]
        try:
            sys = self.model.rounded.at(perturbation)
        except ModelError:  # the loop is ill posed here
            return WorstPlant(math.inf, math.nan, perturbation, point)
        return WorstPlant(*peak_of(sys, self.band), perturbation, point)

    def _pushed_over(self, worst: WorstPlant) -> WorstPlant:
        """Return an unstable neighbour of a plant that is on the brink, or else that plant."""
        point = worst.point
        if math.isinf(worst.gain):
            return worst
        loop = np.eye(len(point.direction)) - self.loop.response(point.frequency) @ (
            point.level * point.direction
        )
        if np.abs(np.linalg.eigvals(loop)).min() > _NEAR_SINGULAR:
            return worst
        rng = np.random.default_rng(0)
        for step in np.geomspace(_NEAR_SINGULAR, 0.1, _NUDGES):
            real, imaginary = rng.standard_normal((2, *loop.shape))
            for sign in (1, -1):
                aside = self.structure.steepest(sign * (real + 1j * imaginary))
                direction = (1 - step) * point.direction + step * aside
                found = self.measure(point._replace(direction=direction))
                if math.isinf(found.gain):
                    return found
        return worst

    def _corners(self) -> Iterator[ComplexArray]:
        """Yield zero, and then extreme values of the real blocks: all of them, if they are few."""
        structure = self.structure
        is_real = ~np.array(structure.is_complex)[structure.owner]
        yield np.zeros(structure.shape, complex)
        count = int(np.clip(_CORNER_WORK / (len(self.loop.A) + 1) ** 3, 2, _MOST_CORNERS))
        if (is_real == structure.scalar_channels).all() and 2 ** sum(structure.scalar) <= count:
            ends = [(-1, 1) if scalar else (0,) for scalar in structure.scalar]
            for signs in itertools.product(*ends) if is_real.any() else ():
                yield np.diag(np.array(signs, complex)[structure.owner])
            return
        for gradient in np.random.default_rng(0).standard_normal((count, *structure.shape)):
            yield structure.steepest(gradient) * is_real + 0j

    def _poles(self, Delta: ComplexArray) -> ComplexArray | None:
        """Return the poles under real blocks, or None if the loop is ill posed."""
        A, B, C, D = self.loop.balanced
        with suppress(np.linalg.LinAlgError):
            closed = A + B @ Delta.real @ np.linalg.solve(np.eye(len(D)) - D @ Delta.real, C)
            return np.linalg.eigvals(closed) + 0j
        return None

    def _grid(self) -> Vector:
        sizes = np.abs(self.loop.response.poles)
        if not sizes.size:
            return np.clip(np.ones(1), *self.ascent.band)
        low, high = sizes.min() / 10, sizes.max() * 10
        count = math.ceil(_POINTS_PER_DECADE * math.log10(high / low))
        return np.unique(np.clip([0, *np.geomspace(low, high, count), math.inf], *self.ascent.band))

    def _peaks(
        self,
        level: float,
        corner: ComplexArray,
        poles: ComplexArray,
        grid: Vector,
        responses: ComplexArray,
    ) -> list[_Start]:
        """Return the two highest peaks of a corner, allowing for what complex blocks can add."""
        poles = (poles - 1) / (poles + 1) if self.loop.discrete else poles
        sharp = np.abs(poles[(poles.imag > 0) & (-poles.real < _SHARP * np.abs(poles))])
        sharp = np.clip(sharp, *self.ascent.band)
        M = np.array([*responses, *map(self.loop.response, sharp)])
        closed = np.linalg.solve(np.eye(len(corner)) - M @ (level * corner), M)
        *blocks, (inputs, outputs) = self.structure.places

        def size(rows: slice, columns: slice) -> Vector:
            return np.asarray(np.linalg.norm(closed[:, rows, columns], axis=(1, 2)))

        estimates = size(outputs, inputs)
        for w, z in itertools.compress(blocks, self.structure.is_complex):
            # This is exact for one scalar block and one input and output, short of instability.
            margin = np.maximum(1 - level * size(z, w), 0.01)
            estimates += level * size(outputs, w) * size(z, inputs) / margin
        frequencies = np.append(grid, sharp)
        order = np.argsort(frequencies)
        curve = GainCurve(frequencies[order], estimates[order])
        return [_Start(curve.values[k], curve.grid[k], corner) for k in curve.local_maxima()[:2]]

    def _with_complex_blocks(self, level: float, start: _Start) -> ComplexArray:
        is_complex = np.array(self.structure.is_complex)[self.structure.owner]
        with suppress(np.linalg.LinAlgError):
            uphill = self.ascent.uphill(start.frequency, level * start.corner)
            return np.where(is_complex, uphill, start.corner)
        return start.corner


def _varied(starts: list[_Start]) -> list[_Start]:
    """Choose the best starts, and some more at other frequencies."""
    chosen: list[_Start] = []
    for start in sorted(starts, key=lambda start: -start.estimate):
        is_near = (
            other.frequency / _NEW_FREQUENCY <= start.frequency <= other.frequency * _NEW_FREQUENCY
            for other in chosen
        )
        if len(chosen) < _BEST_STARTS or not any(is_near):
            chosen.append(start)
    return chosen[:_MOST_STARTS]


def _gain(plant: WorstPlant) -> float:
    return plant.gain
