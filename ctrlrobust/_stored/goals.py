"""The former homes of the goals and measures of `tuning`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

MOVED: list[tuple[str, str, str]] = [
    ("tuning.assessment", "design.assessment", "Judge Scores"),
    ("tuning.measures.channel", "design.measures.channel", "Channel Realization"),
    ("tuning.measures.channel", "_stored.goals", "Leak"),
    ("tuning.measures.energy", "design.measures.energy", "Energy"),
    ("tuning.measures.peak", "design.measures.peak", "DiskMargin PeakGain:HinfNorm"),
    (
        "tuning.measures.poles",
        "design.measures.poles",
        "ControllerDecay Growth LeastOfModes UserPoles",
    ),
    ("tuning.measures.structured", "design.measures.peak", "StructuredPeak"),
    ("tuning.weights", "_stored.goals", "Weight"),
]


class Leak(NamedTuple):
    """How version 0.2 moved a weight's integrators. Its channels keep the moved weight."""

    given: Any
    poles: int
    rate: float


class Weight:
    """The weight of a goal of version 0.2, which yields the entries of today's tuple."""

    _system: Any
    _timebase: float

    def __iter__(self) -> Iterator[Any]:
        return iter([*self._system, self._system.D[None][:0], self._timebase])
