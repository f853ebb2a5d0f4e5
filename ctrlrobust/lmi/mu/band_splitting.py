"""Cover the frequency axis with bands, each with its own complex multipliers.

The band that allows the least is improved, and then split, until it allows about as much as its
worst frequency does alone. The bands cover the axis at every moment, so this can stop at any time.
"""

import math
import time
from contextlib import suppress

import numpy as np

from ctrlrobust.linalg.hinf import between
from ctrlrobust.lmi.certificates.bands import BandCertificate, BandProof
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ScalingParameters, uniform_skew
from ctrlrobust.lmi.mu.dual_bound import best_possible_level
from ctrlrobust.lmi.mu.gkyp import prove_band
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band, ResponseCache
from ctrlrobust.lmi.mu.upper_bound import NORM_ORDERS, ScalingSearch
from ctrlrobust.runtime.limits import Deadline, OutOfTime, physical_memory

_GAP = 0.005  # with the margin below, this ends within the 1% that counts as converged
_PROOF_MARGIN = 0.002  # of the level: what a band's proof needs to outweigh rounding
_BACKOFFS = (0.0, 0.004, 0.013, 0.058, 0.198, 0.498)  # given up in turn, each about 3 times more
_SAFE_BACKOFF = 2  # the one to start from if there is no time for a second try
_WORTH_CERTIFYING = 1.2  # a gain that is worth an early proof, in case the time runs out
_MISSED_PEAK = 1.2  # of the squared gain that a few frequencies promised
_SEARCH_SHARE = 0.95  # of the time that the proofs leave: the estimate of those is rough
_LAST_START = 0.3  # of a band's reserved time: a slight overrun is better than losing every band
_SAFETY_FACTOR = 2.5  # on the measured time of a proof, since a band may need several tries
_SPARE_SHARE = 0.1  # of the time that is left: the most that is kept for those further tries
_MOST_BANDS = 300  # more take minutes to check, for a gain in the third digit
_NARROWEST = 1e-6  # as a fraction of the distance to the nearest pole
_LEAST_PART = 0.125  # of a band, or of the distance to the nearest pole if that is less
_BAND_IN_PROOFS = 5  # a band's check of its peak and its complex equation, in real Riccati ones


