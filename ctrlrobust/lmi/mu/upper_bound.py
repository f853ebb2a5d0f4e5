"""The best multipliers for a band: optimise on a few frequencies, add the peaks, and repeat."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.lmi.mu.dg_scalings import (
    DGScalings,
    ScalingParameters,
    WorstDirections,
    inverse,
    minimize_p_norm,
    times,
    worst_directions,
)
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band, GainCurve, ResponseCache
from ctrlrobust.runtime.limits import Deadline, OutOfTime

# Each p starts from the last, and the last is within 0.1% of the maximum.
NORM_ORDERS = (6, 40, 300, 2000)
# Of the time. A descent is of no use without the scan that follows it, and the first may overfit.
_DESCENT_SHARE = 0.25
_ROUNDS = 12  # at one p; the next p goes on from there
_CONFIRMATIONS = 12  # each adds every peak that was missed, so a few suffice
_STEPS = 80  # evaluations after which the peaks have moved enough to scan again
_LARGEST_IMPROVEMENT = 1e6  # where any level can be proved, the multipliers grow without end


class ScalingSearch:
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
        self,
        responses: ResponseCache,
        parameters: ScalingParameters,
        multipliers: DGScalings,
        band: Band = WHOLE_AXIS,
    ) -> None:
        self.responses, self.parameters, self.multipliers, self.band = (
            responses,
            parameters,
            multipliers,
            band,
        )
        self.curve = GainCurve()
        self.confirmed = False
        self.tolerance = 1e-8 if parameters.size == 1 else 2e-4
        self.floor = 0.0
        self._working = np.zeros(0)

    @property
    def scanned(self) -> bool:
        """Whether there has been time for a first scan."""
        return bool(self.curve.grid.size)

    @property
    def gain(self) -> float:
        """The highest β that has been seen; infinite before the first scan."""
        if not self.scanned:
            return math.inf
        return max(math.sqrt(max(self.curve.values.max(), 0)), self.floor)

    @property
    def level(self) -> float:
        """The level that the multipliers allow, as far as has been seen."""
        return 1 / self.gain

    @property
    def peak(self) -> float:
        """The frequency of that gain."""
        return float(self.curve.grid[np.argmax(self.curve.values)])

    def scan(self, deadline: Deadline, extra: Vector | None = None) -> None:
        """Find the peaks under the present multipliers, starting from the band's own grid."""
        extra = self.responses.grid(self.band) if extra is None else extra
        self.curve = self.responses.scan(
            self.curve, extra, self.multipliers, self.tolerance, deadline
        )
        self.floor = self.floor or self.gain / _LARGEST_IMPROVEMENT or self.responses.noise

    def optimize(self, deadline: Deadline, enough: float) -> None:
        """Improve a scanned search until the gain is ``enough`` or least, and confirm its peak."""
        with suppress(OutOfTime):
            for p in NORM_ORDERS:
                self.improve(p, deadline, enough)
                deadline.tick()
            for _ in range(_CONFIRMATIONS):
                if deadline.expired or self.confirm():
                    return
                self.improve(NORM_ORDERS[-1], deadline, enough)

    def improve(self, p: float, deadline: Deadline, enough: float) -> None:
        """Alternate between the multipliers and the peaks, at one sharpness of the p-norm."""
        enough = max(enough, self.floor)
        slack = 0.3 / p
        multipliers, curve = self.multipliers, self.curve
        if self.parameters.size == 1 or self.gain <= enough:
            return
        # Skew terms overfit a few frequencies, so there the earlier ones stay in play.
        self._working = self._working if self.parameters.constant else np.zeros(0)
        for _ in range(_ROUNDS):
            self._working = np.union1d(self._working, curve.highest())
            samples = self.responses.samples(self._working, multipliers.T, deadline)
            multipliers = minimize_p_norm(
                self.parameters,
                samples,
                multipliers,
                p=p,
                enough=0.98 * enough,
                steps=_STEPS,
                deadline=deadline.share(_DESCENT_SHARE),
            )
            before = curve.values.max()
            expected = samples.squared_gains(multipliers).max()
            curve = self.responses.scan(
                GainCurve(), curve.grid, multipliers, self.tolerance, deadline
            )
            found = curve.values.max()
            if found < self.curve.values.max() * (1 + slack):
                self.multipliers, self.curve, self.confirmed = multipliers, curve, False
            settled = found < expected * (1 + slack) and expected > before * (1 - 10 * slack)
            if settled or self.gain <= enough:
                return

    def confirm(self, gain: float = 0.0) -> bool:
        """Tell whether no peak above the present one, or above ``gain``, has been missed.

        A peak that has been missed is added. That is never cut short, or the work would be lost.
        """
        gain = max(gain, self.gain * (1 + 2 * self.tolerance))
        crossing_intervals = self.responses.crossing_intervals(self.multipliers, gain, self.band)
        if crossing_intervals.size:
            self.scan(Deadline(), crossing_intervals)
        self.confirmed = self.gain <= gain
        return self.confirmed

    def settle(self, deadline: Deadline) -> None:
        """Find the true peak of the present multipliers."""
        for _ in range(_CONFIRMATIONS):
            if self.confirmed or deadline.expired or self.confirm():
                return

    def worst(self, p: float = NORM_ORDERS[-1]) -> tuple[Vector, WorstDirections]:
        """Return the frequencies that limit the gain, and the directions there."""
        frequencies = np.union1d(self._working, self.curve.highest())
        T = self.multipliers.T
        scaled = self.responses.samples(frequencies, T, Deadline()).scaled(T)
        return frequencies, worst_directions(scaled, self.multipliers.G, p)

    def signals(
        self, peaks: int | None = None
    ) -> Iterator[tuple[float, float, ComplexArray, ComplexArray]]:
        """Yield β, the frequency and unscaled signals w and z at the ends and then at each peak."""
        grid, values = self.curve
        T, G = self.multipliers.T, self.multipliers.G
        rng = np.random.default_rng(0)
        last = len(grid) - 1
        places = (
            [0, last, *self.curve.local_maxima()]
            if peaks is None
            else self.curve.local_maxima()[:peaks]
        )
        for k in dict.fromkeys(places if self.scanned else []):
            if values[k] <= 0:
                continue
            sample = self.responses.samples([grid[k]], T, Deadline())
            worst = worst_directions(sample.scaled(T), G, NORM_ORDERS[1])
            w, z = (times(inverse(T), signal[0]) for signal in (worst.w, worst.z))
            # At the optimum the largest gain is often multiple, and a mixture fits Δ better.
            mixtures = rng.standard_normal((2 if w.shape[1] > 1 else 0, w.shape[1]))
            for mixture in (np.eye(w.shape[1])[-1], *mixtures):
                yield math.sqrt(values[k]), float(grid[k]), w @ mixture, z @ mixture

    def sensitivity(self) -> Vector:
        """Return how the gain depends on the size of each block, as shares that sum to one."""
        _, worst = self.worst()
        push = (worst.z + times(self.multipliers.G, worst.w)) * worst.z.conj()
        shares = np.maximum(self.responses.loop.structure.total(push.real.sum(axis=(0, 2))), 0)
        return shares / (shares.sum() or 1.0)
