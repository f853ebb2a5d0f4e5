"""The best multipliers for a band: optimise on a few frequencies, add the peaks, and repeat."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.lmi.analysis.multipliers import (
    Chart,
    Multipliers,
    Worst,
    descend,
    inverse,
    times,
    worst_directions,
)
from ctrlrobust.lmi.analysis.sweep import WHOLE_AXIS, Band, OutOfTime, Profile, Sweep
from ctrlrobust.runtime.limits import Deadline

SHARPNESS = (6, 40, 300, 2000)
_ROUNDS = 12
_CONFIRMATIONS = 12
_STEPS = 80
_HALVINGS = 20
_LARGEST_IMPROVEMENT = 1e6  # where any level can be proved, the multipliers grow without end


class Search:
    """The best multipliers found so far for one band.

    Attributes
    ----------
    multipliers
        The best so far.
    profile
        β² at the frequencies that have been looked at. Empty before the first scan.
    confirmed
        Whether a Hamiltonian matrix has shown that the profile misses no peak.
    """

    def __init__(
        self, sweep: Sweep, chart: Chart, multipliers: Multipliers, band: Band = WHOLE_AXIS
    ) -> None:
        self.sweep, self.chart, self.multipliers, self.band = sweep, chart, multipliers, band
        self.profile, self.confirmed = Profile(), False
        self.tolerance = 1e-8 if chart.size == 1 else 2e-4
        self.floor = 0.0
        self._working = np.zeros(0)

    @property
    def scanned(self) -> bool:
        """Whether there has been time for a first scan."""
        return bool(self.profile.grid.size)

    @property
    def gain(self) -> float:
        """The highest β that has been seen; infinite before the first scan."""
        if not self.scanned:
            return math.inf
        return max(math.sqrt(max(self.profile.values.max(), 0)), self.floor)

    @property
    def level(self) -> float:
        """The level that the multipliers allow, as far as has been seen."""
        return 1 / self.gain

    @property
    def peak(self) -> float:
        """The frequency of that gain."""
        return float(self.profile.grid[np.argmax(self.profile.values)])

    def scan(self, deadline: Deadline, extra: Vector | None = None) -> None:
        """Find the peaks under the present multipliers, starting from the band's own grid."""
        extra = self.sweep.grid(self.band) if extra is None else extra
        self.profile = self.sweep.scan(
            self.profile, extra, self.multipliers, self.tolerance, deadline
        )
        self.floor = self.floor or self.gain / _LARGEST_IMPROVEMENT or self.sweep.noise

    def optimise(self, deadline: Deadline, enough: float, report: Callable[[float], None]) -> None:
        """Improve a scanned search until the gain is ``enough`` or least, and confirm its peak."""
        with suppress(OutOfTime):
            for sharpness in SHARPNESS:
                self.improve(sharpness, deadline, enough)
                report(self.level)
            for _ in range(_CONFIRMATIONS):
                if deadline.expired or self.confirm():
                    return
                self.improve(SHARPNESS[-1], deadline, enough)

    def improve(self, sharpness: float, deadline: Deadline, enough: float) -> None:
        """Alternate between the multipliers and the peaks, at one sharpness of the p-norm."""
        enough, slack = max(enough, self.floor), 0.3 / sharpness
        multipliers, profile = self.multipliers, self.profile
        if self.chart.size == 1 or self.gain <= enough:
            return
        # Skew terms overfit a few frequencies, so there the earlier ones stay in play.
        self._working = self._working if self.chart.constant else np.zeros(0)
        for _ in range(_ROUNDS):
            self._working = np.union1d(self._working, profile.highest())
            samples = self.sweep.samples(self._working, multipliers.T, deadline)
            multipliers = descend(
                self.chart, samples, multipliers, sharpness=sharpness, enough=0.98 * enough,
                steps=_STEPS, deadline=Deadline(deadline.remaining / 2),  # half is for the scan
            )  # fmt: skip
            before, expected = profile.values.max(), samples.squared_gains(multipliers).max()
            profile = self.sweep.scan(
                Profile(), profile.grid, multipliers, self.tolerance, deadline
            )
            found = profile.values.max()
            if found < self.profile.values.max() * (1 + slack):
                self.multipliers, self.profile, self.confirmed = multipliers, profile, False
            settled = found < expected * (1 + slack) and expected > before * (1 - 10 * slack)
            if settled or self.gain <= enough:
                return

    def relax(self, level: float, deadline: Deadline) -> bool:
        """Halve the skew term while it still allows a level, and tell whether it could be.

        A smaller one rounds less.
        """
        before = self.multipliers
        with suppress(OutOfTime):
            for _ in range(_HALVINGS if self.multipliers.G.any() else 0):
                halved = Multipliers(self.multipliers.T, self.multipliers.G / 2)
                profile = self.sweep.scan(
                    Profile(), self.profile.grid, halved, self.tolerance, deadline
                )
                if profile.values.max() * level**2 > 1:
                    break
                self.multipliers, self.profile, self.confirmed = halved, profile, False
        return self.multipliers is not before

    def confirm(self, gain: float = 0.0) -> bool:
        """Tell whether no peak above the present one, or above ``gain``, has been missed.

        A peak that has been missed is added. That is never cut short, or the work would be lost.
        """
        gain = max(gain, self.gain * (1 + 2 * self.tolerance))
        suspects = self.sweep.suspects(self.multipliers, gain, self.band)
        if suspects.size:
            self.scan(Deadline(), suspects)
        self.confirmed = self.gain <= gain
        return self.confirmed

    def settle(self, deadline: Deadline) -> None:
        """Find the true peak of the present multipliers."""
        for _ in range(_CONFIRMATIONS):
            if self.confirmed or deadline.expired or self.confirm():
                return

    def worst(self, sharpness: float = SHARPNESS[-1]) -> tuple[Vector, Worst]:
        """Return the frequencies that limit the gain, and the directions there."""
        frequencies = np.union1d(self._working, self.profile.highest())
        T = self.multipliers.T
        scaled = self.sweep.samples(frequencies, T, Deadline()).scaled(T)
        return frequencies, worst_directions(scaled, self.multipliers.G, sharpness)

    def signals(
        self, peaks: int | None = None
    ) -> Iterator[tuple[float, float, ComplexArray, ComplexArray]]:
        """Yield β, the frequency and unscaled signals w and z at the ends and then at each peak."""
        grid, values = self.profile
        T, G = self.multipliers.T, self.multipliers.G
        rng, last = np.random.default_rng(0), len(grid) - 1
        places = (
            [0, last, *self.profile.summits()] if peaks is None else self.profile.summits()[:peaks]
        )
        for k in dict.fromkeys(places if self.scanned else []):
            if values[k] <= 0:
                continue
            sample = self.sweep.samples([grid[k]], T, Deadline())
            worst = worst_directions(sample.scaled(T), G, SHARPNESS[1])
            w, z = (times(inverse(T), signal[0]) for signal in (worst.w, worst.z))
            # At the optimum the largest gain is often multiple, and a mixture fits Δ better.
            mixtures = rng.standard_normal((2 if w.shape[1] > 1 else 0, w.shape[1]))
            for mixture in (np.eye(w.shape[1])[-1], *mixtures):
                yield math.sqrt(values[k]), float(grid[k]), w @ mixture, z @ mixture

    def sensitivity(self) -> Vector:
        """Return how the gain depends on the size of each block, as shares that sum to one."""
        _, worst = self.worst()
        push = (worst.z + times(self.multipliers.G, worst.w)) * worst.z.conj()
        shares = np.maximum(self.sweep.loop.structure.total(push.real.sum(axis=(0, 2))), 0)
        return shares / (shares.sum() or 1.0)
