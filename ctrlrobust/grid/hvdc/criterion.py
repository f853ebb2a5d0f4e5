"""The planner's damping criterion, and what else a closed loop's poles must do."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR

import numpy as np

from ctrlrobust.checks import as_band, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.linear import NEGLIGIBLE, ModalResidues, oscillating
from ctrlrobust.grid.model import GridModel
from ctrlrobust.linalg.types import ComplexArray, Mask
from ctrlrobust.risk.guarantee import rounded

#: A loss of damping ratio below this is within the accuracy of a grid's dynamic data.
NOTICEABLE = 0.003
#: A swing with this damping ratio loses 85% in a cycle, and no planner asks for more.
AMPLE = 0.3
#: The tuning stops this far above the criterion. More damping would only cost power.
ENOUGH = 0.15
# A washout leaves a slow real pole nearly where it was: within this fraction.
_UNMOVED = 0.25
# A slow real pole of the controls may be this much faster in another condition.
_DRIFT_RANGE = 2.0
# A band that is widened to take in a mode leaves it room to speed up by this factor.
_ROOM = 1.2


@dataclass(frozen=True)
class DampingCriterion:
    """Every mode between the frequencies of ``band``, in Hz, needs a damping ratio of ``least``."""

    band: tuple[float, float] = (0.1, 1.1)
    least: float = 0.05

    def covers(self, frequency: float) -> bool:
        """Tell whether a frequency in Hz lies in the band."""
        return self.band[0] <= frequency <= self.band[1]

    def floor(self, frequency: float, damping: float) -> float:
        """Return the least damping with links for a mode that has these figures without them.

        A mode that starts in the band must meet the criterion wherever it ends. Any other may
        not fall noticeably, unless it stays above the criterion.
        """
        return self.least if self.covers(frequency) else min(self.least, damping - NOTICEABLE)

    def widened(self, modes: ModalResidues) -> "DampingCriterion":
        """Return the criterion to design for: with the weakest mode, if none in band is weak."""
        weak = modes[modes.damping < AMPLE]
        if not weak.eigenvalues.size or oscillating(weak.eigenvalues, self.band).any():
            return self
        frequency = float(weak.frequency[0])
        low, high = self.band
        return replace(self, band=(min(low, frequency / _ROOM), max(high, frequency * _ROOM)))

    def weakest_frequency(self, modes: ModalResidues) -> float:
        """Return the frequency in Hz of the weakest mode in the band, or else the band's start."""
        inside = modes.frequency[oscillating(modes.eigenvalues, self.band)]
        return float(inside[0]) if inside.size else self.band[0]


def as_criterion(band_hz: tuple[float, float] | None, least: float | None) -> DampingCriterion:
    """Check the options ``band_hz`` and ``min_damping``. None stands for the default."""
    criterion = DampingCriterion()
    if band_hz is not None:
        criterion = replace(criterion, band=as_band(band_hz, "band_hz", unit="Hz"))
    if least is not None:
        if not 0 < as_number(least, "min_damping") < 1:
            raise ModelError(
                f"min_damping must be a ratio between 0 and 1, such as 0.05 for 5%, not {least:g}."
            )
        criterion = replace(criterion, least=float(least))
    return criterion


def damping_claim(band: tuple[float, float], damping: float, *, drifts: bool) -> str:
    """Say what is promised of a new grid's poles. The figure is rounded down."""
    stable = "is stable, but for slow real poles that it has anyway," if drifts else "is stable"
    if damping == 1:
        return f"a new grid {stable} and has no mode from {band[0]:g} to {band[1]:g} Hz"
    return (
        f"a new grid {stable} and has a damping of at least "
        f"{rounded(100 * damping, 3, ROUND_FLOOR)}% from {band[0]:g} to {band[1]:g} Hz"
    )


def drifting(poles: ComplexArray) -> Mask:
    """Mark the real poles that do not decay. They come from a grid's slow controls."""
    return (abs(poles.imag) <= NEGLIGIBLE) & (poles.real > -NEGLIGIBLE)


@dataclass(frozen=True)
class Stability:
    """Which poles count as unstable.

    A detailed model's own controls may have real poles that do not decay, which no link can move.
    Those are left out up to the rate ``drift`` in 1/s, which is None if no intact grid has any. A
    faster one comes from the condition, as when an outage makes the voltage collapse, and counts.
    """

    drift: float | None

    @classmethod
    def of(cls, models: Iterable[GridModel]) -> "Stability":
        """Take the models of the operating points."""
        intact = [model.linear.A for model in models if model.kind == "detailed"]
        poles = np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, intact)]) + 0j
        rates = poles[drifting(poles)].real
        return cls(_DRIFT_RANGE * float(rates.max(initial=NEGLIGIBLE)) if rates.size else None)

    def unstable(self, closed: ComplexArray, unlinked: ComplexArray) -> ComplexArray:
        """Return the unstable poles of a loop, given those of the same grid without links."""
        inherited = np.sort(unlinked[drifting(unlinked)].real)[::-1].clip(0, self.drift or 0)
        real = np.sort(closed[drifting(closed)].real)[::-1]
        allowed = np.zeros(len(real))
        allowed[: len(inherited)] = (1 + _UNMOVED) * inherited[: len(real)]
        swings = closed[oscillating(closed) & (closed.real >= 0)]
        return np.concatenate([swings, real[real > allowed + NEGLIGIBLE]])

    def holds(self, closed: ComplexArray, unlinked: ComplexArray) -> bool:
        """Tell whether a loop has no such pole."""
        return not self.unstable(closed, unlinked).size

    def is_beyond_links(self, unlinked: ComplexArray) -> bool:
        """Tell whether a grid has an unstable real pole, which a washout leaves where it is."""
        return bool(drifting(self.unstable(unlinked, unlinked)).any())
