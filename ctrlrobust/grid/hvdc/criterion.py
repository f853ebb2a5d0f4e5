"""The planner's damping criterion, and what else a closed loop's poles must do."""

from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR

import numpy as np

from ctrlrobust.checks import as_number, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.linear import NEGLIGIBLE, ModalResidues, oscillating
from ctrlrobust.linalg.types import ComplexArray, Mask
from ctrlrobust.risk.guarantee import rounded

#: A loss of damping ratio below this is within the accuracy of a grid's dynamic data.
NOTICEABLE = 0.003
#: A swing with this damping ratio loses 85% in a cycle, and no planner asks for more.
AMPLE = 0.3
# A washout leaves a slow real pole nearly where it was: within this fraction.
_UNMOVED = 0.25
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
        low, high = as_vector(band_hz, "band_hz", 2, infinite=True).tolist()
        if not 0 <= low < high:
            raise ModelError(f"band_hz must be (low, high) with 0 <= low < high, not {band_hz}.")
        criterion = replace(criterion, band=(low, high))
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


def new_unstable(closed: ComplexArray, unlinked: ComplexArray) -> ComplexArray:
    """Return the unstable poles of a loop, but for the real ones that it has without links too."""
    inherited = np.sort(unlinked[drifting(unlinked)].real)[::-1]
    real = np.sort(closed[drifting(closed)].real)[::-1]
    allowed = np.zeros(len(real))
    allowed[: len(inherited)] = (1 + _UNMOVED) * inherited[: len(real)].clip(min=0)
    swings = closed[oscillating(closed) & (closed.real >= 0)]
    return np.concatenate([swings, real[real > allowed + NEGLIGIBLE]])
