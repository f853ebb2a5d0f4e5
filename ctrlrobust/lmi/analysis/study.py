"""The steps that every analysis of one loop shares, within one time limit."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.loop import Loop
from ctrlrobust.lmi.analysis.multipliers import Chart, Multipliers
from ctrlrobust.lmi.analysis.perturbation import Hunt
from ctrlrobust.lmi.analysis.proof import RETREATS, prove, prove_best, prove_quickly
from ctrlrobust.lmi.analysis.search import Search
from ctrlrobust.lmi.analysis.sweep import OutOfTime, Sweep
from ctrlrobust.runtime.limits import Deadline

_GRACE_SECONDS = 0.2  # work this short is done even when the time is up
_PROOF_IN_SCHURS = 11
_SECONDS_PER_CHANNEL_CUBED = 1e-9  # the part that no Schur decomposition measures
_LARGE = 100  # states from which a failed proof costs more than the last digits are worth
_CLOSE = 1.002


def share(deadline: Deadline, fraction: float, reserve: float = 0.0) -> Deadline:
    """Return the deadline of a step that may use a fraction of what is left after a reserve."""
    return Deadline(fraction * max(deadline.remaining - reserve, 0.0))


class Study:
    """The real multipliers of a loop, and the search for blocks that destabilise it.

    Attributes
    ----------
    is_stable
        Whether the nominal system is. Nothing else may be used unless it is.
    proof_seconds
        What one Riccati equation and the check of its solution are expected to take.
    """

    def __init__(self, loop: Loop, deadline: Deadline) -> None:
        self.loop, self.deadline = loop, deadline
        start = time.monotonic()
        self.is_stable = loop.schur.unstable_eigenvalue is None
        self.proof_seconds = _PROOF_IN_SCHURS * (time.monotonic() - start)
        self.proof_seconds += _SECONDS_PER_CHANNEL_CUBED * len(loop.D) ** 3
        self.hunt = Hunt(loop, deadline)
        self.search: Search

    def optimise(
        self,
        fraction: float = 0.7,
        *,
        enough: float = math.inf,
        start: Multipliers | None = None,
        report: Callable[[float], None] = lambda level: None,
    ) -> float:
        """Find multipliers in a fraction of the time, and return the level that they allow."""
        chart = Chart(self.loop.structure, constant=False)
        sweep = Sweep(self.loop, needs_skew=chart.has_skew)
        search = self.search = Search(sweep, chart, start or sweep.first_multipliers())
        with suppress(OutOfTime):
            search.scan(self._proof_deadline())
        if search.scanned:
            search.optimise(
                share(self.deadline, fraction, 2.2 * self.proof_seconds), 1 / enough, report
            )
            search.settle(self.closing_time(1.5 * self.proof_seconds))
        return search.level

    def prove_radius(self) -> LyapunovCertificate | None:
        """Prove the largest level that the multipliers, rounding and the time allow."""
        search, deadline = self.search, self._proof_deadline()
        least = 2 * search.tolerance if len(self.loop.A) < _LARGE else 5e-4
        least = least if search.confirmed else 0.01
        retreats = [retreat for retreat in RETREATS if retreat > least]
        best = prove_best(self.loop, search.multipliers, search.level, retreats, deadline)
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

    def destabilise(self, search: Search, goal: float, fraction: float = 0.8) -> None:
        """Look for destabilising blocks, and stop once their norm is as small as ``goal``."""
        hunt, n = self.hunt, len(self.loop.A)
        hunt.deadline = share(self.deadline, fraction)
        if self.proof_seconds < _GRACE_SECONDS:
            hunt.deadline = Deadline(max(hunt.deadline.remaining, _GRACE_SECONDS))
        starts = 8 + 600 // (n + 20)
        for gain, frequency, w, z in search.signals():
            if hunt.level <= goal or hunt.deadline.expired or not starts:
                break
            if gain * hunt.level > _CLOSE:  # otherwise the multipliers rule this frequency out
                hunt.from_signals(frequency, w, z)
                starts -= 1
        if hunt.level > goal and 0 < search.level < math.inf:
            hunt.from_vertices(search.level)

    def closing_time(self, seconds: float) -> Deadline:
        """Return the last moment at which work that takes this long may be started."""
        if seconds < _GRACE_SECONDS:
            return Deadline(max(self.deadline.remaining, _GRACE_SECONDS))
        return share(self.deadline, 1.0, seconds)

    def _proof_deadline(self) -> Deadline:
        return self.closing_time(self.proof_seconds)
