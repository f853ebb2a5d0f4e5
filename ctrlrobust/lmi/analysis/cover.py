"""Cover the frequency axis with bands, each with its own complex multipliers.

The band that allows the least is improved, and then split, until it allows about as much as its
worst frequency does alone. The bands cover the axis at every moment, so this can stop at any time.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.hinf import between
from ctrlrobust.lmi.analysis.bands import BandCertificate, BandProof, prove_band
from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.multipliers import Chart, Multipliers, uniform_skew
from ctrlrobust.lmi.analysis.search import SHARPNESS, Search
from ctrlrobust.lmi.analysis.study import Study, share
from ctrlrobust.lmi.analysis.sweep import WHOLE_AXIS, Band, OutOfTime, Sweep
from ctrlrobust.lmi.analysis.tightness import best_possible_level
from ctrlrobust.runtime.limits import Deadline, physical_memory

_GAP = 0.005
_RETREATS = (0.002, 0.006, 0.015, 0.06, 0.2, 0.5)
_WORTH_SECURING = 1.2
_MOST_BANDS = 300
_NARROWEST = 1e-6  # as a fraction of the distance to the nearest pole
_BAND_IN_PROOFS = 4  # a band's complex equation, in units of the real Riccati equation


class Cover:
    """The bands, starting from one that has the multipliers for time-varying blocks.

    Attributes
    ----------
    limiting
        The search of the band that limits the level.
    """

    def __init__(self, study: Study, certificate: LyapunovCertificate) -> None:
        self.study, self.limiting = study, study.search
        self.best: BandCertificate | LyapunovCertificate = certificate
        self.chart = Chart(study.loop.structure, constant=True)
        self.sweep = Sweep(study.loop, needs_skew=self.chart.has_skew)
        n, m = study.loop.B.shape
        affordable = physical_memory() / 8 / (16 * (n**2 + 2 * m**2))
        self.most_bands = min(_MOST_BANDS, affordable)
        self.band_seconds = _BAND_IN_PROOFS * study.proof_seconds
        self.bands: list[Search] = []
        self.fresh: set[Search] = set()
        self.hardest: Search | None = None  # the single frequency that allows the least

    def prove(
        self, goal: float, report: Callable[[float], None]
    ) -> BandCertificate | LyapunovCertificate:
        """Return the proof of the highest level that can be reached, or of ``goal``."""
        if self.chart.size == 1 or not self.study.search.scanned:
            return self.best
        while goal > self.best.level and not self._deadline().expired:
            with suppress(OutOfTime):
                self._refine(goal, report)
            self._secure(goal)
            if not self.bands:
                break
            # Huge skew terms can drown a proof in rounding. A humbler goal needs smaller ones.
            goal = min(goal, *(search.level for search in self.bands)) / 3
        return self.best

    def best_possible_level(self, goal: float) -> float:
        """Return a level that no multipliers can prove."""
        level, deadline = self.study.hunt.level, self.study.deadline
        if self.chart.size == 1:  # one full block: nothing depends on the frequency
            return min(level, self.study.search.level)
        if self.hardest is None or level <= goal:
            return level
        return min(level, best_possible_level(self.hardest, goal, deadline))

    def _refine(self, goal: float, report: Callable[[float], None]) -> None:
        first = self._search(WHOLE_AXIS, self._first_multipliers(), self._deadline())
        self.bands, self.fresh = [first], {first}
        if (
            self.study.deadline.remaining < math.inf
            and first.level > _WORTH_SECURING * self.best.level
        ):
            self._secure(goal)  # this also measures how much time the last proofs will need
        goal = min(goal / (1 - 2 * _RETREATS[0]), 1 / first.floor / 2)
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
                deadline = self._deadline(more=1)
                self._probe(worst, target, deadline)
                if worst.level < self._target(goal) and not self._split(worst, deadline):
                    goal = worst.level

    def _first_multipliers(self) -> Multipliers:
        """Choose between the time-varying ones and a balanced scaling with a uniform skew term."""
        known, deadline = self.study.search, self._deadline()
        if not self.chart.has_skew:
            return known.multipliers
        balanced, highest = self.sweep.first_multipliers(), known.profile.highest()
        probes = np.union1d(highest[:: 1 + len(highest) // 5], known.peak)
        samples = self.sweep.samples(probes, balanced.T, deadline)
        choices = known.multipliers, uniform_skew(self.chart, samples, balanced)
        return min(choices, key=lambda choice: samples.squared_gains(choice).max())

    def _target(self, goal: float) -> float:
        ceiling = min(self.study.hunt.level, self.hardest.level if self.hardest else math.inf)
        return min(goal, ceiling * (1 - _GAP))

    def _deadline(self, more: int = 0) -> Deadline:
        """Keep enough time to prove every band, and some more."""
        return share(
            self.study.deadline, 0.95, self.band_seconds * (max(len(self.bands), 1) + more)
        )

    def _search(self, band: Band, multipliers: Multipliers, deadline: Deadline) -> Search:
        search = Search(self.sweep, self.chart, multipliers, band)
        search.floor = min(self.study.search.floor, 0.4 / self.study.hunt.level or math.inf)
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
            for _, frequency, w, z in (point if point is self.hardest else band).signals(peaks=1):
                hunt.from_signals(frequency, w, z)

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

    def _secure(self, goal: float) -> None:
        """Turn the present bands into a certificate, if that improves on the best one."""
        if not self.bands:
            return
        searches, start = sorted(self.bands, key=lambda search: search.level), time.monotonic()
        level, limiting, proofs = (
            min(searches[0].level * (1 - _RETREATS[0]), goal),
            searches[0],
            [],
        )
        for search in searches:
            proof = self._prove_band(search, level)
            if proof is None:
                return
            if proof.level < level:
                level, limiting = proof.level, search
            proofs.append(proof)
        proofs.sort(key=lambda proof: proof.low)
        self.band_seconds = 2.5 * (time.monotonic() - start) / len(proofs)
        self.best = BandCertificate(self.best.P, level, tuple(proofs), self.study.loop)
        self.limiting = limiting

    def _prove_band(self, search: Search, level: float) -> BandProof | None:
        """Prove the level on one band, or else as much of it as still beats the best proof."""
        deadline = self.study.closing_time(0.7 * self.band_seconds)
        for retreat in _RETREATS:
            for may_relax in (True, False):
                allowed = search.level * (1 - _RETREATS[0])
                trial = min(level * (1 + _RETREATS[0] - retreat), allowed, level)
                if trial <= self.best.level or deadline.expired:
                    return None
                if proof := prove_band(search, trial, deadline):
                    return proof
                needed = min(trial * (1 + 2 * _RETREATS[0]), search.level * (1 - _RETREATS[0] / 4))
                relaxed = may_relax and search.relax(needed, deadline)
                search.confirmed = False
                search.settle(deadline)
                if not relaxed:
                    break
        return None
