"""Magnetic saturation, from two points of its curve."""

import math
from typing import NamedTuple

from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Signal

_NO_CURVE = "does not saturate, as its two points lie on no rising curve"


class Quadratic(NamedTuple):
    """The excitation ``E S(E) = B (E - A)²`` that saturation adds above E = A."""

    A: float = 0.0
    B: float = 0.0

    @classmethod
    def through(cls, d: BlockDiagram, E1: float, S1: float, E2: float, S2: float) -> Quadratic:
        """Fit the curve. A zero among the four values means no saturation."""
        if min(E1, S1, E2, S2) <= 0:
            return cls()
        first, second = math.sqrt(E1 * S1), math.sqrt(E2 * S2)
        if (second - first) * (E2 - E1) <= 0:
            d.differences.append(_NO_CURVE)
            return cls()
        slope = (second - first) / (E2 - E1)
        return cls(E1 - first / slope, slope**2)

    def factor(self, E: float) -> float:
        """Return S(E)."""
        return self.B * (E - self.A) ** 2 / E if E > max(self.A, 0) else 0.0

    def added(self, d: BlockDiagram, E: Signal) -> Signal:
        """Return ``E S(E)``."""
        return self.B * d.above(E, max(self.A, 0.0)) * (E - self.A) ** 2


class Exponential(NamedTuple):
    """The saturation ``S(E) = B E^A`` of a machine."""

    A: float = 1.0
    B: float = 0.0

    @classmethod
    def through(cls, d: BlockDiagram, S10: float, S12: float) -> Exponential:
        """Fit the curve to its values at 1.0 and 1.2. A zero means no saturation."""
        if min(S10, S12) <= 0:
            return cls()
        if S12 < S10:
            d.differences.append(_NO_CURVE)
            return cls()
        return cls(math.log(S12 / S10, 1.2), S10)

    def factor(self, E: float) -> float:
        """Return S(E)."""
        return self.B * math.pow(E, self.A)

    def added(self, d: BlockDiagram, E: Signal) -> Signal:
        """Return ``E S(E)``."""
        return self.B * E ** (self.A + 1)
