"""The best multipliers for a band: optimise on a few frequencies, add the peaks, and repeat."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.lmi.analysis.multipliers import (
    Chart,
    Multipliers,
    Worst,
    descend,
    inverse,
    times,
    worst_directions,
)
from ctrlrobust.lmi.analysis.sweep import WHOLE_AXIS, Band, OutOfTime, Sweep
from ctrlrobust.runtime.limits import Deadline

SHARPNESS = (6, 40, 300, 2000)
_ROUNDS = 12
_CONFIRMATIONS = 12
_STEPS = 80
_LARGEST_IMPROVEMENT = 1e6  # where any level can be proved, the multipliers grow without end


class Search:
    """The best multipliers found so far for one band.

    Attributes
    ----------
    multipliers
        The best so far.
    grid, values
        The frequencies that have been looked at, and β² there. Empty before the first scan.
    """

    def __init__(
        self, sweep: Sweep, chart: Chart, multipliers: Multipliers, band: Band = WHOLE_AXIS
    ) -> None:
        self.sweep, self.chart, self.multipliers, self.band = sweep, chart, multipliers, band
        self.grid, self.values = sweep.grid(band), np.zeros(0)
        self.tolerance = 1e-8 if chart.size == 1 else 2e-4
        self.floor = 0.0
        self._working = np.zeros(0)

    @property
    def gain(self) -> float:
        """The highest β that has been seen; infinite before the first scan."""
        return (
            max(math.sqrt(max(self.values.max(), 0)), self.floor) if self.values.size else math.inf
        )

    @property
    def level(self) -> float:
        """The level that the multipliers allow, as far as has been seen."""
        return 1 / self.gain

    @property
    def peak(self) -> float:
        """The frequency of that gain."""
        return float(self.grid[np.argmax(self.values)])

    def scan(self, deadline: Deadline, extra: Vector | None = None) -> None:
        """Find the peaks under the present multipliers."""
        grid = self.grid if extra is None else np.union1d(self.grid, extra)
        self.grid, self.values = self.sweep.scan(grid, self.multipliers, self.tolerance, deadline)
        self.floor = self.floor or self.gain / _LARGEST_IMPROVEMENT or self.sweep.noise

    def optimise(
        self, deadline: Deadline, enough: float = 0.0, report: Callable[[], None] = lambda: None
    ) -> bool:
        """Improve until the gain is ``enough`` or least. Tell whether it is the true peak."""
        with suppress(OutOfTime):
            if not self.values.size:
                self.scan(deadline)
            for sharpness in SHARPNESS:
                self.improve(sharpness, deadline, enough)
                report()
            for _ in range(_CONFIRMATIONS):
                if deadline.expired:
                    break
                if self.confirm(deadline):
                    return True
                self.improve(SHARPNESS[-1], deadline, enough)
        return False

    def improve(self, sharpness: float, deadline: Deadline, enough: float) -> None:
        """Alternate between the multipliers and the peaks, at one sharpness of the p-norm."""
        enough, slack = max(enough, self.floor), 0.3 / sharpness
        multipliers, grid, values = self.multipliers, self.grid, self.values
        self._working = np.zeros(0)
        for _ in range(_ROUNDS):
            if self.chart.size == 1 or self.gain <= enough:
                return
            self._working = np.union1d(self._working, _highest(grid, values))
            samples = self.sweep.samples(self._working, multipliers.T, deadline)
            before = values.max()
            multipliers = descend(
                self.chart, samples, multipliers,
                sharpness=sharpness, enough=0.98 * enough, steps=_STEPS, deadline=deadline,
            )  # fmt: skip
            expected = samples.squared_gains(multipliers).max()
            grid, values = self.sweep.scan(grid, multipliers, self.tolerance, deadline)
            if values.max() < self.values.max() * (1 + slack):
                self.multipliers, self.grid, self.values = multipliers, grid, values
            if values.max() < expected * (1 + slack) and expected > before * (1 - 10 * slack):
                return

    def confirm(self, deadline: Deadline) -> bool:
        """Tell whether no peak has been missed. If one has, add it."""
        gain = self.gain * (1 + 2 * self.tolerance)
        suspects = self.sweep.suspects(self.multipliers, gain, self.band)
        if suspects.size:
            self.scan(deadline, suspects)
        return self.gain <= gain

    def settle(self, deadline: Deadline) -> None:
        """Find the true peak of the present multipliers."""
        with suppress(OutOfTime):
            for _ in range(_CONFIRMATIONS):
                if deadline.expired or self.confirm(deadline):
                    return

    def worst(self, sharpness: float = SHARPNESS[-1]) -> tuple[Vector, Worst]:
        """Return the frequencies that limit the gain, and the directions there."""
        frequencies = np.union1d(self._working, _highest(self.grid, self.values))
        T = self.multipliers.T
        scaled = self.sweep.samples(frequencies, T, Deadline()).scaled(T)
        return frequencies, worst_directions(scaled, self.multipliers.G, sharpness)

    def signals(self) -> Iterator[tuple[float, float, ComplexArray, ComplexArray]]:
        """Yield β, the frequency and unscaled signals w and z at the ends and then at each peak."""
        if not self.values.size:
            return
        T, G = self.multipliers.T, self.multipliers.G
        rng, last = np.random.default_rng(0), len(self.grid) - 1
        for k in dict.fromkeys([0, last, *_summits(self.values)]):
            if self.values[k] <= 0:
                continue
            sample = self.sweep.samples([self.grid[k]], T, Deadline())
            worst = worst_directions(sample.scaled(T), G, SHARPNESS[1])
            w, z = (times(inverse(T), signal[0]) for signal in (worst.w, worst.z))
            # At the optimum the largest gain is often multiple, and a mixture fits Δ better.
            mixtures = rng.standard_normal((2 if w.shape[1] > 1 else 0, w.shape[1]))
            for mixture in (np.eye(w.shape[1])[-1], *mixtures):
                yield math.sqrt(self.values[k]), float(self.grid[k]), w @ mixture, z @ mixture

    def sensitivity(self) -> Vector:
        """Return how the gain depends on the size of each block, as shares that sum to one."""
        _, worst = self.worst()
        push = (worst.z + times(self.multipliers.G, worst.w)) * worst.z.conj()
        shares = np.maximum(self.sweep.loop.structure.total(push.real.sum(axis=(0, 2))), 0)
        return shares / (shares.sum() or 1.0)


def _summits(values: Vector) -> Indices:
    """Return the local maxima, the highest first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    summits = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return summits[np.argsort(-values[summits])]


def _highest(grid: Vector, values: Vector) -> Vector:
    """Return the local maxima that could become the peak, and a few points on their flanks."""
    summits, top = _summits(values)[:40], values.max()
    high = np.flatnonzero(values >= top - 0.5 * abs(top))
    return grid[
        np.union1d(summits[values[summits] >= top - 0.8 * abs(top)], high[:: 1 + len(high) // 6])
    ]
