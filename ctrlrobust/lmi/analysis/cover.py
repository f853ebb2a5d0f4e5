"""Cover the frequency axis with bands, each with its own complex multipliers."""

import math
from collections.abc import Callable

from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.study import Study


class Cover:
    """One band: the proof for time-varying blocks also holds for constant ones."""

    def __init__(self, study: Study, certificate: LyapunovCertificate) -> None:
        self.certificate, self.limiting, self.reachable = certificate, study.search, math.inf

    def prove(self, goal: float, report: Callable[[float], None]) -> LyapunovCertificate:
        """Return the best proof."""
        return self.certificate
