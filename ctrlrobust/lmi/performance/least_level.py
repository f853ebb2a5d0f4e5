"""The smallest constant blocks that spoil performance, as far as a local search can find them."""

import math
from contextlib import suppress

from scipy.optimize import brentq

from ctrlrobust.linalg.types import ComplexArray
from ctrlrobust.lmi.performance.worst_plant import WorstPlant, WorstPlantSearch
from ctrlrobust.runtime.limits import Deadline, OutOfTime

HIGHEST_LEVEL = 4.0**7
"""Where the search gives up. Blocks that are harmless up to here hardly act on the norm."""

_GROWTH = 4.0  # of the level, for each step of the search for a bracket
_LOWEST_SHARE = 1e-12  # of the first level: a bracket that is still open there is rounding
_TOLERANCE = 2e-4  # in the logarithm of the level: far inside the gap that a proof leaves
_ROUNDS = 4  # of new starts just below the best level; the second seldom finds anything
_JUST_BELOW = 0.995


class LeastLevelSearch:
    """Keeps the smallest blocks that raise the norm to ``gain``, or by default to ``1 / level``."""

    def __init__(self, search: WorstPlantSearch, gain: float | None) -> None:
        self.search, self.gain = search, gain
        self.best: WorstPlant | None = None

    @property
    def level(self) -> float:
        """The size of the best blocks so far."""
        return math.inf if self.best is None else self.best.point.level

    def explore(self, deadline: Deadline) -> None:
        """Raise the level until a plant fails, and then shrink its blocks."""
        nominal = self.search.nominal
        if math.isinf(nominal.gain) or (self.gain is not None and nominal.gain >= self.gain):
            self.best = nominal
            return
        if self.gain is None and nominal.gain:  # even the nominal plant fails at this level
            self.best = nominal._replace(point=nominal.point._replace(level=1 / nominal.gain))
        level = min(1.0, self.level)
        while True:
            found = self.search.explore(level, deadline)
            if self._offer(found) or level >= min(self.level, HIGHEST_LEVEL) or deadline.expired:
                break
            level = min(_GROWTH * level, self.level)
        for _ in range(_ROUNDS):
            if self._surplus(found) < 0 or not found.point.level or deadline.expired:
                return
            self._shrink(found, deadline)
            found = self.search.explore(_JUST_BELOW * self.level, deadline)
            self._offer(found)

    def attack(self, frequency: float, Delta: ComplexArray) -> float:
        """Climb from a frequency and a Δ, and return the least level that is known to fail."""
        structure = self.search.structure
        blocks = Delta * (structure.owner < len(structure.shapes) - 1)
        if size := structure.norm(blocks):
            level = min(self.level, HIGHEST_LEVEL) * (1 - _TOLERANCE)
            found = self.search.climb(level, frequency, blocks / max(size, level))
            if self._offer(found):
                self._shrink(found, Deadline())
        return self.level

    def _shrink(self, failing: WorstPlant, deadline: Deadline) -> None:
        """Solve for the level at which the locally worst plant just fails."""
        known = {math.log(failing.point.level): self._surplus(failing)}
        start = failing.point

        def surplus(log_level: float) -> float:
            nonlocal start
            if log_level not in known:
                deadline.check()
                # A climb follows one peak, and may leave blocks that are unstable elsewhere.
                found = self.search.measure(start._replace(level=math.exp(log_level)))
                if math.isfinite(found.gain):
                    found = self.search.climb(math.exp(log_level), start.frequency, start.direction)
                if self._offer(found):
                    start = found.point
                known[log_level] = self._surplus(found)
            return known[log_level]

        high = math.log(start.level)
        lowest = high + math.log(_LOWEST_SHARE)
        with suppress(OutOfTime):
            while surplus(low := high - math.log(_GROWTH)) >= 0:
                if (high := low) < lowest:
                    return
            brentq(surplus, low, high, xtol=_TOLERANCE, disp=False)

    def _offer(self, plant: WorstPlant) -> bool:
        """Tell whether a plant fails, and keep it if its blocks are the smallest."""
        fails = self._surplus(plant) >= 0
        if fails and plant.point.level < self.level:
            self.best = plant
        return fails

    def _surplus(self, plant: WorstPlant) -> float:
        """Return how far a norm exceeds what is allowed. The figure stays finite up to a pole."""
        ratio = plant.gain * plant.point.level if self.gain is None else plant.gain / self.gain
        return 1.0 if math.isinf(plant.gain) else (ratio - 1) / (ratio + 1)
