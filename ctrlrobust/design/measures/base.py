"""What every measure provides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import NamedTuple

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.risk.guarantee import rounded


class Slopes(NamedTuple):
    """Smooth functions whose largest is a measure's score, as in `optimize.sqp.Pieces`.

    The gradients are by the flattened gain, and then by the measure's own variables.
    """

    scores: Vector
    gradients: Matrix
    families: Indices
    places: ComplexArray | Vector


class Reading(ABC):
    """A measure on a stack of stable loops. ``scores`` has one entry for each."""

    scores: Vector

    @abstractmethod
    def slopes(self, floor: float) -> Slopes:
        """Return the pieces that score above ``floor``, or may after one step."""

    def exact(self) -> Vector:
        """Return the scores without the approximations that the search works with."""
        return self.scores

    def sharpen(self) -> None:  # noqa: B027
        """Teach the measure what these approximations have missed."""


@dataclass(eq=False, kw_only=True)
class Measure(ABC):
    """One figure of a closed loop. Its score is lower the better, and zero at the ``limit``.

    ``name`` says what the figure is, and ``variables`` counts scalings that the search chooses.
    """

    name: str
    limit: float | None
    variables: int = 0
    larger_is_better: bool = False
    needs_stability: bool = True

    @abstractmethod
    def read(self, loops: Loops, variables: Vector) -> Reading:
        """Measure the loops."""

    def value(self, scores: Vector) -> Vector:
        """Turn scores into the figure itself."""
        return np.exp(scores) * (self.limit or 1.0)

    def score(self, norms: Vector) -> Vector:
        """Turn norms into scores. The tiny term keeps that of a zero norm finite."""
        return np.log(norms + 1e-150) - math.log(self.limit or 1.0)

    def claim(self, value: float) -> str:
        """Say that the figure is no worse than a value."""
        side = "least" if self.larger_is_better else "most"
        return f"the {self.name} is at {side} {self.shown(value)}"

    def shown(self, value: float) -> str:
        """Write a value of the figure, never as better than it is."""
        towards = ROUND_FLOOR if self.larger_is_better else ROUND_CEILING
        return rounded(value, 4, towards) if abs(value) < 1e300 else f"{value}"

    def remark(self, value: float) -> str:
        """Say what a value of the figure means in more usual terms, if there are any."""
        return ""

    def frequencies(self) -> list[float]:
        """Return frequencies that matter to it, near which a search may start."""
        return []