class FrequencyPartition:
    """The bands, starting from one that has the multipliers for time-varying blocks.

    Attributes
    ----------
    limiting
        The search of the band that limits the level.
    """

    def __init__(self, analysis: MuAnalysis, certificate: LyapunovCertificate) -> None:
        self.analysis, self.limiting = analysis, analysis.search
        self.best: BandCertificate | LyapunovCertificate = certificate
        self.parameters = ScalingParameters(analysis.loop.structure, constant=True)
        self.responses = ResponseCache(analysis.loop, needs_skew=self.parameters.has_skew)
        n, m = analysis.loop.B.shape
        affordable = physical_memory() / 8 / (16 * (n**2 + 2 * m**2))
        self.most_bands = min(_MOST_BANDS, affordable)
        self.band_seconds = _BAND_IN_PROOFS * analysis.proof_seconds
        self.bands: list[ScalingSearch] = []
        self.fresh: set[ScalingSearch] = set()
        self.hardest: ScalingSearch | None = None  # the single frequency that allows the least

    def prove(self, goal: float) -> BandCertificate | LyapunovCertificate:
        """Return the proof of the highest level that can be reached, or of ``goal``."""
        if self.parameters.size == 1 or not self.analysis.search.scanned:
            return self.best
        while goal > self.best.level and not self._deadline().expired:
            with suppress(OutOfTime):
                self._refine(goal)
            self._certify(goal)
            if not self.bands:
                break
            # Huge skew terms can drown a proof in rounding. A humbler goal needs smaller ones.
            goal = min(goal, *(search.level for search in self.bands)) / 3
        return self.best

    def destabilize(self, goal: float) -> None:
        """Look for blocks of a norm below ``goal`` at the peaks that limit the proof."""
        perturbations, deadline = self.analysis.perturbations, self.analysis.deadline.share(0.5)
        for _, _, w, z in (self.hardest or self.limiting).signals(peaks=1):
            if perturbations.level > goal:
                perturbations.from_proved_level(self.best.level, w, z, deadline)

    def best_possible_level(self, goal: float) -> float:
        """Return a level that no multipliers can prove."""
        level, deadline = self.analysis.perturbations.level, self.analysis.deadline
        if self.parameters.size == 1:  # one full block: nothing depends on the frequency
            return min(level, self.analysis.search.level)
        if self.hardest is None or level <= goal:
            return level
        return min(level, best_possible_level(self.hardest, goal, deadline))

    def _refine(self, goal: float) -> None:
        """Start from one band, and improve the weakest until all allow a little over ``goal``."""
        first = self._first_band(self._deadline())
        self.bands = [first]
        self.fresh = {first}
        is_timed = self.analysis.deadline.remaining < math.inf
        if is_timed and first.level > _WORTH_CERTIFYING * self.best.level:
            self._certify(goal)  # this also measures how much time the last proofs will need
        # Beyond half of 1 / floor, the scalings grow without end.
        aim = min(goal / (1 - 2 * _PROOF_MARGIN), 1 / first.floor / 2)
        while not self._deadline().expired:
            weakest = min(self.bands, key=lambda search: search.level)
            self.analysis.deadline.tick()
            if weakest.level < self._target(aim):
                if not self._raise_level(weakest, aim):
                    aim = weakest.level
            elif self._confirm_peaks(self._target(aim)):
                return

    def _raise_level(self, band: ScalingSearch, aim: float) -> bool:
        """Optimise a new band, or else split it. Return False if nothing more can be done."""
        if band in self.fresh:
            self.fresh.remove(band)
            self._improve(band, self._target(aim), self._deadline())
            return True
        deadline = self._deadline(more=1)
        if deadline.remaining < self.band_seconds:  # too late to gain from another band
            for p in NORM_ORDERS:
                band.improve(p, self._deadline(), 1 / self._target(aim))
            return False
        self._probe(band, self._target(aim), deadline)
        return band.level >= self._target(aim) or self._split(band, deadline)

    def _confirm_peaks(self, target: float) -> bool:
        """Check the bands for missed peaks. Stop at the first: it may lower the target for all."""
        deadline = self._deadline()
        unsure = (search for search in self.bands if not search.confirmed)
        return all(not deadline.expired and search.confirm(1 / target) for search in unsure)

    def _first_band(self, deadline: Deadline) -> ScalingSearch:
        """Start from the time-varying multipliers, or a balanced scaling with a uniform skew term.

        A few frequencies decide. If they miss the peak, it joins them for a second choice.
        """
        known = self.analysis.search
        if not self.parameters.has_skew:
            return self._search(WHOLE_AXIS, known.multipliers, deadline)
        balanced = self.responses.first_multipliers()
        highest = known.curve.highest()
        probes = np.union1d(highest[:: 1 + len(highest) // 5], known.peak)
        tried: list[ScalingSearch] = []
        for _ in range(2):
            samples = self.responses.samples(probes, balanced.T, deadline)
            choices = known.multipliers, uniform_skew(self.parameters, samples, balanced)
            gains = [samples.squared_gains(choice).max() for choice in choices]
            tried.append(self._search(WHOLE_AXIS, choices[np.argmin(gains)], deadline))
            if tried[-1].gain ** 2 < _MISSED_PEAK * min(gains):
                break
            probes = np.union1d(probes, tried[-1].peak)
        return max(tried, key=lambda search: search.level)

    def _target(self, goal: float) -> float:
        ceiling = min(
            self.analysis.perturbations.level, self.hardest.level if self.hardest else math.inf
        )
        return min(goal, ceiling * (1 - _GAP))

    def _deadline(self, more: int = 0) -> Deadline:
        """Keep enough time to prove every band, and some more."""
        return self.analysis.deadline.share(
            _SEARCH_SHARE, self.band_seconds * (max(len(self.bands), 1) + more)
        )

    def _search(self, band: Band, multipliers: DGScalings, deadline: Deadline) -> ScalingSearch:
        search = ScalingSearch(self.responses, self.parameters, multipliers, band)
        search.floor = min(
            self.analysis.search.floor, 0.4 / self.analysis.perturbations.level or math.inf
        )
        search.scan(deadline)
        return search

    def _improve(self, search: ScalingSearch, target: float, deadline: Deadline) -> None:
        """Sharpen the p-norm only while that could still close the gap to the target."""
        for p in NORM_ORDERS:
            search.improve(p, deadline, 1 / target)
            if search.level * (1 + 3 / p) < target:
                return

    def _probe(self, band: ScalingSearch, target: float, deadline: Deadline) -> None:
        """Lower the target if the band's worst frequency, alone or as a pole, rules it out."""
        point = self._search((band.peak, band.peak), band.multipliers, deadline)
        for p in NORM_ORDERS:
            point.improve(p, deadline, (1 - _GAP) / target)
        deadline.check()
        if point.level < target / (1 - _GAP):
            self.hardest = point
        if point is self.hardest or band.band[1] - band.band[0] < self.responses.response.width(
            band.peak
        ):
            for _, frequency, w, z in (point if point is self.hardest else band).signals(peaks=1):
                self.analysis.perturbations.from_signals(frequency, w, z, deadline)

    def _split(self, band: ScalingSearch, deadline: Deadline) -> bool:
        """Split a band between the frequencies that pull its multipliers apart."""
        low, high = band.band
        middle = splitting_frequency(band)
        if len(self.bands) >= self.most_bands or middle is None:
            return False
        halves = [
            self._search(half, band.multipliers, deadline)
            for half in [(low, middle), (middle, high)]
        ]
        for half in halves:
            grid = band.curve.grid
            half.scan(deadline, grid[(grid > half.band[0]) & (grid < half.band[1])])
        self.bands.remove(band)
        self.bands += halves
        self.fresh.update(halves)
        return True

    def _certify(self, goal: float) -> None:
        """Turn the present bands into a certificate, if that improves on the best one."""
        if not self.bands:
            return
        searches = sorted(self.bands, key=lambda search: search.level)
        start = time.monotonic()
        level = min(_provable(searches[0]), goal)
        limiting = searches[0]
        proofs = []
        for search in searches:
            proof = self._prove_band(search, level)
            if proof is None:
                return
            if proof.level < level:
                level, limiting = proof.level, search
            proofs.append(proof)
        proofs.sort(key=lambda proof: proof.low)
        seconds = (time.monotonic() - start) / len(proofs)
        spare = _SPARE_SHARE * self.analysis.deadline.remaining
        self.band_seconds = min(_SAFETY_FACTOR * seconds, seconds + spare)
        self.best = BandCertificate(
            self.best.P, level, tuple(proofs), self.analysis.loop, _inner=self.best._inner
        )
        self.limiting = limiting

    def _prove_band(self, search: ScalingSearch, level: float) -> BandProof | None:
        """Prove the level on one band, or else as much of it as still beats the best proof."""
        deadline = self.analysis.closing_time(_LAST_START * self.band_seconds)
        search.settle(deadline)  # a missed peak would make every attempt fail
        has_one_try = deadline.remaining < self.band_seconds
        for backoff in _BACKOFFS[_SAFE_BACKOFF * has_one_try :]:
            for may_relax in (True, False):
                trial = min(level * (1 - backoff), _provable(search))
                if trial <= self.best.level or deadline.expired:
                    return None
                if proof := prove_band(search, trial, deadline):
                    return proof
                # The cause is a G so large that it rounds badly, or a peak that was missed.
                relaxed = may_relax and search.relax(_level_to_keep(search, trial), deadline)
                search.confirmed = False
                search.settle(deadline)
                if not relaxed:
                    break
        return None


def splitting_frequency(search: ScalingSearch) -> float | None:
    """Return where to split a band, or None if it is too narrow. Neither part is a sliver."""
    low, high = search.band
    width = search.responses.response.width
    if high - low < _NARROWEST * width(search.peak) < math.inf:
        return None
    frequencies, worst = search.worst(NORM_ORDERS[1])
    weights = np.cumsum((np.abs(worst.w) ** 2).sum(axis=(1, 2)))
    pulling = frequencies[np.searchsorted(weights, [0.1 * weights[-1], 0.9 * weights[-1]])]
    middle = between(pulling)[0] if pulling[0] < pulling[1] else pulling[0]
    if not low < middle < high:
        middle = between(np.array(search.band))[0]
    least = _LEAST_PART * min(high - low, width(middle))
    middle = min(max(middle, low + least), high - least)
    return float(middle) if low < middle < high else None


def _provable(search: ScalingSearch) -> float:
    """Return the level that leaves a band's inequality enough margin for its proof."""
    return search.level * (1 - _PROOF_MARGIN)


def _level_to_keep(search: ScalingSearch, trial: float) -> float:
    """Return what smaller scalings must still allow: twice the margin, or nearly all there is."""
    return min(trial * (1 + 2 * _PROOF_MARGIN), search.level * (1 - _PROOF_MARGIN / 4))
