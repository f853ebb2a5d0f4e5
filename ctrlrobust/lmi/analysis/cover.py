"""Cover the frequency axis with bands, each with its own complex multipliers.

The band that allows the least is improved, and then split, until it allows about as much as its
worst frequency does alone. The bands cover the axis at every moment, so this can stop at any time.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.hinf import between
from ctrlrobust.lmi.analysis.bands import BandCertificate, BandProof, prove_band
from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.multipliers import Chart, Multipliers
from ctrlrobust.lmi.analysis.search import SHARPNESS, Search
from ctrlrobust.lmi.analysis.study import Study, share
from ctrlrobust.lmi.analysis.sweep import WHOLE_AXIS, Band, OutOfTime, Sweep
from ctrlrobust.lmi.analysis.tightness import best_possible_level
from ctrlrobust.runtime.limits import Deadline, physical_memory

_GAP = 0.005
_RETREATS = (0.002, 0.02, 0.2, 0.6, 0.9, 0.99)
_MOST_BANDS = 300
_NARROWEST = 1e-6  # as a fraction of the distance to the nearest pole
_BAND_IN_PROOFS = 3  # a band's complex equation, in units of the real Riccati equation


class Cover:
    """The bands, starting from one that has the multipliers for time-varying blocks.

    Attributes
    ----------
    limiting
        The search of the band that limits the level.
    """

    def __init__(self, study: Study, certificate: LyapunovCertificate) -> None:
        self.study, self.fallback, self.limiting = study, certificate, study.search
        self.chart = Chart(study.loop.structure, constant=True)
        self.sweep = Sweep(study.loop, needs_skew=self.chart.has_skew)
        n, m = study.loop.B.shape
        affordable = physical_memory() / 8 / (16 * (n**2 + 2 * m**2))
        self.most_bands = min(_MOST_BANDS, affordable)
        self.bands: list[Search] = []
        self.fresh: set[Search] = set()
        self.hardest: Search | None = None  # the single frequency that allows the least

    def prove(
        self, goal: float, report: Callable[[float], None]
    ) -> BandCertificate | LyapunovCertificate:
        """Return the proof of the highest level that can be reached, or of ``goal``."""
        if self.chart.size == 1 or not self.study.search.scanned:
            return self.fallback
        with suppress(OutOfTime):
            self._refine(goal / (1 - 2 * _RETREATS[0]), report)
        if not self.bands:
            return self.fallback
        self.bands.sort(key=lambda search: search.level)
        level, proofs = min(self.bands[0].level * (1 - _RETREATS[0]), goal), []
        for search in self.bands:
            proof = self._prove_band(search, level)
            if proof is None:
                return self.fallback
            if proof.level < level or not proofs:
                level, self.limiting = proof.level, search
            proofs.append(proof)
            report(level)
        proofs.sort(key=lambda proof: proof.low)
        return BandCertificate(self.fallback.P, level, tuple(proofs), self.study.loop)

    def best_possible_level(self, goal: float) -> float:
        """Return a level that no multipliers can prove."""
        level, deadline = self.study.hunt.level, self.study.deadline
        if self.chart.size == 1:  # one full block: nothing depends on the frequency
            return min(level, self.study.search.level)
        if self.hardest is None or level <= goal:
            return level
        return min(level, best_possible_level(self.hardest, goal, deadline))

    def _refine(self, goal: float, report: Callable[[float], None]) -> None:
        start = self.study.search
        first = self._search(WHOLE_AXIS, start.multipliers, self._deadline())
        self.bands, self.fresh = [first], {first}
        goal = min(goal, 1 / start.floor / 2)
        while not (deadline := self._deadline()).expired:
            worst = min(self.bands, key=lambda search: search.level)
            report(worst.level)
            target = self._target(goal)
            if worst.level >= target:
                # One doubt at a time: a missed peak may lower the target for all the others.
                unsure = (search for search in self.bands if not search.confirmed)
                if all(not deadline.expired and search.confirm(1 / target) for search in unsure):
                    return
            elif worst in self.fresh:
                self.fresh.remove(worst)
                self._improve(worst, target, deadline)
            else:
                self._probe(worst, target, deadline)
                if worst.level < self._target(goal) and not self._split(worst, deadline):
                    goal = worst.level

    def _target(self, goal: float) -> float:
        ceiling = min(self.study.hunt.level, self.hardest.level if self.hardest else math.inf)
        return min(goal, ceiling * (1 - _GAP))

    def _deadline(self) -> Deadline:
        """Keep enough time to prove every band, and one more."""
        seconds = _BAND_IN_PROOFS * self.study.proof_seconds * (len(self.bands) + 1)
        return share(self.study.deadline, 0.9, seconds)

    def _search(self, band: Band, multipliers: Multipliers, deadline: Deadline) -> Search:
        search = Search(self.sweep, self.chart, multipliers, band)
        search.floor = self.study.search.floor
        search.scan(deadline)
        return search

    def _improve(self, search: Search, target: float, deadline: Deadline) -> None:
        """Sharpen the p-norm only while that could still close the gap to the target."""
        for sharpness in SHARPNESS:
            search.improve(sharpness, deadline, 1 / target)
            if search.level * (1 + 3 / sharpness) < target:
                return

    def _probe(self, band: Search, target: float, deadline: Deadline) -> None:
        """Lower the target if the band's worst frequency, alone or as a pole, rules it out."""
        point = self._search((band.peak, band.peak), band.multipliers, deadline)
        for sharpness in SHARPNESS:
            point.improve(sharpness, deadline, (1 - _GAP) / target)
        if deadline.expired:
            raise OutOfTime
        if point.level < target / (1 - _GAP):
            self.hardest = point
        if point is self.hardest or band.band[1] - band.band[0] < self.sweep.response.width(
            band.peak
        ):
            hunt = self.study.hunt
            hunt.deadline = deadline
            for _, *signals in (point if point is self.hardest else band).signals(peaks=1):
                hunt.from_signals(*signals)

    def _split(self, band: Search, deadline: Deadline) -> bool:
        """Split a band between the frequencies that pull its multipliers apart."""
        (low, high), width = band.band, self.sweep.response.width(band.peak)
        if len(self.bands) >= self.most_bands or high - low < _NARROWEST * width < math.inf:
            return False
        frequencies, worst = band.worst(SHARPNESS[1])
        weights = np.cumsum((np.abs(worst.w) ** 2).sum(axis=(1, 2)))
        pulling = frequencies[np.searchsorted(weights, [0.1 * weights[-1], 0.9 * weights[-1]])]
        middle = between(pulling)[0] if pulling[0] < pulling[1] else pulling[0]
        if not low < middle < high:
            middle = between(np.array(band.band))[0]
        if not low < middle < high:
            return False
        halves = [
            self._search(half, band.multipliers, deadline)
            for half in [(low, middle), (middle, high)]
        ]
        for half in halves:
            grid = band.profile.grid
            half.scan(deadline, grid[(grid > half.band[0]) & (grid < half.band[1])])
        self.bands.remove(band)
        self.bands += halves
        self.fresh.update(halves)
        return True

    def _prove_band(self, search: Search, level: float) -> BandProof | None:
        """Prove the level on one band, or else as much of it as still beats the fallback."""
        for retreat in _RETREATS:
            trial = min(
                level * (1 - retreat) / (1 - _RETREATS[0]), search.level * (1 - retreat), level
            )
            late = self.study.deadline.remaining < _BAND_IN_PROOFS * self.study.proof_seconds / 2
            if trial <= self.fallback.level or late:
                return None
            if proof := prove_band(search, trial):
                return proof
            search.confirmed = False
            search.settle(self.study.deadline)
        return None
