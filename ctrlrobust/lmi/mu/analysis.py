"""The steps that every analysis of one loop shares, within one time limit."""

import math
from contextlib import suppress
from functools import cached_property

from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ScalingParameters
from ctrlrobust.lmi.mu.kyp import BACKOFFS, prove, prove_best, prove_quickly
from ctrlrobust.lmi.mu.lower_bound import Perturbation, PerturbationSearch
from ctrlrobust.lmi.mu.peaks import ResponseCache
from ctrlrobust.lmi.mu.upper_bound import ScalingSearch
from ctrlrobust.runtime.limits import Deadline, OutOfTime

_GRACE_SECONDS = 0.2  # work this short is done even when the time is up
_PROOF_IN_SCHURS = 11  # a Hamiltonian of twice the order costs 8, and the check the rest
_SECONDS_PER_CHANNEL_CUBED = 1e-9  # the part that no Schur decomposition measures
_LARGE = 100  # states from which a failed proof costs more than the last digits are worth
_CLOSE = 1.002  # a frequency that could improve a perturbation by less is not worth a start
_PROOFS_RESERVED = 2.2  # time kept back from the search: one check of the peak, and one proof
_PEAK_CHECK_IN_PROOFS = 1.5  # a Hamiltonian's eigenvalues cost half a proof, and the proof follows


class MuAnalysis:
    """The real multipliers of a loop, and the search for blocks that destabilise it.

    Attributes
    ----------
    is_stable
        Whether the nominal system is. Nothing else may be used unless it is.
    proof_seconds
        What one Riccati equation and the check of its solution are expected to take.
    """

    def __init__(self, loop: MDelta, deadline: Deadline, start: DGScalings | None = None) -> None:
        self.loop = loop
        self.deadline = deadline
        self._start = start
        self.is_stable = loop.schur.unstable_eigenvalue is None
        self.proof_seconds = _PROOF_IN_SCHURS * loop.schur_seconds
        self.proof_seconds += _SECONDS_PER_CHANNEL_CUBED * len(loop.D) ** 3
        self.perturbations = PerturbationSearch(loop)

    @cached_property
    def search(self) -> ScalingSearch:
        """The search for real scalings, which hold at every frequency."""
        parameters = ScalingParameters(self.loop.structure, constant=False)
        responses = ResponseCache(self.loop, needs_skew=parameters.has_skew)
        return ScalingSearch(responses, parameters, self._start or responses.first_multipliers())

    def optimize(
        self,
        fraction: float,
        *,
        enough: float = math.inf,
    ) -> float:
        """Find multipliers in a fraction of the time, and return the level that they allow."""
        search = self.search
        with suppress(OutOfTime):
            search.scan(self._proof_deadline())
        if search.scanned:
            reserve = _PROOFS_RESERVED * self.proof_seconds
            search.optimize(self.deadline.share(fraction, reserve), 1 / enough)
            search.settle(self.closing_time(_PEAK_CHECK_IN_PROOFS * self.proof_seconds))
        return search.level

    def prove_radius(self) -> LyapunovCertificate | None:
        """Prove the largest level that the multipliers, rounding and the time allow."""
        search = self.search
        deadline = self._proof_deadline()
        least = 2 * search.tolerance if len(self.loop.A) < _LARGE else 5e-4
        least = least if search.confirmed else 0.01
        backoffs = [backoff for backoff in BACKOFFS if backoff > least]
        best = prove_best(self.loop, search.multipliers, search.level, backoffs, deadline)
        if best is not None and best.level > search.level / 2:
            return best
        proofs = filter(None, [best, prove_quickly(self.loop, search.multipliers)])
        return max(proofs, key=lambda proof: proof.level, default=None)

    def prove_level(self, level: float) -> LyapunovCertificate | None:
        """Prove one level, if the multipliers allow it."""
        room = 1 - level / self.search.level if self.search.level else 0.0
        if room <= 0 or self._proof_deadline().expired:
            return None
        return prove(self.loop, self.search.multipliers, level, room)

    def destabilize(self, goal: float, fraction: float) -> Perturbation | None:
        """Return the smallest destabilising blocks found, stopping at the norm ``goal``."""
        perturbations, search = self.perturbations, self.search
        deadline = self.deadline.share(fraction)
        if self.proof_seconds < _GRACE_SECONDS:
            deadline = Deadline(max(deadline.remaining, _GRACE_SECONDS))
        starts = 8 + 600 // (len(self.loop.A) + 20)  # 38 for the smallest loops, 8 for large ones
        for gain, frequency, w, z in search.signals():
            if perturbations.level <= goal or deadline.expired or not starts:
                break
            if gain * perturbations.level > _CLOSE:  # else the multipliers rule this frequency out
                perturbations.from_signals(frequency, w, z, deadline)
                starts -= 1
        if perturbations.level > goal and 0 < search.level < math.inf:
            perturbations.from_vertices(search.level, deadline)
            grid, values = search.curve
            for end in (0, -1):
                if values[end] > (_CLOSE / perturbations.level) ** 2:
                    perturbations.from_interior(grid[end], deadline)
        return perturbations.best

    def closing_time(self, seconds: float) -> Deadline:
        """Return the last moment at which work that takes this long may be started."""
        if seconds < _GRACE_SECONDS:
            return Deadline(max(self.deadline.remaining, _GRACE_SECONDS))
        return self.deadline.share(1.0, seconds)

    def _proof_deadline(self) -> Deadline:
        return self.closing_time(self.proof_seconds)
